"""Moving a home's past day to the sunshine of the coming one."""

import numpy as np

from forecasting.arrays import Floats, Mask

RIDGE = 0.1
DARK_W_PER_M2 = 5.0


def netted(load: Floats, pv: Floats, ghi: Floats) -> Mask:
    """[home]: whether its readings are a connection's, where the roof first hides the load and only then shows.

    Such a home hardly ever has load and PV in one step. Tables are [home, day, slot], zero in gaps.
    """
    dark = ghi < DARK_W_PER_M2
    base = (load * dark).sum(axis=(1, 2)) / max(dark.sum(), 1)
    both, possible = (np.minimum(each, pv).sum(axis=(1, 2)) for each in (load, base[:, None, None]))
    return (base > 0) & (both <= 0.35 * possible)


def solar_gain(load: Floats, pv: Floats, ghi: Floats, weight: Floats, hidden: Mask, steps_per_hour: int) -> Floats:
    """[home, slot]: kWh of PV for each W/m² of forecast irradiance, from tables and their weights.

    It is the ratio of the two. Where the load hides some PV, it is the slope of the net load, drawn towards that ratio.
    """

    def summed(values: Floats, reach: int) -> Floats:
        by_slot = np.einsum("hds,hds->hs", weight, values)
        return np.mean([np.roll(by_slot, shift, axis=1) for shift in range(-reach, reach + 1)], axis=0)

    days, sun = weight.sum(axis=1) + np.float32(1e-9), np.broadcast_to(ghi, load.shape)
    gain = summed(pv, steps_per_hour // 2) / (summed(sun, steps_per_hour // 2) + DARK_W_PER_M2 * days)
    if hidden.any():
        apart = sun - (summed(sun, 0) / days)[:, None]
        penalty = RIDGE * summed(sun**2, steps_per_hour) + 300
        slope = summed(apart * (pv - load), steps_per_hour) + penalty * gain
        gain = np.where(hidden[:, None], slope / (summed(apart**2, steps_per_hour) + penalty), gain)
    return np.maximum(gain, 0)
