"""Collects the outcome of an audit: how many values each check compared, where it failed, and what was left out."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

TOLERANCE_KWH = 1e-5
TOLERANCE_EUR = 1e-4
RELATIVE_TOLERANCE = 1e-6
"""Added to the absolute tolerances, so that the totals of a large portfolio may differ by their rounding."""


@dataclass
class Findings:
    """The outcome for one strategy. Each dictionary is keyed by the name of a check."""

    strategy: str
    days: list[date] = field(default_factory=list)
    compared: Counter[str] = field(default_factory=Counter)
    failed: Counter[str] = field(default_factory=Counter)
    first_failure: dict[str, str] = field(default_factory=dict)
    unchecked: dict[str, set[date]] = field(default_factory=dict)
    """The days on which something could not be checked, by a sentence that says what."""
    stored_eur: float = 0.0
    recomputed_eur: float = 0.0


@dataclass(frozen=True)
class Checker:
    """Makes the comparisons of one day. Arrays have a row for each step, and a column for each of `ids` if given."""

    findings: Findings
    day: date
    starts: pd.DatetimeIndex

    def equal(
        self,
        check: str,
        stored: ArrayLike,
        expected: ArrayLike,
        ids: pd.Index | None = None,
        where: ArrayLike = True,
        tolerance: float = TOLERANCE_KWH,
    ) -> None:
        """Check that the values agree. A missing value fails."""
        difference = np.abs(np.subtract(stored, expected))
        passed = difference <= tolerance + RELATIVE_TOLERANCE * np.abs(expected)
        self._record(check, passed, stored, expected, "should be", ids, where)

    def at_most(
        self, check: str, stored: ArrayLike, limit: ArrayLike, ids: pd.Index | None = None, where: ArrayLike = True
    ) -> None:
        passed = np.subtract(stored, limit) <= TOLERANCE_KWH
        self._record(check, passed, stored, limit, "should be at most", ids, where)

    def at_least(
        self, check: str, stored: ArrayLike, limit: ArrayLike, ids: pd.Index | None = None, where: ArrayLike = True
    ) -> None:
        passed = np.subtract(limit, stored) <= TOLERANCE_KWH
        self._record(check, passed, stored, limit, "should be at least", ids, where)

    def require(self, check: str, holds: bool, problem: str) -> None:
        """Check a condition on the day as a whole. `problem` describes its failure."""
        self.findings.compared[check] += 1
        if not holds:
            self.findings.failed[check] += 1
            self.findings.first_failure.setdefault(check, f"{self.day}: {problem}")

    def skip(self, what: str) -> None:
        """Note that something on this day cannot be checked."""
        self.findings.unchecked.setdefault(what, set()).add(self.day)

    def _record(
        self,
        check: str,
        passed: ArrayLike,
        stored: ArrayLike,
        expected: ArrayLike,
        relation: str,
        ids: pd.Index | None,
        where: ArrayLike,
    ) -> None:
        passed, stored, expected, where = np.broadcast_arrays(passed, stored, expected, where)
        if not where.any():
            return
        self.findings.compared[check] += int(where.sum())
        failing = where & ~passed
        if not failing.any():
            return
        self.findings.failed[check] += int(failing.sum())
        index = tuple(np.argwhere(failing)[0])
        place = f"{self.day} at {self.starts[index[0]]:%H:%M} UTC" if index else str(self.day)
        if ids is not None:
            place += f", {ids[index[1]]}"
        text = f"{place}: {stored[index]:.6f} {relation} {expected[index]:.6f}"
        self.findings.first_failure.setdefault(check, text)
