"""Decides whether a row's only time is the start or the end of its interval."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from storage.readers.questions import Answer
from storage.readers.sheet import Floats, Sheet
from storage.readers.times.columns import TimeColumns
from storage.readers.times.localize import to_local_clock
from storage.readers.times.parsing import DAY_SECONDS, HOUR_SECONDS
from storage.readers.times.timestamps import Timestamps
from storage.text import quote

# Usual steps are multiples of five minutes. An inclusive end, 00:14:59 or 00:14, is a second or a minute short of one.
GRID_SECONDS = 300
INCLUSIVE_END_SHORTFALLS = (1, 60)
UNKNOWN_LABEL = Answer("label", "start", placeholder="START_OR_END")


@dataclass(frozen=True)
class IntervalLabel:
    """The `edge` of its interval that a time stands for, "start" or "end", and the `reason` to show to the user."""

    edge: str
    reason: str = ""

    def __str__(self) -> str:
        return f"labelled by the {self.edge} ({self.reason})" if self.reason else f"labelled by the {self.edge}"


def move_closing_midnights(stamps: Timestamps) -> Timestamps:
    """Read 00:00 as 24:00 in a file that ends each day with 00:00 under that day's date.

    01.03.2024;23:45
    01.03.2024;00:00
    02.03.2024;00:15
    """
    clock = stamps.clock_by_row()
    changes = np.flatnonzero(np.r_[True, clock[1:] != clock[:-1]])
    midnights = changes[clock[changes] % DAY_SECONDS == 0]
    is_rising = len(changes) > 2 and np.median(np.diff(clock[changes])) > 0
    if not is_rising or not len(midnights) or midnights[0] == 0:
        return stamps
    jumps_back = clock[midnights - 1] - clock[midnights]
    # Every midnight must seem to go back by nearly a day, as from 23:45 to 00:00 of the same date.
    if not ((jumps_back >= 23 * HOUR_SECONDS) & (jumps_back < DAY_SECONDS)).all():
        return stamps
    is_midnight = stamps.clock % DAY_SECONDS == 0
    return replace(stamps, clock=stamps.clock + DAY_SECONDS * is_midnight, has_hour_24=True)


def round_to_minutes(stamps: Timestamps) -> tuple[Timestamps, IntervalLabel | None]:
    """Remove the few seconds by which a meter's times jitter. Inclusive ends are rounded up, and prove the label."""
    past_grid = stamps.clock % GRID_SECONDS
    are_inclusive_ends = any((past_grid == GRID_SECONDS - short).all() for short in INCLUSIVE_END_SHORTFALLS)
    if are_inclusive_ends and len(stamps.clock) > 1:
        rounded_up = np.ceil(stamps.clock / GRID_SECONDS) * GRID_SECONDS
        return replace(stamps, clock=rounded_up), IntervalLabel("end", "its times stop just short of a whole step")
    rounded = np.round(stamps.clock / 60) * 60
    # Round only if that merges no two times, and if there are enough of them to show it.
    if len(rounded) > 10 and len(np.unique(rounded)) == len(np.unique(stamps.clock)):
        return replace(stamps, clock=rounded), None
    return stamps, None


def find_label(
    sheet: Sheet,
    columns: TimeColumns,
    stamps: Timestamps,
    zone: tzinfo | None,
    usual: str | None,
    proven: IntervalLabel | None,
) -> IntervalLabel:
    """Return the label by the option, the heading, a proof, the first and last times, or what is `usual`."""
    if stated := sheet.options.label or columns.label:
        return IntervalLabel(stated)
    if proven:
        return proven
    if stamps.has_hour_24:
        return IntervalLabel("end", "days end at 24:00")
    are_bare_dates = not (stamps.clock % DAY_SECONDS).any()
    if usual == "end" or are_bare_dates:
        return IntervalLabel(usual or "start")
    if label := _label_from_whole_days(stamps, zone):
        return label
    if usual is None:
        raise sheet.question(
            f"{quote(columns.headings[-1])} may be the start or the end of each interval. "
            "Pass --label start or --label end.",
            UNKNOWN_LABEL,
        )
    return IntervalLabel(usual, "as is usual; --label changes it")


def _label_from_whole_days(stamps: Timestamps, zone: tzinfo | None) -> IntervalLabel | None:
    """Infer the label from whole days, in which starts run from 00:00 to 23:45, and ends from 00:15 to 00:00."""
    clocks = [np.unique(stamps.clock)]
    if zone and not np.isnan(stamps.offset).any():  # A file in UTC may cover whole local days.
        clocks.append(np.unique(to_local_clock(stamps.clock - stamps.offset, zone)))
    votes = [_count_midnight_edges(clock) for clock in clocks if len(clock) > 1]
    as_starts, as_ends = max(votes, key=lambda vote: abs(vote[0] - vote[1]), default=(0, 0))
    if as_starts and not as_ends:
        return IntervalLabel("start", "as its days begin or end")
    if as_ends == 2 and not as_starts:
        return IntervalLabel("end", "its days run from one step past midnight to midnight")
    return None


def _count_midnight_edges(clock: Floats) -> tuple[int, int]:
    """Count the file's two edges that fall on midnight if its sorted times are starts, and if they are ends."""
    step_before_first = 2 * clock[0] - clock[1]
    step_after_last = 2 * clock[-1] - clock[-2]
    as_starts = sum(int(edge % DAY_SECONDS == 0) for edge in (clock[0], step_after_last))
    as_ends = sum(int(edge % DAY_SECONDS == 0) for edge in (step_before_first, clock[-1]))
    return as_starts, as_ends
