"""The level update of a store, which every simulation, replay and estimate outside the solvers' kernels uses.

    level' = level × retention − draw + stored − running loss
    stored = energy × gain                    when charging (energy > 0)
    stored = energy / discharge_efficiency    when discharging

The running loss is what a battery's own electronics use. It is the same at any power, and zero at rest.

`Stores.stored` converts grid-side energy to `stored`, and `Stores.level_after` applies the update to one step.
"""

import numpy as np

from optimization.arrays import Flags, Floats

RESTING_KWH = 1e-6
"""A store whose energy in a step is no further than this from zero is at rest."""


def is_running(energy_kwh: Floats) -> Flags:
    """Return where a store charges or discharges, and so has its running loss."""
    return np.abs(energy_kwh) > RESTING_KWH


def next_level_kwh(
    level_kwh: Floats,
    *,
    retention: Floats | float,
    draw_kwh: Floats | float,
    stored_kwh: Floats | None = None,
    running_loss_kwh: Floats | float = 0.0,
) -> Floats:
    """Return the level at the end of an interval of any length. All arrays broadcast against each other.

    `retention` is the share of the level that standing losses leave over the interval. Without `stored_kwh` the store
    is idle. The result is not clipped: a negative level is the draw that went unserved.
    """
    idle_kwh = level_kwh * retention - draw_kwh
    return idle_kwh if stored_kwh is None else idle_kwh + (stored_kwh - running_loss_kwh)
