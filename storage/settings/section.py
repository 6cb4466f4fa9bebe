"""The base of every table in flexbid.toml."""

from datetime import time
from typing import Annotated, ClassVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


def _is_not_a_count_of_seconds(value: object) -> object:
    if isinstance(value, int | float):
        raise ValueError('write a time of day in quotes, such as "06:00"')
    return value


def _has_no_offset(value: time) -> time:
    if value.tzinfo is not None:
        raise ValueError('write a time of day with no offset, such as "06:00"')
    return value


ClockTime = Annotated[time, BeforeValidator(_is_not_a_count_of_seconds), AfterValidator(_has_no_offset)]
"""A time of day such as "06:00". Pydantic alone would read a plain 6 as six seconds past midnight."""


class Section(BaseModel):
    """A table of flexbid.toml. It is frozen, and refuses unknown keys and NaN.

    A subclass's docstring, and the description of each field or the string below it, go into docs/settings.md.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    derived_from: ClassVar[type | None] = None
    """The dataclass that defines this table's keys, defaults and help, if they are not written here."""
