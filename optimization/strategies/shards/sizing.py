"""How much memory a day's problem takes, and so into how many shards it is cut."""

import math

from optimization.fleet import Fleet
from optimization.strategies.interface import Options

BYTES_A_CELL = 50
"""For a home or a device in one step of one scenario, at the peak of a solve."""


def problem_gb(fleet: Fleet, scenarios: int, steps: int) -> float:
    return (len(fleet.homes) + len(fleet.devices)) * scenarios * steps * BYTES_A_CELL / 1e9


def shard_count(fleet: Fleet, options: Options, scenarios: int, steps: int) -> int:
    """It never depends on the machine or the workers, so neither does the bid."""
    return min(math.ceil(problem_gb(fleet, scenarios, steps) / options.shard_gb), len(fleet.homes))


def why_whole(fleet: Fleet, options: Options, *, on_tariff: bool) -> str:
    """What ties all homes together by more than a price, if anything does."""
    reasons = {
        "a network joins the homes": fleet.network is not None,
        "a tariff has one meter for all homes": on_tariff,
        "risk_weight weighs the whole portfolio's worst outcomes": options.risk_weight > 0,
        "report_vss compares two bids on one problem": options.report_vss,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")
