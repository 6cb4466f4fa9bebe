"""The storage disaggregation algorithm: one scenario's aggregated levels, split among the batteries with least wear."""

import math
from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import subroutine

LEAST_STRIDE = 1e-3


class Kinds(NamedTuple):
    """A row for each kind of battery. Those that are alike in everything follow one plan."""

    alike: Floats
    """How many batteries are of this kind."""
    min_kwh: Floats
    capacity_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    wear_eur: Floats
    """A cycle of r kWh costs this times r^exponent."""
    exponent: Floats
    share: Floats
    """Where the split begins: the sizes of one battery's swings, up to a common factor."""
    end_worth: Floats
    past_kwh: Floats
    """[kind, point]"""
    rise_kwh: Floats
    """[scenario, step, kind]: how far the level can rise in the step. The rest have the same shape."""
    fall_kwh: Floats
    demand_kwh: Floats
    import_fee: Floats
    export_fee: Floats


class Scratch(NamedTuple):
    """The first five are [kind, step]."""

    level_kwh: Floats
    share: Floats
    tried_share: Floats
    marginal: Floats
    tried_marginal: Floats
    left_kwh: Floats
    """[kind]: how much further each can move."""
    stack_kwh: Floats
    stack_step: Ints


@subroutine
def _split(kinds: Kinds, scenario: int, total_kwh: Floats, share: Floats, scratch: Scratch, repair: bool) -> float:
    """Each step's move goes to the batteries by their shares, and what one cannot take goes to the others.

    Returns the most that none could take. With `repair`, `total_kwh` is cut to what they could.
    """
    level, room, reached, worst = scratch.level_kwh, scratch.left_kwh, 0.0, 0.0
    for k in range(len(level)):
        reached += kinds.alike[k] * kinds.past_kwh[k, -1]
    for step in range(len(total_kwh)):
        sign, left, weight = (1.0 if total_kwh[step] > reached else -1.0), abs(total_kwh[step] - reached), 0.0
        for k in range(len(level)):
            now = level[k, step] = level[k, step - 1] if step else kinds.past_kwh[k, -1]
            if sign > 0:
                room[k] = min(kinds.rise_kwh[scenario, step, k], kinds.capacity_kwh[k] - now)
            else:
                room[k] = min(kinds.fall_kwh[scenario, step, k], now - kinds.min_kwh[k])
            weight += kinds.alike[k] * share[k, step] if room[k] > 0 else 0.0
        while left > 1e-10 and weight > 0:
            scale, weight = left / weight, 0.0
            for k in range(len(level)):
                if room[k] > 0:
                    move = min(scale * share[k, step], room[k])
                    level[k, step] += sign * move
                    room[k] -= move
                    left -= kinds.alike[k] * move
                    weight += kinds.alike[k] * share[k, step] if room[k] > 0 else 0.0
        reached, worst = total_kwh[step] - sign * left, max(worst, left)
        if repair:
            total_kwh[step] = reached
    return worst


@subroutine
def _cycle(scratch: Scratch, point: int, eur: float, exponent: float, marginal: Floats) -> float:
    """The cost of the cycle between a point of the stack and the next. Its slope goes to the levels at both ends."""
    swing = scratch.stack_kwh[point + 1] - scratch.stack_kwh[point]
    cost = eur * abs(swing) ** exponent
    if len(marginal):
        if scratch.stack_step[point + 1] >= 0:
            marginal[scratch.stack_step[point + 1]] += exponent * cost / swing
        if scratch.stack_step[point] >= 0:
            marginal[scratch.stack_step[point]] -= exponent * cost / swing
    return cost


