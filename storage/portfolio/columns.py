"""The columns of the portfolio files, their ranges and their defaults."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd


@dataclass(frozen=True)
class Column:
    """A number lies from `low` to `high`, and above `low` if `positive`. Without a default it is required."""

    name: str
    type: Literal["id", "number", "flag", "day", "text"] = "number"
    low: float = 0.0
    high: float = math.inf
    positive: bool = False
    default: float | Callable[[pd.DataFrame], pd.Series] | None = None
    """A function gets the columns before this one."""
    assumed: str = ""
    """The default in words, if it is a guess about the device. A run then says that it was taken."""
    alias: str = ""
    at_most: str = ""
    """A column before this one."""
    lenient: bool = False
    """A user's own column may have a name much like this one, and is then not taken for a misspelling."""

    @property
    def required(self) -> bool:
        return self.default is None and self.type in ("id", "number")

    @property
    def range(self) -> str:
        lower = f"above {self.low:g}" if self.positive else f"at least {self.low:g}"
        return lower if self.high == math.inf else f"{lower} and at most {self.high:g}"


@dataclass(frozen=True)
class Draw:
    """The meter column that says what a kind's devices are asked for. Readers, views and reports all go by this."""

    column: str
    title: str
    """Of its forecast, as `need` is of what goes unserved."""
    need: str
    in_load: bool = False
    """It is electricity that the devices take unasked. With no meter of its own, it is part of the home's load."""
    follows_weather: bool = False
    beyond_connection_kw: float = 0.0
    """By how much a plausible reading may pass the home's connection."""


@dataclass(frozen=True)
class DeviceKind:
    """A kind of device, which users list in portfolio/`file`.csv with `device_id`, `home_id` and `capacity_kwh`."""

    name: str
    file: str
    own_columns: tuple[Column, ...]
    store: Callable[[pd.DataFrame], Mapping[str, Any]] = lambda table: {}
    """The fields of `optimization.devices.Devices` that no column of the same name gives."""
    draw: Draw | None = None
    advice: str = ""
    """This and an `example` row are for the guide in a new workspace."""
    example: tuple[tuple[str, float | str], ...] = ()

    @property
    def columns(self) -> tuple[Column, ...]:
        return (
            Column("device_id", "id"),
            Column("home_id", "id"),
            Column("capacity_kwh", positive=True),
            *self.own_columns,
        )


HOMES = (
    Column("home_id", "id"),
    Column("import_limit_kw", positive=True),
    Column("export_limit_kw"),
    Column("pv_kwp", default=0.0),
    Column("pv_curtailable", "flag"),
    Column("joins_on", "day"),
    Column("leaves_on", "day"),
    Column("charges", "text", lenient=True),
)
