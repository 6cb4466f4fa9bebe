"""The shards' plans as one, in the order of the portfolio's homes and devices."""

from collections.abc import Sequence

import numpy as np

from optimization.arrays import Floats, Ints
from optimization.strategies.interface import Plan
from optimization.strategies.shards.dealing import Deal

GUIDE_ROWS = {
    "home": ("fee", "headroom_kwh", "peak_kwh", "peak_eur_per_kwh", "staying_kwh"),
    "cycling": ("past_kwh", "level_kwh", "charge_share", "discharge_share", "spare_kwh", "level_worth"),
    "drawn": ("draw_kwh", "gain", "reserve_kwh"),
    "resident": ("end_worth",),
}
"""What each array of a guide has a row for. The net load and the shadow prices are the portfolio's."""


def joined_plan(dealt: Deal, plans: Sequence[Plan]) -> Plan:
    """With their guides, if they have them."""
    if len(plans) == 1:
        return plans[0]
    by_device, (cycling, drawn, visiting) = dealt.shard_of_device, dealt.whole.fleet.devices.roles
    energy, level = (_interleaved(by_device, [getattr(plan, n) for plan in plans]) for n in ("energy_kwh", "level_kwh"))
    if not plans[0].arrays:
        return Plan(energy, level)
    shard_of = {
        "home": dealt.shard_of_home,
        "cycling": by_device[cycling],
        "drawn": by_device[drawn],
        "resident": by_device[~visiting],
    }
    parts = {name: [plan.arrays[name] for plan in plans] for name in plans[0].arrays}
    arrays = {
        "net_load_kwh": np.sum(parts.pop("net_load_kwh"), axis=0),
        "shadow_price": np.average(parts.pop("shadow_price"), axis=0, weights=dealt.shares),
    }
    row_of = {name: row for row, names in GUIDE_ROWS.items() for name in names}
    return Plan(energy, level, arrays | {name: _interleaved(shard_of[row_of[name]], parts[name]) for name in parts})


def _interleaved(shard_of_row: Ints, parts: Sequence[Floats]) -> Floats:
    """Rows that are shorter than others, as traces may be, repeat their last value."""
    whole = np.empty((len(shard_of_row), *max(part.shape[1:] for part in parts)), parts[0].dtype)
    for shard, part in enumerate(parts):
        if len(part):
            lacking = [(0, 0), *((0, n) for n in np.subtract(whole.shape[1:], part.shape[1:]))]
            whole[shard_of_row == shard] = np.pad(part, lacking, "edge")
    return whole
