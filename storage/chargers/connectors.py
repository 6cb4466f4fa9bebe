"""Reads portfolio/chargers.csv: each charger's connectors, the car at each, and that car's defaults."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from storage.device_kinds import Column
from storage.errors import InputError
from storage.portfolio import Portfolio
from storage.portfolio.loading import read_columns
from storage.readers import read_table
from storage.tables import refuse_rows

RateUnit = Literal["A", "W"]

LEAST_AMPS = 6.0
"""The lowest current that a charger can signal to a car, by IEC 61851."""
ROUNDING_KW = 0.05
"""A power this little below that of the lowest current counts as equal to it, as 4.1 kW does for 4.14 kW."""
COLUMNS = (
    Column("charger_id", "id"),
    Column("device_id", "id"),
    Column("phases", low=1, high=3),
    Column("connector", low=1, high=99, default=1.0),
    Column("volts", low=100, high=280, default=230.0),
    Column("unit", "text"),
    Column("energy_kwh", positive=True, default=math.inf),
    Column("ready_by", "text"),
    Column("fallback_kw", default=math.inf),
    Column("id_tags", "text"),
)
_SUFFIXES = (".csv", ".xlsx", ".parquet")
_SECRET_HEADING = re.compile("password|passwort|wachtwoord|secret|authorization_?key")
_CLOCK_FORMATS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")


@dataclass(frozen=True)
class Connector:
    """One outlet of a charger, with the ratings of the car that charges there."""

    charger_id: str
    number: int
    device_id: str
    home_id: str
    capacity_kwh: float
    charge_kw: float
    charge_efficiency: float = 1.0
    min_kwh: float = 0.0
    phases: int = 3
    volts: float = 230.0
    unit: RateUnit | None = None
    """The unit of its charging profiles, or None to ask the charger."""
    energy_kwh: float = math.inf
    """What the car wants in a session, at the charger's meter. Infinite stands for as much as it takes."""
    ready_by: time | None = None
    """The deadline on the site's clock, or None to charge at once."""
    fallback_kw: float = math.inf
    """The limit while no setpoint is in force."""
    id_tags: frozenset[str] = frozenset()
    """The cards that may start a session, in upper case. With none, any may."""

    @property
    def kw_per_amp(self) -> float:
        return self.phases * self.volts / 1000

    @property
    def uncontrolled_kw(self) -> float:
        """The most that it takes while no setpoint is in force."""
        return min(self.charge_kw, self.fallback_kw)

    def admits(self, id_tag: str) -> bool:
        return not self.id_tags or id_tag.upper() in self.id_tags


def chargers_path(root: Path) -> Path:
    """Return the workspace's file of chargers, which need not exist."""
    folder = root / "portfolio"
    paths = [path for path in sorted(folder.glob("[Cc]hargers.*")) if path.suffix.lower() in _SUFFIXES]
    return paths[0] if paths else folder / "chargers.csv"


def load_connectors(root: Path, portfolio: Portfolio) -> list[Connector]:
    """Read the file of chargers, and check it against the portfolio's cars."""
    path = chargers_path(root)
    if not path.exists():
        raise InputError(f"{path} is missing. Add it, with the columns charger_id, device_id and phases.")
    table, _ = read_columns(path, COLUMNS)
    if len(table):
        _refuse_passwords(path)
    table["unit"] = table.unit.str.upper()
    _check_rows(path, table)
    cars = portfolio.visitors
    refuse_rows(
        path,
        table,
        ~table.device_id.isin(cars.index),
        lambda row: f'"{row.device_id}" is not in evs.csv. Add it there, or correct the id.',
    )
    ratings = ["home_id", "capacity_kwh", "charge_kw", "discharge_kw", "charge_efficiency", "min_kwh", "min_charge_kw"]
    table = table.join(cars.reindex(columns=ratings).fillna({"min_kwh": 0, "min_charge_kw": 0}), on="device_id")
    _check_ratings(path, table)
    return [_connector(row) for row in table.itertuples()]


def parse_clock_time(text: str) -> time | None:
    """Parse a time of day such as 7:00 or 7:00 AM, or return None. A spreadsheet may have put a date before it."""
    clock = re.sub(r"^(1899|1900|1904)-\d\d-\d\d[ T]", "", text.strip())
    for pattern in _CLOCK_FORMATS:
        with suppress(ValueError):
            return datetime.strptime(clock, pattern).time()
    return None


