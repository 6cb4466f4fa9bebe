"""Cycle aging: its true cost by rainflow, and the stack of depth segments that stands for it in a plan."""

import numpy as np

from optimization.arrays import Floats, first_of
from optimization.deferred import deferred_kernel
from optimization.devices import Devices
from optimization.stores import Stores


def close_cycles(trace: Floats, exponent: float, stack: Floats) -> tuple[float, int]:
    """Four-point rainflow: the sum of range^exponent over closed cycles, and how many leftovers are on `stack`."""
    closed, size = 0.0, 1
    stack[0] = trace[0]
    for point in range(1, len(trace)):
        level = trace[point]
        if level == stack[size - 1]:
            continue
        if size > 1 and (level > stack[size - 1]) == (stack[size - 1] > stack[size - 2]):
            size -= 1
        stack[size] = level
        size += 1
        while size > 3:
            inner = abs(stack[size - 2] - stack[size - 3])
            if inner > abs(level - stack[size - 2]) or inner > abs(stack[size - 3] - stack[size - 4]):
                break
            closed += inner**exponent
            size -= 2
            stack[size - 1] = level
    return closed, size


def damage_of(trace: Floats, exponent: float, stack: Floats) -> float:
    """The sum of range^exponent over a trace's cycles, with the leftovers as half cycles. `stack` is scratch space."""
    total, size = close_cycles(trace, exponent, stack)
    for point in range(1, size):
        total += 0.5 * abs(stack[point] - stack[point - 1]) ** exponent
    return total


@deferred_kernel
def _damage(traces: Floats, exponent: Floats) -> Floats:
    damage, stack = np.zeros(traces.shape[:2]), np.empty(traces.shape[2])
    for device, lane in np.ndindex(traces.shape[0], traces.shape[1]):
        damage[device, lane] = damage_of(traces[device, lane], float(exponent[device]), stack)
    return damage


@deferred_kernel
def _leftovers(traces: Floats) -> tuple[Floats, int]:
    points, longest = np.empty(traces.shape), 1
    for device in range(len(traces)):
        _, size = close_cycles(traces[device], 1.0, points[device])
        for point in range(size, traces.shape[1]):
            points[device, point] = traces[device, -1]
        longest = max(longest, size)
    return points, longest


def full_cycles(devices: Devices, trace_kwh: Floats) -> Floats:
    """The full-depth cycles that wear as much as each trace, [device, (lane,) point]. Leftovers are half cycles."""
    lanes = trace_kwh if trace_kwh.ndim == 3 else trace_kwh[:, None]
    exponent = np.ascontiguousarray(devices.aging_exponent, float)
    full = np.maximum(devices.capacity_kwh**exponent, 1e-300)
    cycles = _damage(np.ascontiguousarray(lanes, float), exponent) / full[:, None]
    return cycles.reshape(trace_kwh.shape[:-1])


def wear_eur(devices: Devices, trace_kwh: Floats) -> Floats:
    """The rainflow cost of each trace, [device, (lane,) point]."""
    return (full_cycles(devices, trace_kwh).T * devices.full_cycle_eur).T


def added_wear_eur(devices: Devices, past_kwh: Floats, trace_kwh: Floats) -> Floats:
    """What each trace, [device, (lane,) point], adds to the cost of its device's past, [device, point]."""
    past = past_kwh[:, None].repeat(trace_kwh.shape[1], 1) if trace_kwh.ndim == 3 else past_kwh
    return (wear_eur(devices, np.concatenate([past, trace_kwh], -1)).T - wear_eur(devices, past_kwh)).T


def looped_wear_eur(devices: Devices, trace_kwh: Floats) -> Floats:
    """The cost of one round of a trace that repeats: once round, every further round adds the same."""
    return wear_eur(devices, np.concatenate([trace_kwh, trace_kwh], -1)) - wear_eur(devices, trace_kwh)


def straight_wear_eur(stores: Stores) -> Floats:
    """What a plan credits a session that can discharge: the wear that charging alone would cause."""
    straight = np.column_stack([stores.start_kwh, stores.target_kwh])
    return wear_eur(stores.devices, straight) * (stores.devices.visits & stores.devices.wears)


def leftovers(trace_kwh: Floats) -> Floats:
    """The turning points of each trace that are in no closed cycle, padded with its last level.

    Whatever follows adds as much wear to these as to the whole trace.
    """
    points, longest = _leftovers(np.ascontiguousarray(trace_kwh, float))
    return points[:, :longest].copy()


def settled_past(devices: Devices, past_kwh: Floats) -> Floats:
    """The past as a plan takes it: within the limits, and after one full swing, so no segment is left in doubt."""
    low, high = devices.min_kwh[:, None], devices.capacity_kwh[:, None]
    return leftovers(np.hstack([low, high, np.clip(past_kwh, low, high)]))


def depth_segments(devices: Devices, count: int) -> tuple[Floats, Floats]:
    """Widths in kWh, and wear in EUR for a kWh in and out, [device, segment]. Wear rises with depth.

    The segments follow tangents of the wear curve, so they never overstate a cycle's cost.
    """
    exponent, capacity = devices.aging_exponent[:, None], devices.capacity_kwh[:, None]
    usable = 1 - devices.min_kwh[:, None] / capacity
    touch = usable * (np.arange(count) / (count - 0.5)) ** 1.25
    slope = exponent * touch ** (exponent - 1)
    rise = np.diff(slope)
    crossing = (exponent - 1) * np.diff(touch**exponent) / np.where(rise > 0, rise, 1)
    knots = np.hstack([0 * usable, np.where(rise > 0, crossing, touch[:, 1:]), usable])
    return np.diff(knots) * capacity, slope * devices.full_cycle_eur[:, None] / capacity


def segment_fills(width_kwh: Floats, above_min_kwh: Floats) -> Floats:
    """What each segment holds after a trace [device, point] that starts from empty. Shallow segments move first."""
    fill = np.zeros_like(width_kwh)
    for level in above_min_kwh.T:
        fill = moved_fills(width_kwh, fill, level)
    return fill


def moved_fills(width_kwh: Floats, fill_kwh: Floats, above_min_kwh: Floats) -> Floats:
    """`segment_fills`, one point further."""
    change = above_min_kwh - fill_kwh.sum(1)
    return fill_kwh + first_of(width_kwh - fill_kwh, change) - first_of(fill_kwh, -change)
