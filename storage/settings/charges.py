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
    export_fee_eur_per_kwh: float | None = Field(None, ge=-MOST_EUR_PER_KWH, le=MOST_EUR_PER_KWH)

    @model_validator(mode="after")
    def _sets_a_fee(self) -> Self:
        if self.import_fee_eur_per_kwh is None and self.export_fee_eur_per_kwh is None:
            raise ValueError("the period sets no fee. Give it import_fee_eur_per_kwh or export_fee_eur_per_kwh")
        return self


class Charges(Section):
    """A negative export fee is a premium. `vat` is a share, such as 0.21."""

    import_fee_eur_per_kwh: float = Field(0.0, ge=-MOST_EUR_PER_KWH, le=MOST_EUR_PER_KWH)
    export_fee_eur_per_kwh: float = Field(0.0, ge=-MOST_EUR_PER_KWH, le=MOST_EUR_PER_KWH)
    vat: float = Field(0.0, ge=0, lt=1)
    peak_eur_per_kw_month: float = Field(0.0, ge=0)
    peak_floor_kw: float = Field(0.0, ge=0)
    periods: tuple[FeePeriod, ...] = ()
