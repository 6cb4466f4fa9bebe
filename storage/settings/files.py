"""`[[files.KIND]]`: saved options for reading input files, for what a file itself does not state."""

import codecs
from datetime import date
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator

from storage.settings.section import Section

Several = str | tuple[str, ...]


def each(texts: Several) -> tuple[str, ...]:
    """Return a setting that takes one text or a list of them as a tuple."""
    return (texts,) if isinstance(texts, str) else texts


class ReadOptions(Section):
    """How to read a file. Whatever is None is worked out from the file itself."""

    home: str | None = Field(default=None, description="the home that a meter file with no home_id column belongs to")
    device: str | None = Field(default=None, description="the device that a file with no device_id column belongs to")
    timezone: str | None = Field(default=None, description="the zone of times that state none, such as Europe/Paris")
    zone: str | None = Field(default=None, description="the bidding zone to take from a price file")
    unit: str | None = Field(
        default=None, description="the unit of values that state none: kWh, Wh, kW, W, EUR/MWh, EUR/kWh, ct/kWh"
    )
    label: Literal["start", "end"] | None = Field(
        default=None, description="which end of its interval a time stands for"
    )
    values: Literal["interval", "counter"] | None = Field(
        default=None, description="energy per interval, or counter readings"
    )
    step_minutes: int | None = Field(default=None, gt=0, le=1440, description="the length of an interval")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="the order of day, month and year"
    )
    day: date | None = Field(default=None, description="the day of a file whose rows have only times of day")
    decimal: Literal["point", "comma"] | None = Field(default=None, description="the decimal mark")
    encoding: str | None = Field(default=None, description="the text encoding, such as cp1250")
    sheet: str | None = Field(default=None, description="the sheet of a workbook, or the file in a zip archive")
    unknown_points: Literal["refuse", "skip"] | None = Field(
        default=None, description="what to do with metering points that lead to no home"
    )
    columns: dict[str, Several] = Field(
        default_factory=dict, description="flexbid's column name = the file's heading, or several to add up"
    )
    where: dict[str, Several] = Field(default_factory=dict, description="a heading = the value of the rows to read")
    ignore: tuple[str, ...] = Field(default=(), description="columns, registers, metering points or lines to leave out")

    @field_validator("ignore", mode="before")
    @classmethod
    def _single_name_is_a_list(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names

    @field_validator("where", mode="before")
    @classmethod
    def _numbers_are_text(cls, where: object) -> object:
        if not isinstance(where, dict):
            return where
        return {
            heading: [str(value) for value in wanted] if isinstance(wanted, list | tuple) else str(wanted)
            for heading, wanted in where.items()
        }

    def headings(self, name: str) -> tuple[str, ...]:
        """Return the file's headings that `columns` maps to one of flexbid's column names."""
        return each(self.columns.get(name, ()))

    @field_validator("timezone")
    @classmethod
    def _known_timezone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f'"{name}" is not a time zone; give a name such as Europe/Berlin or UTC') from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(codecs.lookup(name).name if name else "utf-8")  # It also refuses codecs such as "base64".
        except LookupError:
            raise ValueError(f'"{name}" is not a text encoding; give a name such as utf-8 or cp1252') from None
        return name

    def over(self, defaults: "ReadOptions") -> "ReadOptions":
        """Return these options, with what they leave open taken from `defaults`. Tables and lists are merged."""
        names = set(ReadOptions.model_fields)
        chosen = defaults.model_dump(include=names) | self.model_dump(include=names, exclude_none=True)
        chosen["columns"] = defaults.columns | self.columns
        chosen["where"] = defaults.where | self.where
        chosen["ignore"] = tuple(dict.fromkeys(defaults.ignore + self.ignore))
        return ReadOptions(**chosen)


class FileRule(ReadOptions):
    """Options for the files of one kind whose name matches a pattern."""

    pattern: str = "*"
    """A pattern for the file's name, in any letter case. It may have folders."""

    def matches(self, path: Path) -> bool:
        """Return whether the pattern matches the file's name, with as many of its folders as the pattern has."""
        depth = 1 + self.pattern.count("/")
        tail = "/".join(path.parts[-depth:])
        return fnmatchcase(tail.lower(), self.pattern.lower())


class FilesSettings(Section):
    """The rules `[[files.KIND]]`. Every rule that matches applies, the later over the earlier."""

    meters: tuple[FileRule, ...] = ()
    weather: tuple[FileRule, ...] = ()
    prices: tuple[FileRule, ...] = ()
    imbalance: tuple[FileRule, ...] = ()
    sessions: tuple[FileRule, ...] = ()
    regressors: tuple[FileRule, ...] = ()
    forecasts: tuple[FileRule, ...] = ()
    levels: tuple[FileRule, ...] = ()
    device_energy: tuple[FileRule, ...] = ()
    intraday: tuple[FileRule, ...] = ()
    trades: tuple[FileRule, ...] = ()
    limits: tuple[FileRule, ...] = ()
    outages: tuple[FileRule, ...] = ()
    absences: tuple[FileRule, ...] = ()
    invoices: tuple[FileRule, ...] = ()
    allocations: tuple[FileRule, ...] = ()
    reserve_prices: tuple[FileRule, ...] = ()
    reserve_awards: tuple[FileRule, ...] = ()
    reserve_calls: tuple[FileRule, ...] = ()
    frequency: tuple[FileRule, ...] = ()
    device_reserves: tuple[FileRule, ...] = ()

    @field_validator("*", mode="before")
    @classmethod
    def _single_table_is_one_rule(cls, rules: object) -> object:
        return [rules] if isinstance(rules, dict) else rules

    def options_for(
        self, kind: str, path: Path | None, given: ReadOptions | None = None, *, timezone: str, zone: str | None = None
    ) -> ReadOptions:
        """Return a file's options: those `given` in the call, then the rules', then `timezone` and `zone`."""
        options = ReadOptions(timezone=timezone, zone=zone)
        for rule in getattr(self, kind, ()):
            if path and rule.matches(path):
                options = rule.over(options)
        return given.over(options) if given else options
