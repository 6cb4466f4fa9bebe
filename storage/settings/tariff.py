"""`[tariff]`: a site that pays a tariff and does not trade."""

import re
from datetime import date
from typing import Annotated, Literal

from pydantic import Field, field_validator

from storage.settings.section import Section

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def minutes_of(span: str) -> tuple[int, int]:
    """The minutes of the day at which a span such as "22:00-08:00" begins and ends."""
    found = re.fullmatch(r"\s*(\d\d?):([0-5]\d)\s*[-–]\s*(\d\d?):([0-5]\d)\s*", span)
    edges = [int(found[n]) * 60 + int(found[n + 1]) for n in (1, 3)] if found else []
    if not edges or max(edges) > 1440:
        raise ValueError(f'"{span}" is not a span of the day. Write it as "07:00-24:00"')
    return edges[0], edges[1]


class Times(Section):
    """A part of the calendar, on the site's clock. A later period overrides an earlier one."""

    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = tuple(range(1, 13))
    """In which the period holds."""
    weekdays: tuple[Weekday, ...] | None = None
    """By default all."""
    hours: tuple[str, ...] = Field(("00:00-24:00",), min_length=1)
    """Spans on the site's clock. "22:00-06:00" covers both ends of each day named."""
    summer_time: bool | None = None
    """Only while the clocks are, or are not, on summer time."""
    first_day: date | None = None
    """The period holds from this date on."""

    @field_validator("hours")
    @classmethod
    def _are_spans(cls, spans: tuple[str, ...]) -> tuple[str, ...]:
        for span in spans:
            minutes_of(span)
        return spans


class Period(Times):
    """Other rates for part of the calendar. A later period overrides an earlier one."""

    import_eur_per_kwh: float
    """In this period."""
    export_eur_per_kwh: float | None = None
    """In this period, if it differs."""


class Tariff(Section):
    """With this table, the site pays a tariff and does not trade."""

    import_eur_per_kwh: float
    """The rate wherever no period applies."""
    export_eur_per_kwh: float = 0.0
    """Earned for each kWh exported."""
    periods: tuple[Period, ...] = ()
    dynamic: bool = False
    """Adds the day-ahead price to the import rate."""
    dynamic_export: bool = False
    """Adds it to the export rate."""
