"""`[charges.NAME]`: what the homes that name it pay on their own meters, beside the energy."""

from typing import Self

from pydantic import Field, model_validator

from storage.settings.section import Section
from storage.settings.tariff import Times

MOST_EUR_PER_KWH = 5.0
"""A larger fee is one in cents."""


class FeePeriod(Times):
    """Other fees for part of the calendar. A fee that it leaves out stays as it is."""

    import_fee_eur_per_kwh: float | None = Field(None, ge=-MOST_EUR_PER_KWH, le=MOST_EUR_PER_KWH)
    """In this period."""
    export_fee_eur_per_kwh: float | None = Field(None, ge=-MOST_EUR_PER_KWH, le=MOST_EUR_PER_KWH)
    """In this period."""

    @model_validator(mode="after")
    def _sets_a_fee(self) -> Self:
        if self.import_fee_eur_per_kwh is None and self.export_fee_eur_per_kwh is None:
            raise ValueError("the period sets no fee. Give it import_fee_eur_per_kwh or export_fee_eur_per_kwh")
        return self


class Charges(Section):
    """What a home pays on its own meter, if its column `charges` in homes.csv names this table."""

    import_fee_eur_per_kwh: float = Field(0.0, ge=-MOST_EUR_PER_KWH, le=MOST_EUR_PER_KWH)
    """Grid fees and taxes, without VAT."""
    export_fee_eur_per_kwh: float = Field(0.0, ge=-MOST_EUR_PER_KWH, le=MOST_EUR_PER_KWH)
    """A negative fee is a premium."""
    vat: float = Field(0.0, ge=0, lt=1)
    """On imports only: this share, such as 0.21, of the fee plus the energy's price."""
    peak_eur_per_kw_month: float = Field(0.0, ge=0)
    """On a calendar month's highest import in one step. The day that raises it pays the rise."""
    peak_floor_kw: float = Field(0.0, ge=0)
    """Only what lies above it is paid."""
    periods: tuple[FeePeriod, ...] = ()
