"""Questions import or load that follows the sun. Many portals head a production meter's file like any other."""

import numpy as np
import pandas as pd

from storage.errors import InputError
from storage.inputs.instants import HOUR, instants
from storage.portfolio.points import FILE
from storage.readers.sheet import Origin, listed, quote

# On the local clock: dark even in a Nordic June, and light even in December.
_NIGHT_HOURS, _NOON_HOURS = (23, 0, 1, 2), (10, 11, 12, 13)
_NIGHT_SHARE = 0.02
_LEAST_NOON_KW = 0.03


def check_direction(source: str, table: pd.DataFrame, origins: dict[str, Origin], timezone: str) -> list[str]:
    """Refuses a series whose direction was guessed, and warns of one that the file or the map states."""
    owners = table["metering_point" if "metering_point" in table else "home_id"].astype("category").cat
    warnings = []
    for name, partner in (("import_kwh", "export_kwh"), ("load_kwh", "pv_kwh")):
        origin = origins.get(name, Origin(name, "name"))
        if name not in table or origin.basis == "option":
            continue
        sunny = _follows_the_sun(table, name, owners.codes.to_numpy(), timezone)
        if not len(sunny):
            continue
        mapped = table.direction[owners.codes.isin(sunny)].ne("").all() if "direction" in table else False
        whose = listed(owners.categories[sunny])
        doubt = f"{quote(origin.heading)} of {whose} is nothing at night and high at noon, as production is"
        # A battery can charge at noon and cover the night. Then the other direction is at rest at night too.
        explained = partner in table and not (table[partner][_in_hours(table, timezone, _NIGHT_HOURS)] > 0).mean() > 0.5
        if mapped or origin.basis == "name" or (origin.basis == "words" and (explained or len(owners.categories) > 1)):
            warnings.append(f"Warning: {doubt}, but is taken as {name}")
        elif len(owners.categories) > 1:
            raise InputError(f"{source}: {doubt}. Give each metering point its direction in {FILE}.")
        else:
            heading = quote(origin.heading)
            swapped = f" with --column {name}={quote(origins[partner].heading)}" if partner in origins else ""
            raise InputError(
                f"{source}: {doubt}. Pass --column export_kwh={heading}{swapped} if it went to the grid, --column "
                f"pv_kwh={heading} if it is all that the PV made, or --column {name}={heading} if the home used it."
            )
    return warnings


def _in_hours(table: pd.DataFrame, timezone: str, hours: tuple[int, ...]) -> np.ndarray:
    codes, starts = pd.factorize(table.start)
    return np.asarray(starts.tz_convert(timezone).hour.isin(hours)[codes])


def _follows_the_sun(table: pd.DataFrame, name: str, owners: np.ndarray, timezone: str) -> np.ndarray:
    """The owners whose noons are steadily above zero, and whose nights are next to nothing."""
    energy, hours = table[name].to_numpy(), (instants(table.end) - instants(table.start)) / HOUR
    usable = ~np.isnan(energy) & (hours <= 1)
    night, noon = (_in_hours(table, timezone, part) & usable for part in (_NIGHT_HOURS, _NOON_HOURS))

    def total(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.bincount(owners[rows], values[rows], owners.max() + 1)

    night_hours, noon_hours = total(hours, night), total(hours, noon)
    night_kw, noon_kw = total(energy, night) / night_hours.clip(1), total(energy, noon) / noon_hours.clip(1)
    steady = total(hours, noon & (energy > 0)) > 0.5 * noon_hours
    judged = (night_hours >= 2) & (noon_hours >= 2)
    return np.flatnonzero(judged & steady & (noon_kw > _LEAST_NOON_KW) & (night_kw < _NIGHT_SHARE * noon_kw))
