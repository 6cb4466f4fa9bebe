"""`[reserves]`: the gates of the reserve auctions, what a battery must keep free, and the provider's terms."""

from datetime import time
from typing import Self

from pydantic import Field, model_validator

from storage.settings.section import ClockTime, Section


class ReserveSettings(Section):
    """The terms on which FCR and aFRR are sold. Confirm the defaults, which are German, with your provider.

    A strategy offers only the products that its `reserves` names.
    """

    provider_share: float = Field(default=0.0, ge=0, lt=1)
    """The share of the capacity pay that the provider keeps."""
    lot_kw: float = Field(default=0.0, ge=0)
    """Offers are whole multiples of it. With 0 they are not rounded."""
    penalty: float = Field(default=1.0, ge=0, le=100)
    """Awarded capacity that is not held loses its pay, and this multiple of its pay besides."""
    fcr_gate: ClockTime = time(8)
    """In Central European time on the day before delivery."""
    afrr_gate: ClockTime = time(9)
    """In Central European time on the day before delivery."""
    results_after_minutes: int = Field(default=30, ge=1, le=720)
    """How long after a gate its prices and awards are known."""
    fcr_power_factor: float = Field(default=1.25, ge=1, le=10)
    """The power that a battery keeps free in each direction, as a multiple of the FCR that it holds."""
    fcr_hours: float = Field(default=0.5, gt=0, le=4)
    """How long a battery must be able to deliver its FCR in full, in either direction."""
    afrr_hours: float = Field(default=2.0, gt=0, le=5)
    """How long a battery must be able to deliver its aFRR in full."""
    fcr_deadband_hz: float = Field(default=0.01, ge=0)
    """FCR does not respond while the frequency is this close to 50 Hz."""
    fcr_full_response_hz: float = Field(default=0.2, gt=0, le=1)
    """The deviation from 50 Hz at which FCR responds in full."""

    @model_validator(mode="after")
    def _deadband_is_below_full_response(self) -> Self:
        if self.fcr_deadband_hz >= self.fcr_full_response_hz:
            raise ValueError("fcr_deadband_hz must be below fcr_full_response_hz")
        return self
