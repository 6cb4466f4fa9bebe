"""Messages about the needs that a day's delivery could not meet."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints
from optimization.devices import Devices
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.stores import Stores

NOTICEABLE_KWH = 0.01
MOST_NAMED = 5
"""How many devices are named for each kind of shortfall. The result tables hold all of them."""


class ShortfallKind(IntEnum):
    """In the order in which they are listed."""

    STARTED_BELOW_MINIMUM = 0
    HEAT_UNSERVED = 1
    LEFT_SHORT = 2
    NOT_HEATED_THROUGH = 3


class Shortfall(NamedTuple):
    kind: ShortfallKind
    kwh: float
    text: str


def worst_of(found: Sequence[Shortfall]) -> list[str]:
    """Return the texts of the largest shortfalls of each kind."""
    ordered = sorted(found, key=lambda shortfall: (shortfall.kind, -shortfall.kwh))
    by_kind = groupby(ordered, lambda shortfall: shortfall.kind)
    return [shortfall.text for _, group in by_kind for shortfall in islice(group, MOST_NAMED)]


def shortfalls(fleet: Fleet, terms: Terms, stores: Stores, unserved_kwh: Floats) -> list[Shortfall]:
    """Return the largest shortfalls of one role's stores, from their [store, step] unserved energy.

    Each text names the device, the time, and the ratings that limited it.
    """
    devices = stores.devices
    total_unserved = unserved_kwh.sum(1)
    import_limit_kw = fleet.homes.import_limit_kw[devices.home]

    def time_of(step: float) -> str:
        return f"{terms.starts[0] + pd.Timedelta(hours=terms.step_hours * step):%Y-%m-%d %H:%M} UTC"

    found = []
    below_minimum = (devices.min_kwh - stores.start_kwh) * ~devices.visits
    for row in _largest(below_minimum):
        text = (
            f"{devices.ids[row]} was at {stores.start_kwh[row]:.2f} kWh at {time_of(0)}, "
            f"below its floor of {devices.min_kwh[row]:g} kWh."
        )
        found.append(Shortfall(ShortfallKind.STARTED_BELOW_MINIMUM, below_minimum[row], text))
    for row in _largest(total_unserved * ~devices.visits):
        text = (
            f"{devices.ids[row]} was empty at {time_of(int(unserved_kwh[row].argmax()))} and left "
            f"{total_unserved[row]:.2f} kWh of heat unserved; it holds {devices.capacity_kwh[row]:g} kWh and heats at "
            f"{devices.charge_kw[row]:g} kW."
        )
        found.append(Shortfall(ShortfallKind.HEAT_UNSERVED, total_unserved[row], text))
    for row in _largest(total_unserved * devices.visits):
        text = (
            f"{devices.ids[row]} left at {time_of(stores.departure[row])} {total_unserved[row]:.2f} kWh short of "
            f"{stores.target_kwh[row]:g} kWh; its charger gives {devices.charge_kw[row]:g} kW and its home may take "
            f"{import_limit_kw[row]:g} kW."
        )
        found.append(Shortfall(ShortfallKind.LEFT_SHORT, total_unserved[row], text))
    return found


def overdue_heatings(tanks: Devices, due_in_hours: Floats) -> list[Shortfall]:
    """Return the tanks whose full heating is overdue at the day's end. They are ranked by hours, and not by kWh."""
    found = []
    for row in _largest(-due_in_hours):
        text = (
            f"{tanks.ids[row]} must be full every {tanks.full_every_days[row]:g} days, and that is "
            f"{-due_in_hours[row]:.1f} hours overdue; it holds {tanks.capacity_kwh[row]:g} kWh and heats at "
            f"{tanks.charge_kw[row]:g} kW."
        )
        found.append(Shortfall(ShortfallKind.NOT_HEATED_THROUGH, -due_in_hours[row], text))
    return found


def _largest(kwh: Floats) -> Ints:
    """Return the rows of the largest noticeable values."""
    count = min(int((kwh > NOTICEABLE_KWH).sum()), MOST_NAMED)
    return np.argsort(-kwh, kind="stable")[:count]
