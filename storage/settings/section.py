"""The base of every table in flexbid.toml."""

from datetime import time
from typing import Annotated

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


class Section(BaseModel):
    """Frozen, with no unknown keys and no NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
