"""The formulas of `Stores` for one store in one step, on plain numbers.

Compiled kernels in any folder include them, so an edit here recompiles all kernels.
"""

from optimization.arrays import Floats
from optimization.deferred import deferred_subroutine


@deferred_subroutine
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@deferred_subroutine
def stored_kwh(energy_kwh: float, gain: float, discharge_efficiency: float) -> float:
    """Convert grid-side energy to the change of level, before any running loss."""
    return energy_kwh * gain if energy_kwh > 0 else energy_kwh / discharge_efficiency


@deferred_subroutine
def energy_kwh(change_kwh: float, gain: float, discharge_efficiency: float) -> float:
    """Convert a change of level to grid-side energy."""
    return change_kwh / gain if change_kwh > 0 else change_kwh * discharge_efficiency


@deferred_subroutine
def least_energy_kwh(
    to_minimum_kwh: float, running_loss_kwh: float, discharge_efficiency: float, max_discharge_kwh: float
) -> float:
    """Return the least energy of a store that is `to_minimum_kwh` from its minimum when idle. It is never positive."""
    return max(min(to_minimum_kwh + running_loss_kwh, 0.0) * discharge_efficiency, -max_discharge_kwh)


@deferred_subroutine
def most_energy_kwh(to_full_kwh: float, running_loss_kwh: float, gain: float, max_charge_kwh: float) -> float:
    """Return the most energy of a store that is `to_full_kwh` from full when idle. It rests for less than its loss."""
    if to_full_kwh < running_loss_kwh:
        return 0.0
    return clip((to_full_kwh + running_loss_kwh) / gain, 0.0, max_charge_kwh)


@deferred_subroutine
def move_segments(width_kwh: Floats, fill_kwh: Floats, above_min_kwh: float) -> None:
    """Update what a battery's depth segments hold when it moves to a level. Shallow segments fill and empty first."""
    change = above_min_kwh
    for segment in range(len(fill_kwh)):
        change -= fill_kwh[segment]
    for segment in range(len(fill_kwh)):
        moved = clip(change, -fill_kwh[segment], width_kwh[segment] - fill_kwh[segment])
        fill_kwh[segment] += moved
        change -= moved


@deferred_subroutine
def interpolate(values: Floats, share: float) -> float:
    """Return the value at a share of a store's range, from `values` at evenly spaced levels from empty to full."""
    place = clip(share, 0.0, 1.0) * (len(values) - 1)
    below = min(int(place), len(values) - 2)
    return float(values[below] * (below + 1 - place) + values[below + 1] * (place - below))
