"""Cycle aging: its true cost by rainflow counting, and the depth segments that approximate it in a plan.

A cycle of depth d, as a share of the capacity, costs `full_cycle_eur × d ** aging_exponent`. A *trace* is a device's
levels in kWh over time: [device, point] or [device, lane, point], with a *lane* for each scenario that it acts in.

A linear program cannot count cycles, so it splits a battery into a stack of segments, each with a constant cost per kWh
that rises with depth. The cheapest use of that stack moves the shallow segments first, which mirrors rainflow counting.
"""

import numpy as np

from optimization import costs
from optimization.arrays import Floats
from optimization.deferred import Cube, Matrix, Vector, deferred_kernel
from optimization.devices import Devices
from optimization.one_store import move_segments
from optimization.rainflow import close_cycles, cycle_damage
from optimization.stores import Stores


def full_cycles(devices: Devices, trace_kwh: Floats) -> Floats:
    """Return the number of full-depth cycles that age a device as much as each trace."""
    lanes = trace_kwh if trace_kwh.ndim == 3 else trace_kwh[:, None]
    exponent = devices.aging_exponent
    full_cycle_damage = np.maximum(devices.capacity_kwh**exponent, 1e-300)
    cycles = _damage(lanes, exponent) / full_cycle_damage[:, None]
    return cycles.reshape(trace_kwh.shape[:-1])


def wear_eur(devices: Devices, trace_kwh: Floats) -> Floats:
    """Return the aging cost of each trace."""
    return costs.aging_eur(devices.full_cycle_eur, full_cycles(devices, trace_kwh))


def added_wear_eur(devices: Devices, past_kwh: Floats, trace_kwh: Floats) -> Floats:
    """Return what each trace adds to the aging cost of its device's [device, point] past."""
    past = past_kwh[:, None].repeat(trace_kwh.shape[1], 1) if trace_kwh.ndim == 3 else past_kwh
    total_eur = wear_eur(devices, np.concatenate([past, trace_kwh], -1))
    return (total_eur.T - wear_eur(devices, past_kwh)).T


def looped_wear_eur(devices: Devices, trace_kwh: Floats) -> Floats:
    """Return the cost per repetition of a trace that repeats. Every repetition after the first adds the same."""
    return wear_eur(devices, np.concatenate([trace_kwh, trace_kwh], -1)) - wear_eur(devices, trace_kwh)


def charging_only_wear_eur(stores: Stores) -> Floats:
    """Return the aging that charging straight to the target would cause, for sessions that can discharge.

    The car's owner bears that anyway, so a plan is credited with it. It is zero for all other stores.
    """
    straight = np.column_stack([stores.start_kwh, stores.target_kwh])
    return wear_eur(stores.devices, straight) * (stores.devices.visits & stores.devices.wears)


def residue(trace_kwh: Floats) -> Floats:
    """Return the turning points of each [device, point] trace that are in no closed cycle, padded with the last level.

    Whatever follows adds as much aging to the residue as to the whole trace, so only the residue needs to be kept.
    """
    points, longest = _residue(trace_kwh)
    return points[:, :longest].copy()


def past_for_planning(devices: Devices, past_kwh: Floats) -> Floats:
    """Return the past clipped to the limits and preceded by one full charge, which fixes every segment's content."""
    empty = devices.min_kwh[:, None]
    full = devices.capacity_kwh[:, None]
    return residue(np.concatenate([empty, full, np.minimum(np.maximum(past_kwh, empty), full)], axis=1))


def depth_segments(devices: Devices, count: int) -> tuple[Floats, Floats]:
    """Return each segment's width in kWh, and its cost in EUR per kWh charged and discharged: [device, segment].

    The segments follow tangents of the cost curve `depth ** exponent`, so they never overstate a cycle's cost.
    """
    exponent = devices.aging_exponent[:, None]
    capacity = devices.capacity_kwh[:, None]
    usable_depth = 1 - devices.min_kwh[:, None] / capacity
    # The tangents touch at depths that lie closer together near zero.
    depth = usable_depth * (np.arange(count) / (count - 0.5)) ** 1.25
    slope = exponent * depth ** (exponent - 1)
    # A segment ends where its tangent crosses the next. With an exponent of one, all tangents coincide.
    slope_rise = np.diff(slope)
    crossing = (exponent - 1) * np.diff(depth**exponent) / np.where(slope_rise > 0, slope_rise, 1)
    edges = np.hstack([0 * usable_depth, np.where(slope_rise > 0, crossing, depth[:, 1:]), usable_depth])
    return np.diff(edges) * capacity, slope * devices.full_cycle_eur[:, None] / capacity


@deferred_kernel
def segment_fills(width_kwh: Matrix, above_min_kwh: Matrix) -> Floats:
    """Return what each segment holds after a [device, point] trace of levels above the minimum, starting empty."""
    fill = np.zeros(width_kwh.shape)
    for device in range(len(fill)):
        for point in range(above_min_kwh.shape[1]):
            move_segments(width_kwh[device], fill[device], above_min_kwh[device, point])
    return fill


@deferred_kernel
def _damage(traces: Cube, exponent: Vector) -> Floats:
    damage = np.zeros(traces.shape[:2])
    stack = np.empty(traces.shape[2])
    for device, lane in np.ndindex(traces.shape[0], traces.shape[1]):
        damage[device, lane] = cycle_damage(traces[device, lane], float(exponent[device]), stack)
    return damage


@deferred_kernel
def _residue(traces: Matrix) -> tuple[Floats, int]:
    points = np.empty(traces.shape)
    longest = 1
    for device in range(len(traces)):
        _, size = close_cycles(traces[device], 1.0, points[device])
        for point in range(size, traces.shape[1]):
            points[device, point] = traces[device, -1]
        longest = max(longest, size)
    return points, longest
