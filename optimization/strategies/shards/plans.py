"""Merges the shards' plans into the portfolio's, and splits a plan again so that it can be delivered shard by shard.

A merged plan has its rows in the order of the portfolio's homes and devices.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from forecasting.arrays import Allocator
from optimization.arrays import ALL, Flags, Floats, Ints, group_sums
from optimization.delivery.step import Policy, ShardedPolicy
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.split import Split
from optimization.strategies.interface import Plan, Strategy
from optimization.strategies.reserve_duties import shares_of_award, with_duties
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


class PlanMerger:
    """Takes the shards' plans in order, and merges them.

    The policy parameters go straight into arrays from `allocate`, which may be on disk, so that they are not held.
    """

    def __init__(self, split: Split, allocate: Allocator) -> None:
        self._split = split
        self._allocate = allocate
        self._shard_of_rows = _shard_of_rows(split)
        self._merged: dict[str, Any] = {}
        self._remainders: list[Plan] = []
        """Each shard's plan, without the arrays that are in `_merged`."""

    def add(self, plan: Plan) -> None:
        shard = len(self._remainders)
        if len(self._split) == 1:
            self._remainders.append(plan)
            return
        remaining = dict(plan.arrays)
        for name in sorted((plan.arrays.keys() & ROW_KIND_OF.keys()) - {PAST_LEVELS}):
            rows = remaining.pop(name)
            shard_of_row = self._shard_of_rows[ROW_KIND_OF[name]]
            if name not in self._merged:
                self._merged[name] = self._allocate((len(shard_of_row), *rows.shape[1:]), rows.dtype)
            self._merged[name][shard_of_row == shard] = rows
        self._remainders.append(Plan(plan.energy_kwh, plan.level_kwh, remaining))

    def plan(self) -> Plan:
        """Return the portfolio's plan, once every shard's has been added."""
        plans = self._remainders
        if len(plans) == 1:
            return plans[0]
        energy_kwh = _interleave(self._split.shard_of_device, [plan.energy_kwh for plan in plans])
        level_kwh = _interleave(self._split.shard_of_device, [plan.level_kwh for plan in plans])
        if not plans[0].arrays:
            return Plan(energy_kwh, level_kwh)

        def of_each(name: str) -> list[Floats]:
            return [plan.arrays[name] for plan in plans]

        arrays = {
            NET_LOAD: np.sum(of_each(NET_LOAD), axis=0),
            SHADOW_PRICE: np.average(of_each(SHADOW_PRICE), axis=0, weights=self._split.shares),
            PAST_LEVELS: _interleave(self._shard_of_rows["cycling"], of_each(PAST_LEVELS)),
        }
        return Plan(energy_kwh, level_kwh, arrays | self._merged)


def day_policy(strategy: Strategy, fleet: Fleet, terms: Terms, options: Options, stages: Sequence[Stage]) -> Policy:
    """Return the policy that follows, in each step, the newest plan that had begun by then.

    For a large portfolio it is a `ShardedPolicy`, which the simulator can follow one shard at a time.
    """

    def policy_of(stage: Stage, part: Fleet, plan: Plan, batteries: Flags | slice = ALL) -> Policy:
        """Return a stage's policy for a part of the fleet, which has this plan and these of the batteries."""
        rest = terms.since(stage.step)
        policy = strategy.policy(part, rest, options, plan)
        if rest.reserves is None:
            return policy
        shares = shares_of_award(fleet, rest.reserves, stage.plan.arrays)
        return with_duties(policy, part, rest, options, shares[:, batteries])

    whole = combined_policy(stages, lambda stage: policy_of(stage, fleet, stage.plan))
    shards = shard_count(fleet, options, DELIVERY_SCENARIOS, len(terms.starts))
    if shards == 1 or not strategy.in_shards or why_whole(fleet, options, on_tariff=terms.trade.has_one_meter):
        return whole
    if not all(_can_split(stage.plan) for stage in stages):
        return whole

    split = Split.of(fleet, shards)
    planned_kwh = np.zeros((shards, len(terms.starts)))
    for stage in stages:
        planned_kwh[:, stage.step :] = group_sums(split.shard_of_device, stage.plan.energy_kwh, shards)

    def stage_policy(shard: int, stage: Stage) -> Policy:
        batteries = _shard_of_rows(split)["cycling"] == shard
        return policy_of(stage, split.fleet(shard), _plan_of_shard(stage.plan, split, shard), batteries)

    return ShardedPolicy(whole, split, planned_kwh, lambda shard: combined_policy(stages, partial(stage_policy, shard)))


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
