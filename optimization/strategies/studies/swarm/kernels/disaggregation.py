"""Storage disaggregation: split the pool's levels in one scenario among the batteries, with least wear.

The *pool* is all batteries together, and *the study* is Correa-Florez et al. (2018).
In each step, the pool's move is divided in proportion to the batteries' shares. Wear is least where all batteries have
the same marginal wear, so each round shifts share away from those whose marginal wear is above the mean.
"""

import math
from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import subroutine

INITIAL_STEP_SIZE = 0.3
MIN_STEP_SIZE = 1e-3
MAX_STEP_SIZE = 2.0


class BatteryGroups(NamedTuple):
    """Groups of identical batteries, which follow one plan. Arrays are [group] and per battery, unless stated."""

    battery_count: Floats
    min_kwh: Floats
    capacity_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    wear_eur: Floats
    """A full cycle of x kWh costs `wear_eur × x^exponent`."""
    exponent: Floats
    initial_share: Floats
    """Only the ratios between the groups matter."""
    end_value_eur_per_kwh: Floats
    past_kwh: Floats
    """[group, point]: the earlier levels whose cycles are still open. The last is the level at the start."""
    max_rise_kwh: Floats
    """[scenario, step, group]: how far the level can rise in the step. The remaining arrays have the same shape."""
    max_fall_kwh: Floats
    demand_kwh: Floats
    """The battery's part of its home's net import while the batteries rest."""
    import_fee_eur_per_kwh: Floats
    export_fee_eur_per_kwh: Floats


class DisaggregationScratch(NamedTuple):
    """Working memory, so that the kernels allocate nothing. The first five arrays are [group, step]."""

    level_kwh: Floats
    share: Floats
    trial_share: Floats
    marginal_wear: Floats
    trial_marginal_wear: Floats
    headroom_kwh: Floats
    """[group]: how much further the level can move in the current step."""
    stack_kwh: Floats
    """The rainflow stack: the turning points whose cycles are still open."""
    stack_step: Ints
    """The step of each of those. It is negative for a point of the past."""


@subroutine
def _pool_start_kwh(groups: BatteryGroups) -> float:
    start_kwh = 0.0
    for group in range(len(groups.battery_count)):
        start_kwh += groups.battery_count[group] * groups.past_kwh[group, -1]
    return start_kwh


@subroutine
def _split(
    groups: BatteryGroups, scenario: int, pool_kwh: Floats, share: Floats, scratch: DisaggregationScratch, clip: bool
) -> float:
    """Divide each step's move by the shares, and write the levels to the scratch. Return the largest unplaced energy.

    What one battery cannot take goes to the others. With `clip`, `pool_kwh` is changed to what they could follow.
    """
    level_kwh = scratch.level_kwh
    headroom_kwh = scratch.headroom_kwh
    reached_kwh = _pool_start_kwh(groups)
    max_unplaced_kwh = 0.0
    for step in range(len(pool_kwh)):
        direction = 1.0 if pool_kwh[step] > reached_kwh else -1.0
        unplaced_kwh = abs(pool_kwh[step] - reached_kwh)
        free_share = 0.0  # of the batteries that can still move
        for group in range(len(level_kwh)):
            before = level_kwh[group, step - 1] if step else groups.past_kwh[group, -1]
            level_kwh[group, step] = before
            if direction > 0:
                headroom = min(groups.max_rise_kwh[scenario, step, group], groups.capacity_kwh[group] - before)
            else:
                headroom = min(groups.max_fall_kwh[scenario, step, group], before - groups.min_kwh[group])
            headroom_kwh[group] = headroom
            if headroom > 0:
                free_share += groups.battery_count[group] * share[group, step]

        # Each pass either places all the energy or brings at least one group to its limit.
        while unplaced_kwh > 1e-10 and free_share > 0:
            kwh_per_share = unplaced_kwh / free_share
            free_share = 0.0
            for group in range(len(level_kwh)):
                if headroom_kwh[group] > 0:
                    move_kwh = min(kwh_per_share * share[group, step], headroom_kwh[group])
                    level_kwh[group, step] += direction * move_kwh
                    headroom_kwh[group] -= move_kwh
                    unplaced_kwh -= groups.battery_count[group] * move_kwh
                    if headroom_kwh[group] > 0:
                        free_share += groups.battery_count[group] * share[group, step]

        reached_kwh = pool_kwh[step] - direction * unplaced_kwh
        max_unplaced_kwh = max(max_unplaced_kwh, unplaced_kwh)
        if clip:
            pool_kwh[step] = reached_kwh
    return max_unplaced_kwh


@subroutine
def _cycle_cost(
    scratch: DisaggregationScratch, point: int, wear_eur: float, exponent: float, marginal_wear: Floats
) -> float:
    """Return the cost of the cycle between a point of the stack and the next.

    Unless `marginal_wear` is empty, add the cost's derivatives in the levels at both ends to it.
    """
    swing_kwh = scratch.stack_kwh[point + 1] - scratch.stack_kwh[point]
    cost = wear_eur * abs(swing_kwh) ** exponent
    if len(marginal_wear):
        if scratch.stack_step[point + 1] >= 0:
            marginal_wear[scratch.stack_step[point + 1]] += exponent * cost / swing_kwh
        if scratch.stack_step[point] >= 0:
            marginal_wear[scratch.stack_step[point]] -= exponent * cost / swing_kwh
    return cost


