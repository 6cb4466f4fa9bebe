"""The kinds of input, as data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from storage.calendar import AUCTIONS, INTRADAY_AUCTIONS
from storage.errors import InputError
from storage.portfolio.kinds import DRAWS

METER_COLUMNS = ("load_kwh", "pv_kwh", "import_kwh", "export_kwh", *DRAWS)
BOOKKEEPING = ("available_at", "revision", "source", "line")


@dataclass(frozen=True)
class Kind:
    """A row is named by its `ids` and its `time`, and states `values`.

    `partition` is the UTC day ("D") or month ("M") that one file of the lake holds. With `open_ended`, every further
    numeric column is a value too. With `any_value`, one of the values is enough.

    `details` are optional columns that are no numbers: a word if they have `choices`, the first being the default, and
    else a time. A `notice` tells of a period of any length, and is kept with its own times.
    """

    name: str
    values: tuple[str, ...]
    ids: tuple[str, ...] = ()
    time: str = "start"
    end: str | None = "end"
    partition: Literal["D", "M"] = "M"
    open_ended: bool = False
    any_value: bool = False
    details: tuple[str, ...] = ()
    choices: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    notice: bool = False

    @property
    def is_series(self) -> bool:
        """Whether rows are intervals that go on the site's grid, as opposed to events."""
        return self.time == "start" and not self.notice

    @property
    def times(self) -> tuple[str, ...]:
        return (self.time, self.end) if self.end else (self.time,)

    def values_in(self, columns: Iterable[str]) -> list[str]:
        return [name for name in columns if name not in (*self.ids, *self.times, *self.details, *BOOKKEEPING)]


KINDS = {
    kind.name: kind
    for kind in (
        Kind("meters", METER_COLUMNS, ("home_id",), partition="D", any_value=True),
        Kind("weather", ("ghi_w_per_m2", "temperature_c"), open_ended=True, any_value=True),
        Kind("prices", ("price_eur_per_mwh",)),
        Kind("imbalance", ("short_price_eur_per_mwh", "long_price_eur_per_mwh")),
        Kind(
            "sessions",
            ("arrival_kwh", "departure_kwh"),
            ("device_id",),
            time="plug_in",
            end="plug_out",
            details=("ready_by",),
        ),
        Kind("regressors", (), open_ended=True),
        Kind("forecasts", ("value",), ("series", "quantile")),
        Kind("levels", ("level_kwh",), ("device_id",), time="time", end=None, partition="D"),
        Kind("device_energy", ("energy_kwh",), ("device_id",), partition="D"),
        Kind("intraday", ("price_eur_per_mwh",), ("auction",), choices={"auction": INTRADAY_AUCTIONS}),
        Kind("trades", ("volume_kwh", "price_eur_per_mwh"), ("auction",), choices={"auction": AUCTIONS}),
        Kind("limits", ("import_limit_kw", "export_limit_kw"), ("home_id",), any_value=True, notice=True),
        Kind(
            "outages",
            (),
            ("device_id",),
            details=("state",),
            choices={"state": ("out_of_service", "held", "in_service")},
            notice=True,
        ),
        Kind("absences", (), ("home_id",), details=("state",), choices={"state": ("away", "home")}, notice=True),
    )
}

# Stored beside a meter's values, so that a revision can change how the home is metered.
METERING = "metering"
LOAD_AND_PV, IMPORT_AND_EXPORT, IMPORT_ONLY = 0.0, 1.0, 2.0
# 1 where the sender marks a meter's row as not measured. Only files that have such a flag store it.
ESTIMATED = "estimated"

LONGEST_ROW_DAYS = 62


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        from storage.settings.loading import nearest  # That imports the readers, which import the kinds.

        match = nearest(name, KINDS)
        remedy = f"Did you mean {match}?" if match else f"Use one of: {', '.join(KINDS)}."
        raise InputError(f'"{name}" is not a kind of input. {remedy}')
    return KINDS[name]
