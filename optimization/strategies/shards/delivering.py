"""A day's policy, which the simulator can follow a shard at a time."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from optimization.arrays import group_sums
from optimization.delivery.step import Policy, ShardedPolicy
from optimization.fleet import Fleet
from optimization.market.terms import Tariff, Terms
from optimization.split import Split
from optimization.strategies.interface import Options, Strategy
from optimization.strategies.shards.joining import is_divisible, part_of
from optimization.strategies.shards.sizing import shard_count, why_whole
from optimization.strategies.stages import Stage, switching

AS_SCENARIOS = 20
"""Shards are cut as for a solve of the day with so many, and then need less memory than that would."""


def day_policy(strategy: Strategy, fleet: Fleet, terms: Terms, options: Options, stages: Sequence[Stage]) -> Policy:
    """For every step of the day, that of the newest plan that had begun by then."""
    whole = switching(stages, lambda stage: strategy.policy(fleet, terms.since(stage.step), options, stage.plan))
    shards = shard_count(fleet, options, AS_SCENARIOS, len(terms.starts))
    is_tied = why_whole(fleet, options, on_tariff=isinstance(terms.trade, Tariff))
    if shards == 1 or is_tied or not strategy.in_shards or not all(is_divisible(stage.plan) for stage in stages):
        return whole
    split, planned = Split.of(fleet, shards), np.zeros((shards, len(terms.starts)))
    for stage in stages:
        planned[:, stage.step :] = group_sums(split.shard_of_device, stage.plan.energy_kwh, shards)

    def of_shard(shard: int, stage: Stage) -> Policy:
        return strategy.policy(split.fleet(shard), terms.since(stage.step), options, part_of(stage.plan, split, shard))

    return ShardedPolicy(whole, split, planned, lambda shard: switching(stages, partial(of_shard, shard)))
