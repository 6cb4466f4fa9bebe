"""How a home's PV depends on irradiance, also where a grid meter shows only import and export.

Readings are [home, day, slot] in kWh, with zero in gaps. `ghi` is the irradiance [day, slot] in W/m².
"""

import numpy as np

from forecasting.arrays import Floats, Mask

DARK_W_PER_M2 = 5.0
MAX_NETTED_OVERLAP = 0.35
"""A home is netted if its load and PV overlap by at most this share of what separate meters would show."""
PV_HEADROOM = 1.1
"""A home's PV is never forecast above this multiple of its recent maximum."""
# The ridge penalty on the slope of the net load: a share of the summed squared irradiance, plus a constant.
RIDGE_SHARE = 0.1
RIDGE_FLOOR = 300


def is_netted(load: Floats, pv: Floats, ghi: Floats) -> Mask:
    """Return [home]: whether its load and PV are really the import and export of a grid meter.

    Such a home hardly ever shows both in one step. With separate meters, at least the night's load would overlap PV.
    """
    is_dark = ghi < DARK_W_PER_M2
    night_load = (load * is_dark).sum(axis=(1, 2)) / max(is_dark.sum(), 1)
    overlap = np.minimum(load, pv).sum(axis=(1, 2))
    expected_overlap = np.minimum(night_load[:, None, None], pv).sum(axis=(1, 2))
    return (night_load > 0) & (overlap <= MAX_NETTED_OVERLAP * expected_overlap)


def solar_gain(load: Floats, pv: Floats, ghi: Floats, weight: Floats, netted: Mask, steps_per_hour: int) -> Floats:
    """Return [home, slot]: the kWh of PV per W/m² of forecast irradiance.

    `weight` is [home, day, slot], and `netted` [home] is the result of `is_netted`.

    With sums over days and neighbouring slots, weighted by `weight`, the gain is g = Σ pv / Σ ghi. In a `netted` home
    the load hides some PV. There it is the slope of the net export in the irradiance's deviation d from its mean,
    shrunk towards g by a ridge penalty λ:

        (Σ d (pv − load) + λ g) / (Σ d² + λ)
    """

    def weighted_sum(values: Floats, radius: int) -> Floats:
        """Sum over the days, and average over `radius` slots on either side."""
        by_slot = np.einsum("hds,hds->hs", weight, values)
        return np.mean([np.roll(by_slot, shift, axis=1) for shift in range(-radius, radius + 1)], axis=0)

    total_weight = weight.sum(axis=1) + np.float32(1e-9)
    ghi = np.broadcast_to(ghi, load.shape)
    half_hour = steps_per_hour // 2
    # The added irradiance keeps the gain finite at night.
    gain = weighted_sum(pv, half_hour) / (weighted_sum(ghi, half_hour) + DARK_W_PER_M2 * total_weight)
    if netted.any():
        deviation = ghi - (weighted_sum(ghi, 0) / total_weight)[:, None]
        penalty = RIDGE_SHARE * weighted_sum(ghi**2, steps_per_hour) + RIDGE_FLOOR
        numerator = weighted_sum(deviation * (pv - load), steps_per_hour) + penalty * gain
        slope = numerator / (weighted_sum(deviation**2, steps_per_hour) + penalty)
        gain = np.where(netted[:, None], slope, gain)
    return np.maximum(gain, 0)
