"""Decides into how many shards a day is cut, and builds the situation of each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from optimization import holdings
from optimization.arrays import group_sums, take
from optimization.executor import SERIAL
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.split import Split, select_homes
from optimization.strategies.interface import Gate, Narrowing, Situation

BYTES_PER_CELL = 50
"""The memory for one home or device in one step of one scenario, at the peak of a solve."""
MAX_SCENARIOS = 1000
MAX_HORIZON_DAYS = 2.1
"""No problem has more scenarios or a longer horizon. A portfolio that fits one shard even so needs no closer look."""


def problem_gb(fleet: Fleet, scenarios: int, steps: int) -> float:
    """Estimate the peak memory of solving the fleet's problem in one piece."""
    return (len(fleet.homes) + len(fleet.devices)) * scenarios * steps * BYTES_PER_CELL / 1e9


def shard_count(fleet: Fleet, options: Options, scenarios: int, steps: int) -> int:
    """Return how many shards of `shard_gb` the problem needs.

    The count never depends on the machine or the workers, so neither does the bid.
    """
    return min(math.ceil(problem_gb(fleet, scenarios, steps) / options.shard_gb), len(fleet.homes))


def why_whole(fleet: Fleet, options: Options, *, on_tariff: bool) -> str:
    """Return what couples all homes by more than a price, so that they cannot be sharded, or "" if nothing does."""
    if fleet.network is not None:
        return "a network joins the homes"
    if on_tariff:
        return "a tariff has one meter for all homes"
    membership = fleet.homes.membership
    if membership is not None and (membership.community == membership.community[0]).all():
        return "all homes are in one community"
    if options.risk_weight > 0:
        return "risk_weight weighs the whole portfolio's worst outcomes"
    if options.report_vss:
        return "report_vss compares two bids on one problem"
    return ""


@dataclass(frozen=True)
class ShardedDay:
    """A day's situation, and the assignment of its homes to one shard or more."""

    whole: Situation
    split: Split
    narrow_outlook: Narrowing | None = None
    """Returns the forecast of a shard's fleet. None if there is only one shard."""
    scenario_count: int = 0
    """How many scenarios the forecast gives. Zero if the portfolio is so small that they were not counted."""
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.split)

    def situations(self) -> Iterator[Situation]:
        """Yield each shard's situation, built on demand because it holds a copy of its homes' forecast.

        One of several shards refers to nothing of the whole portfolio or of this process, so it can be pickled.
        """
        if self.narrow_outlook is None:
            yield self.whole
            return
        portable = replace(self.whole, past=None, gate=Gate(), room=np.empty, executor=SERIAL)
        for shard, terms in enumerate(self._terms_by_shard()):
            fleet = self.split.fleet(shard)
            start = self.split.state(shard, self.whole.start)
            yield replace(portable, fleet=fleet, terms=terms, outlook=self.narrow_outlook(fleet), start=start)

    def _terms_by_shard(self) -> list[Terms]:
        """Give each shard a share of each award of reserves, by what its batteries can hold of that product."""
        terms = self.whole.terms
        if terms.reserves is None:
            return [terms] * len(self)
        is_battery = self.whole.fleet.devices.roles.cycling
        rated_kw = holdings.rated_kw(terms.reserves, take(self.whole.fleet.devices, is_battery))
        by_shard = group_sums(self.split.shard_of_device[is_battery], rated_kw.T, len(self))
        shares = by_shard / np.maximum(by_shard.sum(0), 1e-12)
        return [replace(terms, reserves=terms.reserves.scaled(share)) for share in shares]


def partition_day(situation: Situation, kind: str, count: int | None = None) -> ShardedDay:
    """Cut a day into as many shards as it needs when it is solved with this `kind` and `count` of scenarios."""
    fleet = situation.fleet
    options = situation.options
    unsharded = ShardedDay(situation, Split.of(fleet, 1))
    max_steps = round(MAX_HORIZON_DAYS * 24 / situation.terms.step_hours)
    if problem_gb(fleet, MAX_SCENARIOS, max_steps) <= options.shard_gb:
        return unsharded

    from optimization.strategies.shards.forecasts import narrowing  # It imports the forecast models, which is slow.

    # The scenarios of one home show the problem's shape at little cost.
    narrow_outlook = narrowing(situation.outlook)
    first_home = select_homes(fleet, np.arange(len(fleet.homes)) == 0)
    scenarios, steps = narrow_outlook(first_home).scenarios(kind, count).price_eur_per_mwh.shape
    shards = shard_count(fleet, options, scenarios, steps)
    if shards == 1:
        return replace(unsharded, scenario_count=scenarios)
    if reason := why_whole(fleet, options, on_tariff=situation.terms.trade.has_one_meter):
        note = f"The day was solved whole, in about {problem_gb(fleet, scenarios, steps):.2g} GB, since {reason}."
        return replace(unsharded, scenario_count=scenarios, notes=(note,))
    split = Split.of(fleet, shards)
    # The shards' markets for reserves can be combined only if each has one, and so a battery.
    while situation.terms.reserves and _lacks_batteries_in_part(split):
        split = Split.of(fleet, len(split) - 1)
    return ShardedDay(situation, split, narrow_outlook if len(split) > 1 else None, scenarios)


def _lacks_batteries_in_part(split: Split) -> bool:
    has_batteries = np.bincount(split.shard_of_device, split.whole.devices.roles.cycling, len(split)) > 0
    return bool(has_batteries.any() and not has_batteries.all())
