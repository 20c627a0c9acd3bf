"""Keep a flow on a cron schedule."""

from contextlib import suppress
from typing import Any

from prefect import Flow
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.client.schemas.schedules import CronSchedule
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from ep_service.errors import InputError
from ep_service.pipeline.flows.server import has_server, prefect_server


def check_schedule(cron: str, timezone: str) -> None:
    try:
        CronSchedule(cron=cron, timezone=timezone)
    except ValueError:
        raise InputError(
            f"cron {cron!r} in the timezone {timezone!r} is not a schedule; give for example "
            '"0 6 * * *" and "Australia/Sydney".'
        ) from None


def serve_on_schedule(flow: Flow, name: str, cron: str, timezone: str, parameters: dict[str, Any]) -> None:
    """Start a flow's runs until interrupted. One that falls due during another is cancelled."""
    check_schedule(cron, timezone)
    if not has_server():
        raise InputError("a schedule needs a Prefect server; set PREFECT_API_URL, or use ep-service up.")
    is_script = flow.fn.__module__ == "__main__"
    with prefect_server(), suppress(KeyboardInterrupt):
        flow.serve(
            name=name,
            schedule=Cron(cron, timezone=timezone),
            parameters=parameters,
            global_limit=ConcurrencyLimitConfig(
                limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
            ),
            entrypoint_type=EntrypointType.FILE_PATH if is_script else EntrypointType.MODULE_PATH,
            pause_on_shutdown=False,  # so that a night missed during a restart is made up
        )
