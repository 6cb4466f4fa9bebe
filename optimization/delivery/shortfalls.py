"""What a day's delivery could not meet, in words."""

from collections.abc import Sequence
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.stores import Stores

NOTICEABLE_KWH, MOST_NAMED = 0.01, 5


class Shortfall(NamedTuple):
    kind: int
    kwh: float
    text: str


def worst_of(found: Sequence[Shortfall]) -> list[str]:
    """Some of each kind. The tables hold all of them."""
    ordered = sorted(found, key=lambda each: (each.kind, -each.kwh))
    return [each.text for _, alike in groupby(ordered, lambda each: each.kind) for each in islice(alike, MOST_NAMED)]


def shortfalls(fleet: Fleet, terms: Terms, stores: Stores, unserved_kwh: Floats) -> list[Shortfall]:
    """The worst, naming the device, the time and the limit."""
    devices, level, lacking = stores.devices, stores.start_kwh, unserved_kwh.sum(1)
    limit = fleet.homes.import_limit_kw[devices.home]

    def when(steps: float) -> str:
        return f"{terms.starts[0] + pd.Timedelta(hours=terms.step_hours * steps):%Y-%m-%d %H:%M} UTC"

    def worst(excess: Floats) -> Ints:
        return np.argsort(-excess, kind="stable")[: min(int((excess > NOTICEABLE_KWH).sum()), MOST_NAMED)]

    def left_short(s: int) -> str:
        return (
            f"{devices.ids[s]} left at {when(stores.go[s])} {lacking[s]:.2f} kWh short of {stores.target_kwh[s]:g} "
            f"kWh; its charger gives {devices.charge_kw[s]:g} kW and its home may take {limit[s]:g} kW."
        )

    def below_floor(s: int) -> str:
        return (
            f"{devices.ids[s]} was at {level[s]:.2f} kWh at {when(0)}, below its floor of {devices.min_kwh[s]:g} kWh."
        )

    def ran_empty(s: int) -> str:
        return (
            f"{devices.ids[s]} was empty at {when(int(unserved_kwh[s].argmax()))} and left {lacking[s]:.2f} kWh of "
            f"heat unserved; it holds {devices.capacity_kwh[s]:g} kWh and heats at {devices.charge_kw[s]:g} kW."
        )

    stays = ~devices.visits
    kinds = (
        ((devices.min_kwh - level) * stays, below_floor),
        (lacking * stays, ran_empty),
        (lacking * ~stays, left_short),
    )
    return [Shortfall(kind, kwh[s], told(s)) for kind, (kwh, told) in enumerate(kinds) for s in worst(kwh)]
