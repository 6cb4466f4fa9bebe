"""Whether a lone time stands for the start or the end of its interval."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np

from storage.readers.sheet import Sheet, quote
from storage.readers.times.clock import local_clock
from storage.readers.times.columns import TimeColumns
from storage.readers.times.spelling import DAY_SECONDS
from storage.readers.times.stamps import Stamps
from storage.readers.times.steps import HOUR_SECONDS


def midnights_closing_days(stamps: Stamps) -> Stamps:
    """Some files end each day with 00:00 under that day's date. Those become 24:00."""
    clock = stamps.clock[stamps.cells.codes]
    moved = np.flatnonzero(np.r_[True, clock[1:] != clock[:-1]])
    midnights = moved[clock[moved] % DAY_SECONDS == 0]
    since = clock[midnights - 1] - clock[midnights]
    rising = len(moved) > 2 and np.median(np.diff(clock[moved])) > 0
    if rising and len(midnights) and midnights[0] and ((since >= 23 * HOUR_SECONDS) & (since < DAY_SECONDS)).all():
        return replace(stamps, clock=stamps.clock + DAY_SECONDS * (stamps.clock % DAY_SECONDS == 0), has_24=True)
    return stamps


def on_whole_minutes(stamps: Stamps) -> tuple[Stamps, bool]:
    """Without the few seconds by which a meter's times waver, and whether all are a second or a minute short."""
    is_short = any(bool((stamps.clock % 300 == 300 - short).all()) for short in (1, 60)) and len(stamps.clock) > 1
    if is_short:
        return replace(stamps, clock=np.ceil(stamps.clock / 300) * 300), True
    minutes = np.round(stamps.clock / 60) * 60
    wavers = len(minutes) > 10 and len(np.unique(minutes)) == len(np.unique(stamps.clock))
    return replace(stamps, clock=minutes) if wavers else stamps, False


def find_label(
    sheet: Sheet,
    columns: TimeColumns,
    stamps: Stamps,
    zone: tzinfo | None,
    usual: str | None,
    proven: tuple[str, str] | None,
) -> tuple[str, str]:
    """Which end of its interval a lone time stands for, and why."""
    if label := sheet.options.label or columns.label:
        return label, ""
    if proven:
        return proven
    if stamps.has_24:
        return "end", " (days end at 24:00)"
    if usual == "end" or not (stamps.clock % DAY_SECONDS).any():
        return usual or "start", ""
    clocks = [np.unique(stamps.clock)]
    if zone and not np.isnan(stamps.offset).any():
        clocks.append(np.unique(local_clock(stamps.clock - stamps.offset, zone)))
    # An export covers whole days: from 00:00 to 23:45 by the start, from 00:15 to 00:00 by the end.
    signs = [
        (
            int(clock[0] % DAY_SECONDS == 0) + int((2 * clock[-1] - clock[-2]) % DAY_SECONDS == 0),
            int((2 * clock[0] - clock[1]) % DAY_SECONDS == 0) + int(clock[-1] % DAY_SECONDS == 0),
        )
        for clock in clocks
        if len(clock) > 1
    ]
    for_start, for_end = max(signs, key=lambda sign: abs(sign[0] - sign[1]), default=(0, 0))
    if for_start and not for_end:
        return "start", " (as its days begin or end)"
    if for_end == 2 and not for_start:
        return "end", " (its days run from one step past midnight to midnight)"
    if usual is None:
        raise sheet.error(
            f"{quote(columns.headings[-1])} may be the start or the end of each interval. "
            "Pass --label start or --label end."
        )
    return usual, " (as is usual; --label changes it)"
