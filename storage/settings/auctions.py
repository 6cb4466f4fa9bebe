"""`[auctions.NAME]`: an energy auction besides the day-ahead and intraday auctions that flexbid knows."""

from typing import Self

from pydantic import Field, model_validator

from storage.settings.section import ClockTime, Section

INTRADAY_AUCTIONS = ("ida1", "ida2", "ida3")
"""The auctions besides day-ahead that need no table."""


class AuctionSettings(Section):
    """A further auction for the delivery day, before or after the day-ahead one.

    A strategy bids in it when `intraday_auctions` names it. Its prices come in as `intraday` rows with its name.
    """

    gate_closure: ClockTime
    """In Central European time."""
    days_before: int = Field(default=1, ge=0, le=1)
    """1 if the gate is on the day before delivery, and 0 if it is on the delivery day."""
    results_after_minutes: int = Field(default=30, ge=1, le=720)
    """How long after the gate its prices and trades are known."""
    floor_eur_per_mwh: float = -500.0
    """The lowest price."""
    cap_eur_per_mwh: float = 4000.0
    """The highest price."""

    @model_validator(mode="after")
    def _floor_is_below_cap(self) -> Self:
        if self.floor_eur_per_mwh >= self.cap_eur_per_mwh:
            raise ValueError("floor_eur_per_mwh must be below cap_eur_per_mwh")
        return self
