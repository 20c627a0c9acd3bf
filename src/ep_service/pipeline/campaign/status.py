"""How far a campaign has come, from its ledger alone."""

import time
from dataclasses import dataclass
from typing import Any

from ep_service.pipeline.campaign.ledger import Ledger

STATES = ("done", "running", "waiting", "failed")


@dataclass(frozen=True)
class Status:
    name: str
    is_running: bool
    tiers: dict[str, dict[str, Any]]  # the beams in each state, their candidates and their core-hours
    running: list[dict[str, Any]]
    failed: list[dict[str, Any]]
    failed_in_last_run: int
    core_hours: float  # of the searches that are done
    core_hours_left: float | None
    seconds_left: float | None

    def count(self, state: str) -> int:
        return sum(tier[state] for tier in self.tiers.values())


def _forecast(ledger: Ledger) -> tuple[float | None, float | None]:
    """Return the CPU seconds and the seconds left, taking a beam to cost by its size, as its tier has."""
    query = "SELECT tier, total(cpu_s) / total(size_bytes) FROM jobs WHERE state = 'done' GROUP BY 1"
    rates = {tier: rate for tier, rate in ledger.query(query) if rate}
    usual = sum(rates.values()) / len(rates) if rates else 1.0
    done = left = 0.0
    for tier, done_bytes, left_bytes in ledger.query(
        """SELECT tier, total(size_bytes * progress * (run IS ?)),
                  total(size_bytes * iif(state = 'done', 0, iif(state = 'running', 1 - progress, 1)))
           FROM jobs WHERE state != 'failed' GROUP BY 1""",
        [ledger.fact("run")],
    ):
        done += done_bytes * rates.get(tier, usual)
        left += left_bytes * rates.get(tier, usual)
    started = ledger.fact("started")
    return left if rates else None, (time.time() - started) * left / done if started and done else None


def read_status(ledger: Ledger, *, is_running: bool) -> Status:
    tiers = {
        name: {**dict.fromkeys(STATES, 0), "candidates": 0, "core_hours": 0.0}
        for name in ledger.fact("tiers", {})
    }
    for name, state, beams, candidates, cpu_s in ledger.query(
        "SELECT tier, state, count(*), total(candidates), total(cpu_s) FROM jobs GROUP BY 1, 2"
    ):
        # A run that was killed leaves its beams marked as running.
        tiers[name]["waiting" if state == "running" and not is_running else state] += beams
        tiers[name]["candidates"] += int(candidates)
        tiers[name]["core_hours"] += cpu_s / 3600

    def listed(state: str, column: str) -> list[dict[str, Any]]:
        query = f"SELECT beam, tier, {column} FROM jobs WHERE state = ? ORDER BY 1, 2"
        return [dict(row) for row in ledger.query(query, [state])]

    cpu_s_left, seconds_left = _forecast(ledger)
    return Status(
        name=ledger.fact("name", ""),
        is_running=is_running,
        tiers=tiers,
        running=listed("running", "progress") if is_running else [],
        failed=listed("failed", "cause"),
        failed_in_last_run=ledger.count("state = 'failed' AND run = ?", ledger.fact("run")),
        core_hours=sum(tier["core_hours"] for tier in tiers.values()),
        core_hours_left=None if cpu_s_left is None else cpu_s_left / 3600,
        seconds_left=seconds_left if is_running else None,
    )