@subroutine
def _rainflow_wear(groups: BatteryGroups, group: int, scratch: DisaggregationScratch, marginal_wear: Floats) -> float:
    """Return the wear of one battery's past and plan, by four-point rainflow counting.

    Unless `marginal_wear` [step] is empty, it receives the derivative of the wear in the turning point that each step
    leads to. That is the step's Lagrange multiplier in the study.
    """
    stack_kwh = scratch.stack_kwh
    stack_step = scratch.stack_step
    past_points = groups.past_kwh.shape[1]
    wear_eur = groups.wear_eur[group]
    exponent = groups.exponent[group]
    for step in range(len(marginal_wear)):
        marginal_wear[step] = 0.0

    cost = 0.0
    top = 0
    stack_kwh[0] = groups.past_kwh[group, 0]
    stack_step[0] = -past_points
    for step in range(1 - past_points, scratch.level_kwh.shape[1]):
        level = groups.past_kwh[group, past_points + step] if step < 0 else scratch.level_kwh[group, step]
        if level == stack_kwh[top]:
            continue
        # A reversal adds a turning point. A move in the same direction extends the last one.
        if top == 0 or (level > stack_kwh[top]) != (stack_kwh[top] > stack_kwh[top - 1]):
            top += 1
        stack_kwh[top] = level
        stack_step[top] = step
        # A swing that is no larger than both of its neighbours is a closed cycle, and leaves the stack.
        while top >= 3:
            swing = abs(stack_kwh[top - 1] - stack_kwh[top - 2])
            swing_before = abs(stack_kwh[top - 2] - stack_kwh[top - 3])
            swing_after = abs(level - stack_kwh[top - 1])
            if not swing <= min(swing_after, swing_before):
                break
            cost += _cycle_cost(scratch, top - 2, wear_eur, exponent, marginal_wear)
            top -= 2
            stack_kwh[top] = level
            stack_step[top] = step
    for point in range(top):  # What remains are half cycles.
        cost += _cycle_cost(scratch, point, wear_eur / 2, exponent, marginal_wear)

    # Only turning points have a derivative so far. Every other step takes that of the next turning point.
    for step in range(len(marginal_wear) - 2, -1, -1):
        if marginal_wear[step] == 0:
            marginal_wear[step] = marginal_wear[step + 1]
    return cost


@subroutine
def _pool_wear(
    groups: BatteryGroups, scratch: DisaggregationScratch, marginal_wear: Floats, derivatives: bool
) -> float:
    """Return the wear of all batteries. With `derivatives`, also fill `marginal_wear` [group, step]."""
    steps = marginal_wear.shape[1] if derivatives else 0
    wear = 0.0
    for group in range(len(marginal_wear)):
        wear += groups.battery_count[group] * _rainflow_wear(groups, group, scratch, marginal_wear[group, :steps])
    return wear


@subroutine
def _update_shares(
    groups: BatteryGroups, pool_kwh: Floats, share: Floats, marginal_wear: Floats, step_size: float, new_share: Floats
) -> None:
    """Move share away from the batteries whose marginal wear m is above the mean: the study's equations 25 to 27.

    With means weighted by share, and a direction of +1 for charging and −1 for discharging:

        new share = share × exp(−step_size × clip(direction × (m − mean m) / mean |m|, −1, 1))
    """
    previous_kwh = _pool_start_kwh(groups)
    for step in range(len(pool_kwh)):
        total_share = 0.0
        weighted_sum = 0.0
        weighted_abs_sum = 1e-12
        for group in range(len(share)):
            group_share = groups.battery_count[group] * share[group, step]
            total_share += group_share
            weighted_sum += group_share * marginal_wear[group, step]
            weighted_abs_sum += group_share * abs(marginal_wear[group, step])
        direction = 1.0 if pool_kwh[step] > previous_kwh else -1.0
        previous_kwh = pool_kwh[step]
        for group in range(len(share)):
            excess = direction * (marginal_wear[group, step] * total_share - weighted_sum) / weighted_abs_sum
            excess = min(max(excess, -1.0), 1.0)
            new_share[group, step] = min(max(share[group, step] * math.exp(-step_size * excess), 1e-9), 1e9)


@subroutine
def disaggregate(
    groups: BatteryGroups, scenario: int, pool_kwh: Floats, rounds: int, scratch: DisaggregationScratch
) -> float:
    """Write the batteries' levels to `scratch.level_kwh`, and return their wear, including that of their past.

    `pool_kwh` [step] is clipped in place to what the batteries can follow. A round is accepted only if it lowers the
    wear and still follows the pool. The step size grows after an accepted round, and shrinks after a rejected one.
    """
    share = scratch.share
    trial_share = scratch.trial_share
    marginal_wear = scratch.marginal_wear
    trial_marginal_wear = scratch.trial_marginal_wear
    for group in range(len(share)):
        for step in range(len(pool_kwh)):
            share[group, step] = groups.initial_share[group]
    if len(share) <= 1:
        rounds = 0

    _split(groups, scenario, pool_kwh, share, scratch, True)
    wear = _pool_wear(groups, scratch, marginal_wear, rounds > 0)
    step_size = INITIAL_STEP_SIZE
    accepted = True
    for _ in range(rounds):
        _update_shares(groups, pool_kwh, share, marginal_wear, step_size, trial_share)
        unplaced_kwh = _split(groups, scenario, pool_kwh, trial_share, scratch, False)
        trial_wear = _pool_wear(groups, scratch, trial_marginal_wear, True)
        accepted = unplaced_kwh < 1e-8 and trial_wear < wear
        if accepted:
            wear = trial_wear
            # Swap the buffers instead of copying them.
            share, trial_share = trial_share, share
            marginal_wear, trial_marginal_wear = trial_marginal_wear, marginal_wear
            step_size = min(1.5 * step_size, MAX_STEP_SIZE)
        else:
            step_size = step_size / 3
        if step_size < MIN_STEP_SIZE:
            break
    if not accepted:
        _split(groups, scenario, pool_kwh, share, scratch, False)  # Restore the levels of the best shares.
    return wear
