"""`[planning]`, and the variants of it in `[strategies.NAME]`. A key left out keeps the strategy's own default."""

import re
from typing import Literal

from pydantic import Field, field_validator

from storage.settings.methods.adp import Adp
from storage.settings.methods.hull import Hull
from storage.settings.methods.robust import Robust
from storage.settings.methods.swarm import Swarm
from storage.settings.section import Section


class Choices(Section):
    """How a strategy plans and delivers."""

    solver: Literal["fast", "general"] | None = None
    gap: float | None = Field(None, ge=0, lt=1)
    rounds: int | None = Field(None, ge=1)
    scenarios: Literal["joint", "grid", "median"] | None = None
    scenario_count: int | None = Field(None, ge=1, le=500)
    models: dict[str, str] | None = None
    curve_steps: int | None = Field(None, ge=0, le=90)
    block_orders: int | None = Field(None, ge=0, le=24)
    """The most blocks in an exclusive group beside the curves. By default there is no group."""
    rejected_block_share: float | None = Field(None, ge=0, le=1)
    """In a backfill, the share of days on which the auction takes none of the blocks. By default 0."""
    intraday_auctions: tuple[Literal["ida1", "ida2", "ida3"], ...] | None = None
    replan_on: tuple[Literal["day_start", "prices", "notice", "weather", "arrival", "level"], ...] | None = None
    replan_at: tuple[str, ...] | None = None
    replan_level_share: float | None = Field(None, gt=0, le=1)
    risk_weight: float | None = Field(None, ge=0, le=1)
    risk_level: float | None = Field(None, ge=0, lt=1)
    learn_premiums: bool | None = None
    imbalance_margin_eur_per_mwh: float | None = Field(None, ge=0, le=1000)
    reserve_quantile: float | None = Field(None, ge=0, le=1)
    peak_reserve: float | None = Field(None, ge=0, le=0.9)
    aging_in_plan: bool | None = None
    correction: bool | None = None
    late_measurements: bool | None = None
    report_vss: bool | None = None
    battery_scale: float | None = Field(None, ge=0, le=100)
    flexible_tanks: bool | None = None
    ev_discharge: bool | None = None
    curtailment: bool | None = None
    robust: Robust | None = None
    hull: Hull | None = None
    adp: Adp | None = None
    swarm: Swarm | None = None

    @field_validator("replan_at")
    @classmethod
    def _are_times_of_day(cls, times: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if not all(re.fullmatch(r"([01][0-9]|2[0-3]):[0-5][0-9]", each) for each in times or ()):
            raise ValueError('give times of day in quotes, such as ["06:00", "16:00"]')
        return times


class Planning(Choices):
    """What holds for every strategy, and which one the daily run uses."""

    strategy: str = "stochastic"


class Variant(Choices):
    """A strategy under a name of its own."""

    base: str | None = None