@subroutine
def _rainflow(kinds: Kinds, k: int, scratch: Scratch, marginal: Floats) -> float:
    """The wear of a kind's past and plan.

    `marginal`, unless empty, gets each step's multiplier: the slope of the wear in the turning point that it leads to.
    """
    points, when, past = scratch.stack_kwh, scratch.stack_step, kinds.past_kwh.shape[1]
    eur, exponent, cost, size = kinds.wear_eur[k], kinds.exponent[k], 0.0, 1
    for step in range(len(marginal)):
        marginal[step] = 0.0
    points[0], when[0] = kinds.past_kwh[k, 0], -past
    for step in range(1 - past, scratch.level_kwh.shape[1]):
        level = kinds.past_kwh[k, past + step] if step < 0 else scratch.level_kwh[k, step]
        if level == points[size - 1]:
            continue
        if size == 1 or (level > points[size - 1]) != (points[size - 1] > points[size - 2]):
            size += 1
        points[size - 1], when[size - 1] = level, step
        while size > 3 and abs(points[size - 2] - points[size - 3]) <= min(
            abs(level - points[size - 2]), abs(points[size - 3] - points[size - 4])
        ):
            cost += _cycle(scratch, size - 3, eur, exponent, marginal)
            size -= 2
            points[size - 1], when[size - 1] = level, step
    for point in range(size - 1):
        cost += _cycle(scratch, point, eur / 2, exponent, marginal)
    for step in range(len(marginal) - 2, -1, -1):
        marginal[step] = marginal[step] or marginal[step + 1]
    return cost


@subroutine
def _wear(kinds: Kinds, scratch: Scratch, marginal: Floats, slopes: bool) -> float:
    wear = 0.0
    for k in range(len(marginal)):
        wear += kinds.alike[k] * _rainflow(kinds, k, scratch, marginal[k, : marginal.shape[1] * slopes])
    return wear


@subroutine
def _shift(kinds: Kinds, total_kwh: Floats, share: Floats, marginal: Floats, stride: float, shifted: Floats) -> None:
    """Shares move away from the batteries whose multiplier lies above the mean: the study's equations 25 to 27."""
    before = 0.0
    for k in range(len(share)):
        before += kinds.alike[k] * kinds.past_kwh[k, -1]
    for step in range(len(total_kwh)):
        mean, size, weight = 0.0, 1e-12, 0.0
        for k in range(len(share)):
            part = kinds.alike[k] * share[k, step]
            mean, size, weight = mean + part * marginal[k, step], size + part * abs(marginal[k, step]), weight + part
        sign, before = (1.0 if total_kwh[step] > before else -1.0), total_kwh[step]
        for k in range(len(share)):
            deviation = min(max(sign * (marginal[k, step] * weight - mean) / size, -1.0), 1.0)
            shifted[k, step] = min(max(share[k, step] * math.exp(-stride * deviation), 1e-9), 1e9)


@subroutine
def disaggregate(kinds: Kinds, scenario: int, total_kwh: Floats, rounds: int, scratch: Scratch) -> float:
    """Leaves the batteries' levels in the scratch, and returns their wear with that of their past.

    `total_kwh` is cut to what the batteries can follow. A round is kept only if it lowers the wear.
    """
    share, tried, marginal, tried_marginal = (
        scratch.share,
        scratch.tried_share,
        scratch.marginal,
        scratch.tried_marginal,
    )
    for k in range(len(share)):
        for step in range(len(total_kwh)):
            share[k, step] = kinds.share[k]
    rounds = rounds if len(share) > 1 else 0
    _split(kinds, scenario, total_kwh, share, scratch, True)
    wear, stride, kept = _wear(kinds, scratch, marginal, rounds > 0), 0.3, True
    for _ in range(rounds):
        _shift(kinds, total_kwh, share, marginal, stride, tried)
        missed = _split(kinds, scenario, total_kwh, tried, scratch, False)
        tried_wear = _wear(kinds, scratch, tried_marginal, True)
        kept = missed < 1e-8 and tried_wear < wear
        if kept:
            wear, share, tried, marginal, tried_marginal = tried_wear, tried, share, tried_marginal, marginal
        stride = min(1.5 * stride, 2.0) if kept else stride / 3
        if stride < LEAST_STRIDE:
            break
    if not kept:
        _split(kinds, scenario, total_kwh, share, scratch, False)
    return wear
