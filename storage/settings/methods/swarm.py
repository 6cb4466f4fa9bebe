"""`[planning.swarm]`."""

from typing import Literal

from pydantic import Field

from storage.settings.section import Section


class Swarm(Section):
    """The settings of `swarm`."""

    optimizer: Literal["competitive", "particle"] | None = None
    """The kind of swarm."""
    search: Literal["guided", "study"] | None = None
    """Many short flights from the leader, or one from random levels."""
    particles: int | None = Field(None, ge=4, le=500)
    """As in the study."""
    evaluations: int | None = Field(None, ge=500)
    """The budget of one search."""
    stages: int | None = Field(None, ge=1, le=1000)
    """Each has an equal part of the budget, and ends with the thermal subproblem."""
    disaggregation_rounds: int | None = Field(None, ge=0, le=200)
    """Further rounds of the split in every evaluation."""
    seed: int | None = Field(None, ge=0)
    """The same input and seed give the same result."""
