"""The Prefect flows. Nothing else imports Prefect, which reads its telemetry settings on import."""

import os

from ep_service.pipeline.services import NO_TELEMETRY

for _name, _value in NO_TELEMETRY.items():
    os.environ.setdefault(_name, _value)
