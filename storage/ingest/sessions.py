"""Gives levels in kWh to sessions that a charger reports by their energy, or by a state of charge in percent."""

import numpy as np
import pandas as pd

from storage.tables import refuse_rows
from storage.text import counted

_OTHERS = ["energy_kwh", "arrival_pct", "departure_pct"]
# A charger's meter also counts the car's heating and standby, so a full charge may pass the capacity.
_MOST_OF_CAPACITY = 1.15


def with_levels(source: str, table: pd.DataFrame, evs: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The levels differ by what the energy at the plug adds. With no level at either end, the car leaves full."""
    if not table.columns.isin(_OTHERS).any():
        return table, []
    car = evs.set_index("device_id").reindex(table.device_id.astype("str")).set_axis(table.index)
    refuse_rows(
        source,
        table,
        car.capacity_kwh.isna(),
        lambda row: f'device_id "{row.device_id}" is not an EV in evs.csv. Add it there, or correct the id.',
    )
    stated = table.reindex(columns=["arrival_kwh", "departure_kwh", *_OTHERS])
    gain = stated.energy_kwh * car.charge_efficiency
    refuse_rows(
        source,
        table,
        (gain < 0) | (gain > _MOST_OF_CAPACITY * car.capacity_kwh),
        lambda row: (
            f'the session takes {row.energy_kwh:g} kWh, but "{row.device_id}" holds {car.capacity_kwh[row.name]:g}. '
            "If the column is in Wh, give --unit Wh. Otherwise correct it, or capacity_kwh in evs.csv."
        ),
    )
    arrival, departure = (
        stated[f"{end}_kwh"].fillna(stated[f"{end}_pct"] / 100 * car.capacity_kwh) for end in ("arrival", "departure")
    )
    assumed = int((arrival.isna() & departure.isna()).sum())
    departure = departure.fillna(np.minimum(arrival + gain, car.capacity_kwh)).fillna(car.capacity_kwh)
    # The energy is measured and billed, while a state of charge is the car's own estimate.
    departure = np.fmax(departure, np.minimum(gain, car.capacity_kwh)).where(departure <= car.capacity_kwh, departure)
    arrival = (departure - gain).clip(lower=0).fillna(arrival)
    notes = [f"Assumed: in {counted(assumed, 'session')} with no state of charge, the car leaves full"] * bool(assumed)
    table = table.drop(columns=_OTHERS, errors="ignore")
    return table.assign(arrival_kwh=arrival.round(9), departure_kwh=departure.round(9)), notes