def _refuse_passwords(path: Path) -> None:
    for heading in read_table(path).columns:
        if _SECRET_HEADING.search(heading):
            raise InputError(
                f"{path}: the column {heading} must not be here, because the portfolio is copied into the lake. "
                "Remove it, and set each password with `flexbid ocpp-password CHARGER`."
            )


def _check_rows(path: Path, table: pd.DataFrame) -> None:
    # The id is the last part of a URL, and the user's name in HTTP's Basic scheme, which a colon ends.
    refuse_rows(
        path,
        table,
        table.charger_id.str.contains("[/:]"),
        lambda row: f'charger_id "{row.charger_id}" has a slash or a colon. Give the charger an id without them.',
    )
    refuse_rows(
        path,
        table,
        (table.phases % 1 != 0) | (table.connector % 1 != 0),
        lambda _: "phases and connector must be whole numbers. Correct them.",
    )
    refuse_rows(
        path,
        table,
        ~table.unit.isin(["", "A", "W"]),
        lambda row: f'unit is "{row.unit}". Write A or W, or nothing to ask the charger.',
    )
    refuse_rows(
        path,
        table,
        [text != "" and parse_clock_time(text) is None for text in table.ready_by],
        lambda row: f'ready_by is "{row.ready_by}". Write a time of day, such as 07:00.',
    )
    refuse_rows(
        path,
        table,
        table.duplicated(["charger_id", "connector"]),
        lambda row: (
            f'connector {row.connector:g} of "{row.charger_id}" is listed twice. Number its outlets from 1 in the '
            "column connector."
        ),
    )
    refuse_rows(
        path,
        table,
        table.device_id.duplicated(),
        lambda row: f'"{row.device_id}" is listed twice. Give each connector a row of its own in evs.csv.',
    )


def _check_ratings(path: Path, table: pd.DataFrame) -> None:
    """Refuse a car that plans would use in a way that no charging profile can ask for."""
    table = table.assign(least_kw=LEAST_AMPS * table.phases * table.volts / 1000)

    def lowest(row: pd.Series) -> str:
        return f"{row.least_kw:.2f} kW, which is {LEAST_AMPS:g} A with phases = {row.phases:g}"

    refuse_rows(
        path,
        table,
        table.charge_kw < table.least_kw - ROUNDING_KW,
        lambda row: f'charge_kw of "{row.device_id}" is below {lowest(row)}. Correct phases, or evs.csv.',
    )
    refuse_rows(
        path,
        table,
        table.min_charge_kw < table.least_kw - ROUNDING_KW,
        lambda row: (
            f'"{row.device_id}" cannot charge below {lowest(row)}. Set its min_charge_kw in evs.csv to '
            f"{row.least_kw:.2f}."
        ),
    )
    refuse_rows(
        path,
        table,
        table.discharge_kw > 0,
        lambda row: f'OCPP 1.6 cannot discharge "{row.device_id}". Set its discharge_kw in evs.csv to 0.',
    )
    refuse_rows(
        path,
        table,
        (table.fallback_kw > 0) & (table.fallback_kw < table.least_kw - ROUNDING_KW),
        lambda row: f"fallback_kw is {row.fallback_kw:g}. Write 0, or at least {lowest(row)}.",
    )
    refuse_rows(
        path,
        table,
        (table.energy_kwh < math.inf) & (table.energy_kwh * table.charge_efficiency > table.capacity_kwh),
        lambda row: (
            f'energy_kwh is {row.energy_kwh:g}, but "{row.device_id}" holds {row.capacity_kwh:g} kWh. Lower it.'
        ),
    )


def _connector(row: Any) -> Connector:
    return Connector(
        charger_id=row.charger_id,
        number=int(row.connector),
        device_id=row.device_id,
        home_id=row.home_id,
        capacity_kwh=row.capacity_kwh,
        charge_kw=row.charge_kw,
        charge_efficiency=row.charge_efficiency,
        min_kwh=row.min_kwh,
        phases=int(row.phases),
        volts=row.volts,
        unit=row.unit or None,
        energy_kwh=row.energy_kwh,
        ready_by=parse_clock_time(row.ready_by) if row.ready_by else None,
        fallback_kw=row.fallback_kw,
        id_tags=frozenset(row.id_tags.upper().replace(",", " ").split()),
    )
