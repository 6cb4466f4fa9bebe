"""`[planning.adp]`."""

from typing import Literal

from pydantic import Field

from storage.settings.section import Section


class Adp(Section):
    """The settings of `adp`."""

    factors: Literal["extended", "study"] | None = None
    """The study's six terms, with or without those that price wear."""
    sweeps: int | None = Field(None, ge=1, le=100)
    """Of training."""
    trials: int | None = Field(None, ge=10, le=2000)
    """Pairs of trials for each step and sweep."""
    retrain: bool | None = None
    """Trains further after the auction."""
    seed: int | None = Field(None, ge=0)
    """The same input and seed give the same result."""
