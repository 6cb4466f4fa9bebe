"""Merges the shards' plans into the portfolio's, and splits a plan again so that it can be delivered shard by shard.

A merged plan has its rows in the order of the portfolio's homes and devices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from forecasting.arrays import Allocator
from optimization.arrays import Floats, Ints
from optimization.delivery.step import Observation, Policy, Response, ShardedPolicy
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.split import Split
from optimization.strategies.interface import Plan, Strategy
from optimization.strategies.reserve_duties import AwardShares, with_duties
from optimization.strategies.reserves import HELD
from optimization.strategies.shards.partition import shard_count, why_whole
from optimization.strategies.stages import Stage, combined_policy

ARRAYS_BY_ROW_KIND = {
    "home": ("fee", "headroom_kwh", "peak_kwh", "peak_eur_per_kwh", "staying_kwh"),
    "cycling": ("past_kwh", "level_kwh", "charge_share", "discharge_share", "spare_kwh", "level_worth", HELD),
    "thermal": ("draw_kwh", "gain", "reserve_kwh"),
    "resident": ("end_worth",),
}
"""The policy parameters in `Plan.arrays`, by what they have a row for. A resident device is any but an EV session."""
ROW_KIND_OF = {name: kind for kind, names in ARRAYS_BY_ROW_KIND.items() for name in names}
NET_LOAD = "net_load_kwh"
SHADOW_PRICE = "shadow_price"
"""`NET_LOAD` and `SHADOW_PRICE` are arrays of the whole portfolio, with no row for a home or a device."""
PAST_LEVELS = "past_kwh"
"""Its number of columns differs between shards, so it cannot be allocated before all shards are in."""

DELIVERY_SCENARIOS = 20
"""Delivery uses as many shards as a solve with this many scenarios would. It needs less memory than such a solve."""

PolicyBuilder = Callable[[Fleet, Terms, Options, Plan], Policy]


class PlanMerger:
    """Takes the shards' plans in order, and merges them.

    The shards' rows go straight into arrays from `allocate`, which may be on disk, so that they are not held.
    """

    def __init__(self, split: Split, allocate: Allocator) -> None:
        self._split = split
        self._allocate = allocate
        self._shard_of_rows = _shard_of_rows(split)
        self._merged: dict[str, Any] = {}
        self._by_device: dict[str, Any] = {}
        self._remainders: list[dict[str, Floats]] = []
        """Each shard's arrays, without those that are in `_merged`."""
        self._only_plan: Plan | None = None

    def add(self, plan: Plan) -> None:
        if len(self._split) == 1:
            self._only_plan = plan
            return
        self._write(self._by_device, "energy_kwh", self._split.shard_of_device, plan.energy_kwh)
        self._write(self._by_device, "level_kwh", self._split.shard_of_device, plan.level_kwh)
        remaining = dict(plan.arrays)
        for name in sorted((plan.arrays.keys() & ROW_KIND_OF.keys()) - {PAST_LEVELS}):
            self._write(self._merged, name, self._shard_of_rows[ROW_KIND_OF[name]], remaining.pop(name))
        self._remainders.append(remaining)

    def plan(self) -> Plan:
        """Return the portfolio's plan, once every shard's has been added."""
        if self._only_plan is not None:
            return self._only_plan
        if not self._remainders[0]:
            return Plan(**self._by_device)

        def of_each(name: str) -> list[Floats]:
            return [arrays[name] for arrays in self._remainders]

        arrays = {
            NET_LOAD: np.sum(of_each(NET_LOAD), axis=0),
            SHADOW_PRICE: np.average(of_each(SHADOW_PRICE), axis=0, weights=self._split.shares),
            PAST_LEVELS: _interleave(self._shard_of_rows["cycling"], of_each(PAST_LEVELS)),
        }
        return Plan(**self._by_device, arrays=arrays | self._merged)

    def _write(self, merged: dict[str, Any], name: str, shard_of_row: Ints, rows: Floats) -> None:
        """Write the rows of the shard that is being added into the portfolio's array of that name."""
        if name not in merged:
            merged[name] = self._allocate((len(shard_of_row), *rows.shape[1:]), rows.dtype)
        merged[name][shard_of_row == len(self._remainders)] = rows


