"""The kinds of input, as data: the columns of each, and how its rows are identified and stored."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from storage.device_kinds import DRAWS
from storage.errors import InputError, nearest

METER_COLUMNS = ("load_kwh", "pv_kwh", "import_kwh", "export_kwh", *DRAWS)
BOOKKEEPING = ("available_at", "revision", "source", "line")
"""The columns that say where a row came from, and when."""

METERING = "metering"
"""A column beside a meter's values that says how the home was metered, so that a revision can change that too."""
# The values of that column.
LOAD_AND_PV = 0.0
IMPORT_AND_EXPORT = 1.0
IMPORT_ONLY = 2.0

ESTIMATED = "estimated"
"""A column that is 1 where the sender marks a meter's row as not measured. Only files with such a flag store it."""

RESERVE_PRODUCTS = ("fcr", "afrr_up", "afrr_down")
HELD_COLUMNS = tuple(f"{product}_kw" for product in RESERVE_PRODUCTS)
"""The columns that say how much of each product a battery holds."""

LONGEST_ROW_DAYS = 62
"""No row but a restriction may last longer. That bounds how far back a reader must look for rows that reach it."""


@dataclass(frozen=True)
class InputKind:
    """The schema of one kind of input. A row is identified by its `ids` and its `time`, and states `values`."""

    name: str
    values: tuple[str, ...]
    ids: tuple[str, ...] = ()
    time: str = "start"
    """The column with the time at which a row begins."""
    end: str | None = "end"
    """The column with the time at which it ends, or None if a row is an instant."""
    partition: Literal["D", "M"] = "M"
    """Whether one file of the lake holds a UTC day or a UTC month."""
    open_ended: bool = False
    """Whether every further numeric column is a value too."""
    any_value: bool = False
    """Whether one of the value columns is enough."""
    details: tuple[str, ...] = ()
    """Optional columns that are not numbers: a word if they have `choices` (the first is the default), else a time."""
    choices: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    """The valid words of a column. Those of `auction` are left empty: they depend on the workspace's markets."""
    labels: tuple[str, ...] = ()
    """Optional columns of free text, which are empty where a file has none."""
    is_restriction: bool = False
    """Whether a row is a temporary limit, outage or absence. It has any length, and is stored with its own times."""
    optional_values: tuple[str, ...] = ()
    """Those of the `values` that a file may lack."""
    adds_up: bool = False
    """Whether rows of the same id and time are fills, which add up. The kind's one label is then a fill's own id."""

    @property
    def is_series(self) -> bool:
        """Whether rows are intervals of a time series, as opposed to events and readings at an instant."""
        return self.time == "start" and self.end is not None and not self.is_restriction

    @property
    def times(self) -> tuple[str, ...]:
        return (self.time, self.end) if self.end else (self.time,)

    def values_in(self, columns: Iterable[str]) -> list[str]:
        """Return those of a table's columns that hold values."""
        others = (*self.ids, *self.times, *self.details, *self.labels, *BOOKKEEPING)
        return [name for name in columns if name not in others]


_INVOICE_COLUMNS = (
    "allocated_kwh",
    "position_kwh",
    "price_eur_per_mwh",
    "imbalance_price_eur_per_mwh",
    "day_ahead_eur",
    "intraday_eur",
    "imbalance_eur",
    "total_eur",
)
_KINDS = (
    InputKind("meters", values=METER_COLUMNS, ids=("home_id",), partition="D", any_value=True),
    InputKind("weather", values=("ghi_w_per_m2", "temperature_c"), open_ended=True, any_value=True),
    InputKind("prices", values=("price_eur_per_mwh",)),
    InputKind("imbalance", values=("short_price_eur_per_mwh", "long_price_eur_per_mwh")),
    InputKind(
        "sessions",
        values=("arrival_kwh", "departure_kwh"),
        ids=("device_id",),
        time="plug_in",
        end="plug_out",
        details=("ready_by",),
    ),
    InputKind("regressors", values=(), open_ended=True),
    InputKind("forecasts", values=("value",), ids=("series", "quantile")),
    InputKind("levels", values=("level_kwh",), ids=("device_id",), time="time", end=None, partition="D"),
    InputKind("device_energy", values=("energy_kwh",), ids=("device_id",), partition="D"),
    InputKind("intraday", values=("price_eur_per_mwh",), ids=("auction",), choices={"auction": ()}),
    InputKind(
        "trades",
        values=("volume_kwh", "price_eur_per_mwh"),
        ids=("auction",),
        choices={"auction": ()},
        labels=("trade_id",),
        adds_up=True,
    ),
    InputKind(
        "limits",
        values=("import_limit_kw", "export_limit_kw", "devices_limit_kw"),
        ids=("home_id",),
        any_value=True,
        is_restriction=True,
    ),
    InputKind(
        "outages",
        values=(),
        ids=("device_id",),
        details=("state",),
        choices={"state": ("out_of_service", "held", "in_service")},
        is_restriction=True,
    ),
    InputKind(
        "absences",
        values=(),
        ids=("home_id",),
        details=("state",),
        choices={"state": ("away", "home")},
        is_restriction=True,
    ),
    InputKind("invoices", values=_INVOICE_COLUMNS, any_value=True),
    InputKind("allocations", values=("received_kwh", "given_kwh"), ids=("home_id",), partition="D", any_value=True),
    InputKind(
        "reserve_prices",
        values=("price_eur_per_mw_h", "mean_price_eur_per_mw_h"),
        optional_values=("mean_price_eur_per_mw_h",),
        ids=("product",),
        choices={"product": RESERVE_PRODUCTS},
    ),
    InputKind(
        "reserve_awards",
        values=("volume_kw", "price_eur_per_mw_h"),
        ids=("product",),
        choices={"product": RESERVE_PRODUCTS},
        labels=("award_id",),
        adds_up=True,
    ),
    InputKind(
        "reserve_calls",
        values=("share", "price_eur_per_mwh"),
        ids=("product",),
        choices={"product": ("afrr_up", "afrr_down")},
    ),
    InputKind("frequency", values=("frequency_hz",), end=None, partition="D"),
    InputKind("device_reserves", values=HELD_COLUMNS, ids=("device_id",), partition="D", any_value=True),
)
KINDS = {kind.name: kind for kind in _KINDS}
RESERVE_KINDS = ("reserve_prices", "reserve_awards", "reserve_calls", "frequency")
"""These are read with their own times, and never put on the site's grid."""


def kind_named(name: str) -> InputKind:
    """Return the kind that a user named, or raise an InputError with a suggestion."""
    if name not in KINDS:
        match = nearest(name, KINDS)
        remedy = f"Did you mean {match}?" if match else f"Use one of: {', '.join(KINDS)}."
        raise InputError(f'"{name}" is not a kind of input. {remedy}')
    return KINDS[name]
