"""`[planning]`, `[strategies.NAME]` and `[forecast]`: how days are forecast and planned.

The strategies' keys are defined in `optimization.options`, and their tables are derived from there. In these tables
None means that the key is not stated, so that the strategy's own default applies.
"""

import re
from dataclasses import fields
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import Field, create_model, field_validator

from optimization.options import AdpOptions, HullOptions, Options, RobustOptions, SwarmOptions
from storage.settings.section import Section


def _derive_table(name: str, options: type) -> Any:
    """Return a table that has an optional key for each field of the dataclass `options`, with the field's bounds."""
    keys: dict[str, Any] = {}
    for field in fields(options):
        if field.name == "method":  # It holds the strategy's own table, and is no key.
            continue
        annotation: Any = field.type
        if get_origin(annotation) is Annotated:
            kind, *bounds = get_args(annotation)
            keys[field.name] = (Annotated[kind | None, *bounds], None)
        else:
            keys[field.name] = (annotation | None, None)
    table = create_model(name, __base__=Section, __doc__=options.__doc__, __module__=__name__, **keys)
    table.derived_from = options
    return table


OptionSettings = _derive_table("OptionSettings", Options)
RobustSettings = _derive_table("RobustSettings", RobustOptions)
HullSettings = _derive_table("HullSettings", HullOptions)
AdpSettings = _derive_table("AdpSettings", AdpOptions)
SwarmSettings = _derive_table("SwarmSettings", SwarmOptions)


class StrategySettings(OptionSettings):  # type: ignore[valid-type, misc]
    """The keys that `[planning]` and a variant have in common."""

    robust: RobustSettings | None = None  # type: ignore[valid-type]
    hull: HullSettings | None = None  # type: ignore[valid-type]
    adp: AdpSettings | None = None  # type: ignore[valid-type]
    swarm: SwarmSettings | None = None  # type: ignore[valid-type]

    @field_validator("replan_at")
    @classmethod
    def _are_times_of_day(cls, times: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if not all(re.fullmatch(r"([01][0-9]|2[0-3]):[0-5][0-9]", each) for each in times or ()):
            raise ValueError('give times of day in quotes, such as ["06:00", "16:00"]')
        return times


class PlanningSettings(StrategySettings):
    """Options that apply to every strategy, and the default strategy."""

    strategy: str = "stochastic"
    """The strategy that commands use when `--strategy` is not given."""


class VariantSettings(StrategySettings):
    """A strategy under a name of its own, with any keys of `[planning]`.

    `[planning]` applies first, then what defines the base, then these keys. The strategies that savings are measured
    against cannot be redefined.
    """

    base: str | None = None
    """A built-in strategy, by default `stochastic`, or your own as "file.py:NAME" or "module:NAME"."""


class ForecastSettings(Section):
    """The forecast models. Every strategy uses these, unless it names its own in `models`."""

    load_model: Literal["ensemble", "spline", "naive"] = "ensemble"
    """The [forecast model](forecasting.md) for the portfolio's load."""
    pv_model: Literal["ensemble", "regression", "kernel", "network", "naive"] = "ensemble"
    """The forecast model for the portfolio's PV."""
    price_model: Literal["ensemble", "last_week"] = "ensemble"
    """The [forecast model](price-forecast.md) for the day-ahead price."""
    extra_models: tuple[Literal["ensemble", "regression", "network"], ...] = ()
    """Further models to run and store each day, for every series that has a model of that name."""
    prefer_own: bool = True
    """If true, forecasts that you ingest replace the default model on the days that they cover."""
    scenarios: int = Field(default=20, ge=1, le=1000)
    """The number of joint scenarios. On the tuning months, 40 and 60 were not clearly better than 20."""
    look_ahead_hours: int = Field(default=18, ge=0, le=23)
    """How far past midnight plans look. They should see beyond the next day's cheap midday hours: with 12 hours even
    `hindsight` lost money on the tuning months, and from 16 hours on hardly any."""
    history_days: int = Field(default=730, ge=28, le=1825)
    """How many days of history the load and PV models are trained on."""
    holidays: str | None = Field(default=None, pattern=r"^[A-Z]{2}$")
    """The two-letter code of the country whose holidays apply, if not that of the market's zone."""
