"""The shards' plans as one, in the order of the portfolio's homes and devices, and a shard's part of it again."""

from typing import Any

import numpy as np

from forecasting.arrays import Room
from optimization.arrays import Floats, Ints
from optimization.split import Split
from optimization.strategies.interface import Plan

GUIDE_ROWS = {
    "home": ("fee", "headroom_kwh", "peak_kwh", "peak_eur_per_kwh", "staying_kwh"),
    "cycling": ("past_kwh", "level_kwh", "charge_share", "discharge_share", "spare_kwh", "level_worth"),
    "drawn": ("draw_kwh", "gain", "reserve_kwh"),
    "resident": ("end_worth",),
}
"""What each array of a guide has a row for."""
ROW_OF = {name: row for row, names in GUIDE_ROWS.items() for name in names}
OF_ALL = ("net_load_kwh", "shadow_price")
RAGGED = "past_kwh"


class Joining:
    """Takes the shards' plans in order. Their guides go straight into the `room`, so that they need not be held."""

    def __init__(self, split: Split, room: Room) -> None:
        self._split, self._room, self._shard_of = split, room, _shard_of_rows(split)
        self._arrays: dict[str, Any] = {}
        self._rest: list[Plan] = []

    def add(self, plan: Plan) -> None:
        shard, by_rows = (
            len(self._rest),
            (plan.arrays.keys() & ROW_OF.keys()) - {RAGGED} if len(self._split) > 1 else (),
        )
        for name in sorted(by_rows):
            part, shard_of = plan.arrays[name], self._shard_of[ROW_OF[name]]
            if name not in self._arrays:
                self._arrays[name] = self._room((len(shard_of), *part.shape[1:]), part.dtype)
            self._arrays[name][shard_of == shard] = part
        rest = {name: values for name, values in plan.arrays.items() if name not in by_rows}
        self._rest.append(Plan(plan.energy_kwh, plan.level_kwh, rest))

    def plan(self) -> Plan:
        plans, by_device = self._rest, self._split.shard_of_device
        if len(plans) == 1:
            return plans[0]
        energy, level = (
            _interleaved(by_device, [getattr(p, name) for p in plans]) for name in ("energy_kwh", "level_kwh")
        )
        if not plans[0].arrays:
            return Plan(energy, level)
        net, price, past = ([plan.arrays[name] for plan in plans] for name in (*OF_ALL, RAGGED))
        joined = np.sum(net, 0), np.average(price, 0, self._split.shares), _interleaved(self._shard_of["cycling"], past)
        return Plan(energy, level, dict(zip((*OF_ALL, RAGGED), joined, strict=True)) | self._arrays)


def is_divisible(plan: Plan) -> bool:
    return plan.arrays.keys() <= {*ROW_OF, *OF_ALL}


def part_of(plan: Plan, split: Split, shard: int) -> Plan:
    ours = {row: shard_of == shard for row, shard_of in _shard_of_rows(split).items()}
    arrays = {
        name: values[ours[ROW_OF[name]]] if name in ROW_OF and len(values) else values
        for name, values in plan.arrays.items()
    }
    devices = split.shard_of_device == shard
    return Plan(plan.energy_kwh[devices], plan.level_kwh[devices], arrays)


def _shard_of_rows(split: Split) -> dict[str, Ints]:
    by_device, (cycling, drawn, visiting) = split.shard_of_device, split.whole.devices.roles
    by_role = {"cycling": by_device[cycling], "drawn": by_device[drawn], "resident": by_device[~visiting]}
    return {"home": split.shard_of_home, **by_role}


def _interleaved(shard_of_row: Ints, parts: list[Floats]) -> Floats:
    """Rows that are shorter than others, as traces may be, repeat their last value."""
    whole = np.empty((len(shard_of_row), max(part.shape[1] for part in parts)), parts[0].dtype)
    for shard, part in enumerate(parts):
        if len(part):
            whole[shard_of_row == shard] = np.pad(part, [(0, 0), (0, whole.shape[1] - part.shape[1])], "edge")
    return whole
