"""`[tariff]`, `[retail.NAME]` and `[charges.NAME]`: retail rates by time of use.

A tariff is what a site pays for energy in place of trading. A retail contract is what one customer pays the supplier
for energy. Charges are the fees, VAT and peak price that a home pays on its own meter, on top of the energy.
"""

import re
from datetime import date
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from storage.settings.section import Section

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[str, ...] = get_args(Weekday)
MAX_FEE_EUR_PER_KWH = 5.0
"""A larger fee was surely given in cents."""
DEFAULT_GAIN_SHARE = 0.5
"""The customer's share of the saving, also for a home that has no retail contract."""
MAX_SPOT_FACTOR = 10.0
"""A larger factor was surely given in percent."""
_SPAN = re.compile(r"\s*(\d\d?):([0-5]\d)\s*[-–]\s*(\d\d?):([0-5]\d)\s*")


def minutes_of(span: str) -> tuple[int, int]:
    """Return the minutes of the day at which a span such as "22:00-08:00" begins and ends."""
    if match := _SPAN.fullmatch(span):
        begin = 60 * int(match[1]) + int(match[2])
        end = 60 * int(match[3]) + int(match[4])
        if max(begin, end) <= 24 * 60:
            return begin, end
    raise ValueError(f'"{span}" is not a span of the day. Write it as "07:00-24:00"')


class PeriodSettings(Section):
    """A part of the calendar, on the site's clock. A later period overrides an earlier one."""

    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = tuple(range(1, 13))
    """The months in which the period holds."""
    weekdays: tuple[Weekday, ...] | None = None
    """The days of the week on which the period holds. By default all."""
    hours: tuple[str, ...] = Field(("00:00-24:00",), min_length=1)
    """The times of day, on the site's clock. "22:00-06:00" covers the start and the end of each listed day."""
    summer_time: bool | None = None
    """If true, the period holds only during summer time. If false, only outside it."""
    first_day: date | None = None
    """The period holds from this date on."""

    @field_validator("hours")
    @classmethod
    def _are_spans(cls, spans: tuple[str, ...]) -> tuple[str, ...]:
        for span in spans:
            minutes_of(span)
        return spans


class RatePeriodSettings(PeriodSettings):
    """Other rates for part of the calendar. A later period overrides an earlier one."""

    import_eur_per_kwh: float
    """The import rate in this period."""
    export_eur_per_kwh: float | None = None
    """The export rate in this period, if it differs."""


class TariffSettings(Section):
    """With this table, the site pays a tariff and does not trade."""

    import_eur_per_kwh: float
    """The price of an imported kWh, wherever no period applies."""
    export_eur_per_kwh: float = 0.0
    """Earned for each kWh exported."""
    periods: tuple[RatePeriodSettings, ...] = ()
    dynamic: bool = False
    """If true, the day-ahead price is added to the import rate."""
    dynamic_export: bool = False
    """If true, the day-ahead price is added to the export rate."""


class RetailSettings(TariffSettings):
    """What a customer pays the supplier for energy, if the column `retail` in homes.csv names this table.

    A home that names none pays the day-ahead price, or the site's `[tariff]`.
    """

    gain_share: float = Field(DEFAULT_GAIN_SHARE, ge=0, le=1)
    """The minimum share of the home's saving that goes to the customer."""


class FeePeriodSettings(PeriodSettings):
    """Other fees for part of the calendar. A fee that it leaves out stays as it is."""

    import_fee_eur_per_kwh: float | None = Field(None, ge=-MAX_FEE_EUR_PER_KWH, le=MAX_FEE_EUR_PER_KWH)
    """The import fee in this period."""
    export_fee_eur_per_kwh: float | None = Field(None, ge=-MAX_FEE_EUR_PER_KWH, le=MAX_FEE_EUR_PER_KWH)
    """The export fee in this period."""

    @model_validator(mode="after")
    def _sets_a_fee(self) -> Self:
        if self.import_fee_eur_per_kwh is None and self.export_fee_eur_per_kwh is None:
            raise ValueError("the period sets no fee. Give it import_fee_eur_per_kwh or export_fee_eur_per_kwh")
        return self


class ChargesSettings(Section):
    """What a home pays on its own meter, if its column `charges` in homes.csv names this table."""

    import_fee_eur_per_kwh: float = Field(0.0, ge=-MAX_FEE_EUR_PER_KWH, le=MAX_FEE_EUR_PER_KWH)
    """Grid fees and taxes on each imported kWh, without VAT."""
    export_fee_eur_per_kwh: float = Field(0.0, ge=-MAX_FEE_EUR_PER_KWH, le=MAX_FEE_EUR_PER_KWH)
    """The fee on each exported kWh. A negative fee is a feed-in premium."""
    vat: float = Field(0.0, ge=0, lt=1)
    """The VAT rate, such as 0.21. It applies to imports only: to the fee and to the energy's price."""
    peak_eur_per_kw_month: float = Field(0.0, ge=0)
    """The price of a calendar month's highest import in one step. The day that raises the peak pays for the rise."""
    peak_floor_kw: float = Field(0.0, ge=0)
    """Only the part of the peak above this is charged."""
    import_spot_factor: float = Field(1.0, ge=0, le=MAX_SPOT_FACTOR)
    """The home pays this many times the day-ahead price for an import, before its fee and VAT."""
    export_spot_factor: float = Field(1.0, ge=0, le=MAX_SPOT_FACTOR)
    """It earns this many times the day-ahead price for an export."""
    premium_stops_at_negative_prices: bool = False
    """No export premium is paid in a step whose day-ahead price is below zero."""
    periods: tuple[FeePeriodSettings, ...] = ()
    peak_periods: tuple[PeriodSettings, ...] = ()
    """Only imports within these count toward the peak. By default all do."""

    @model_validator(mode="after")
    def _peak_periods_have_a_price(self) -> Self:
        if self.peak_periods and not self.peak_eur_per_kw_month:
            raise ValueError("peak_periods say when a peak is charged, but it has no price. Set peak_eur_per_kw_month")
        return self
