"""What a day's delivery could not meet, in words."""

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.stores import Stores

NOTICEABLE_KWH = 0.01


def shortfalls(fleet: Fleet, terms: Terms, stores: Stores, unserved_kwh: Floats) -> list[str]:
    """The worst five, naming the device, the time and the limit. The tables hold all of them."""
    devices, level, lacking = stores.devices, stores.start_kwh, unserved_kwh.sum(1)
    limit = fleet.homes.import_limit_kw[devices.home]

    def when(steps: float) -> str:
        return f"{terms.starts[0] + pd.Timedelta(hours=terms.step_hours * steps):%Y-%m-%d %H:%M} UTC"

    def worst(excess: Floats) -> Ints:
        return np.argsort(-excess, kind="stable")[: min(int((excess > NOTICEABLE_KWH).sum()), 5)]

    if devices.visits.any():
        return [
            f"{devices.ids[s]} left at {when(stores.go[s])} {lacking[s]:.2f} kWh short of {stores.target_kwh[s]:g} "
            f"kWh; its charger gives {devices.charge_kw[s]:g} kW and its home may take {limit[s]:g} kW."
            for s in worst(lacking)
        ]
    return [
        f"{devices.ids[s]} was at {level[s]:.2f} kWh at {when(0)}, below its floor of {devices.min_kwh[s]:g} kWh."
        for s in worst(devices.min_kwh - level)
    ] + [
        f"{devices.ids[s]} was empty at {when(int(unserved_kwh[s].argmax()))} and left {lacking[s]:.2f} kWh of heat "
        f"unserved; it holds {devices.capacity_kwh[s]:g} kWh and heats at {devices.charge_kw[s]:g} kW."
        for s in worst(lacking)
    ]
