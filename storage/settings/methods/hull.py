"""`[planning.hull]`."""

from typing import Literal

from pydantic import Field

from storage.settings.section import Section


class Hull(Section):
    """The settings of `hull`."""

    uncertainty: Literal["hull", "budget", "none"] | None = None
    """The hull of past days, the study's rival box around the forecast, or the forecast alone."""
    copies: int | None = Field(None, ge=0, le=30)
    """Jittered copies of each past day, as in the study."""
    jitter: float | None = Field(None, ge=0, le=1)
    """The most by which a copy's values move. Assumed."""
    deviation: float | None = Field(None, ge=0, le=1)
    """The box's half-width, as in the study."""
    load_factor: float | None = Field(None, ge=0, le=1)
    """The share of the load's own load factor that the exchange must keep. The study's is 0.8."""
    segments: int | None = Field(None, ge=2, le=48)
    """Pieces of the wear curve. More narrow the gap."""
    iterations: int | None = Field(None, ge=1)
    """The most that are run."""
    keep_schedule: bool | None = None
    """Batteries follow the robust plan with no correction. By default only on a network."""
