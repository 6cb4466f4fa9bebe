"""A calendar month of delivery days."""

import calendar
import re
from dataclasses import dataclass
from datetime import date
from typing import Self

from storage.errors import InputError
from storage.limits import FIRST_YEAR, LAST_YEAR

# Not from `calendar`, whose names follow the locale while the pages are in English.
_NAMES = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip


@dataclass(frozen=True, order=True)
class Month:
    year: int
    number: int

    @classmethod
    def of(cls, day: date) -> Self:
        return cls(day.year, day.month)

    @classmethod
    def parse(cls, text: object) -> Self:
        """Read a month that is written as 2026-03."""
        match = re.fullmatch(r"([0-9]{4})-(0[1-9]|1[0-2])", str(text))
        if not match or not FIRST_YEAR <= int(match[1]) <= LAST_YEAR:
            raise InputError(f'"{text}" is not a month from {FIRST_YEAR} to {LAST_YEAR}. Write it as 2026-03.')
        return cls(int(match[1]), int(match[2]))

    @property
    def first_day(self) -> date:
        return date(self.year, self.number, 1)

    @property
    def last_day(self) -> date:
        return date(self.year, self.number, calendar.monthrange(self.year, self.number)[1])

    @property
    def name(self) -> str:
        """Such as "March 2026"."""
        return f"{_NAMES[self.number - 1]} {self.year}"

    def __str__(self) -> str:
        return f"{self.year}-{self.number:02}"
