"""The level update of a store, which every simulation, replay and estimate outside the solvers' kernels uses.

    level' = level × retention − draw + stored
    stored = energy × gain                    when charging (energy > 0)
    stored = energy / discharge_efficiency    when discharging

`Stores.stored` converts grid-side energy to `stored`, and `Stores.level_after` applies the update to one step.
"""

from optimization.arrays import Floats


def next_level_kwh(
    level_kwh: Floats, *, retention: Floats | float, draw_kwh: Floats | float, stored_kwh: Floats | None = None
) -> Floats:
    """Return the level at the end of an interval of any length. All arrays broadcast against each other.

    `retention` is the share of the level that standing losses leave over the interval. Without `stored_kwh` the store
    is idle. The result is not clipped: a negative level is the draw that went unserved.
    """
    idle_kwh = level_kwh * retention - draw_kwh
    return idle_kwh if stored_kwh is None else idle_kwh + stored_kwh