def day_policy(strategy: Strategy, fleet: Fleet, terms: Terms, options: Options, stages: Sequence[Stage]) -> Policy:
    """Return the policy that follows, in each step, the newest plan that had begun by then.

    For a large portfolio it is a `ShardedPolicy`, which the simulator can follow one shard at a time.
    """

    def award_shares(stage: Stage) -> AwardShares | None:
        reserves = terms.since(stage.step).reserves
        return None if reserves is None else AwardShares(fleet, reserves, stage.plan.arrays)

    def whole_policy(stage: Stage) -> Policy:
        rest = terms.since(stage.step)
        shares = award_shares(stage)
        return _stage_policy(
            strategy.policy, fleet, rest, options, stage.plan.in_memory(), shares.of() if shares else None
        )

    whole = combined_policy(stages, whole_policy)
    shards = shard_count(fleet, options, DELIVERY_SCENARIOS, len(terms.starts))
    if shards == 1 or not strategy.in_shards or why_whole(fleet, options, on_tariff=terms.trade.has_one_meter):
        return whole
    if not all(_can_split(stage.plan) for stage in stages):
        return whole

    split = Split.of(fleet, shards)
    planned_kwh = np.zeros((shards, len(terms.starts)))
    for stage in stages:
        for shard in range(shards):
            planned_kwh[shard, stage.step :] = stage.plan.energy_kwh[split.shard_of_device == shard].sum(0)

    # Of two stages that begin in the same step, the later one holds.
    shares_by_step = {stage.step: award_shares(stage) for stage in stages}

    def of_shard(shard: int) -> Policy:
        batteries = _shard_of_rows(split)["cycling"] == shard
        own_stages = [
            Stage(stage.step, split.state(shard, stage.start), _plan_of_shard(stage.plan, split, shard))
            for stage in stages
        ]
        own_shares = {step: shares.of(batteries) for step, shares in shares_by_step.items() if shares}
        return _ShardPolicy(strategy.policy, split.fleet(shard), terms, options, own_stages, own_shares)

    return ShardedPolicy(whole, split, planned_kwh, of_shard)


@dataclass(frozen=True)
class _ShardPolicy:
    """One shard's policy. It builds its tables when it is first called, so until then it can be sent to a worker."""

    build: PolicyBuilder
    fleet: Fleet
    terms: Terms
    options: Options
    stages: Sequence[Stage]
    award_shares: dict[int, Floats]
    """By the first step of a stage: each battery's share of the awarded reserves. Empty without reserves."""

    def __call__(self, observation: Observation) -> Response:
        return self._policy(observation)

    @cached_property
    def _policy(self) -> Policy:
        # A copy, because a cycle through `self` would keep the tables in memory until the next garbage collection.
        return combined_policy(self.stages, replace(self)._of_stage)

    def _of_stage(self, stage: Stage) -> Policy:
        rest = self.terms.since(stage.step)
        return _stage_policy(self.build, self.fleet, rest, self.options, stage.plan, self.award_shares.get(stage.step))


def _stage_policy(
    build: PolicyBuilder, fleet: Fleet, terms: Terms, options: Options, plan: Plan, award_shares: Floats | None
) -> Policy:
    """Return the policy of one plan. `terms` begin with its first step."""
    policy = build(fleet, terms, options, plan)
    return policy if award_shares is None else with_duties(policy, fleet, terms, options, award_shares)


def _can_split(plan: Plan) -> bool:
    """Return whether we know, for each of the plan's arrays, which rows belong to which shard."""
    return plan.arrays.keys() <= {*ROW_KIND_OF, NET_LOAD, SHADOW_PRICE}


def _plan_of_shard(plan: Plan, split: Split, shard: int) -> Plan:
    """Return one shard's rows of a plan. The arrays of the whole portfolio, and empty ones, stay as they are."""
    in_shard = {kind: shard_of_row == shard for kind, shard_of_row in _shard_of_rows(split).items()}
    arrays = dict(plan.arrays)
    for name, values in plan.arrays.items():
        if name in ROW_KIND_OF and len(values):
            arrays[name] = values[in_shard[ROW_KIND_OF[name]]]
    devices = split.shard_of_device == shard
    return Plan(plan.energy_kwh[devices], plan.level_kwh[devices], arrays)


def _shard_of_rows(split: Split) -> dict[str, Ints]:
    """Return the shard of each row, for each kind of row."""
    is_cycling, is_thermal, is_session = split.whole.devices.roles
    return {
        "home": split.shard_of_home,
        "cycling": split.shard_of_device[is_cycling],
        "thermal": split.shard_of_device[is_thermal],
        "resident": split.shard_of_device[~is_session],
    }


def _interleave(shard_of_row: Ints, parts: list[Floats]) -> Floats:
    """Put the shards' [row, column] arrays into one. Rows that are shorter than others repeat their last value."""
    columns = max(part.shape[1] for part in parts)
    whole = np.empty((len(shard_of_row), columns), parts[0].dtype)
    for shard, part in enumerate(parts):
        if len(part):
            whole[shard_of_row == shard] = np.pad(part, [(0, 0), (0, columns - part.shape[1])], "edge")
    return whole
