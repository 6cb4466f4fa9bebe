"""Converts local clock times to UTC, through both daylight saving changes.

In spring the clock skips an hour, whose times do not exist. In autumn it repeats one, whose times each have an
earlier and a later instant.
"""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from storage.readers.sheet import Floats, Ints, Mask, Sheet
from storage.readers.times.parsing import DAY_SECONDS
from storage.readers.times.timestamps import Timestamps
from storage.text import quote


@dataclass(frozen=True)
class RowContents:
    """What the interpretation of times needs to know about each row, besides its time."""

    series: Ints
    """A number for the time series that the row belongs to, such as one home's. Times may repeat between series."""
    is_blank: Mask
    """Whether the row holds only zeros and gaps, and so can be dropped if its time does not exist."""
    values: tuple[Floats, ...] = ()


def earlier_and_later_instant(clock: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """Return both instants at which the clock showed each time: equal on most days, and NaN if it never did."""
    naive = pd.DatetimeIndex(pd.to_datetime(clock, unit="s"))
    summer = _seconds(naive.tz_localize(zone, ambiguous=np.full(len(naive), True), nonexistent="NaT"))
    winter = _seconds(naive.tz_localize(zone, ambiguous=np.full(len(naive), False), nonexistent="NaT"))
    return np.minimum(summer, winter), np.maximum(summer, winter)


def to_local_clock(instants: Floats, zone: tzinfo) -> Floats:
    times = pd.DatetimeIndex(pd.to_datetime(instants, unit="s", utc=True))
    return _seconds(times.tz_convert(zone).tz_localize(None))


def _seconds(times: pd.DatetimeIndex) -> Floats:
    return np.where(times.isna(), np.nan, times.as_unit("s").asi8)


def localize(
    sheet: Sheet, stamps: Timestamps, zone: tzinfo | None, rows: RowContents | None = None, are_ends: bool = False
) -> Floats:
    """Return each row's instant, or NaN for a blank row in the skipped hour.

    With `rows`, the times belong to series, and the order of the rows resolves the repeated hour. Without, they are
    single events, and the earlier instant is taken. `are_ends` says that the times are the ends of intervals.
    """
    codes = stamps.cells.codes
    if are_ends:
        earlier, later = _end_candidates(sheet, stamps, zone, rows)
    else:
        earlier, later = _candidates(sheet, stamps, zone)
    instants = earlier[codes]
    is_skipped = np.isnan(earlier) & ~np.isnan(stamps.clock)
    if is_skipped.any():
        _check_skipped_hour(sheet, stamps, zone, rows, is_skipped, are_ends)
    if rows is not None and (earlier < later).any():
        repeated = np.flatnonzero((earlier < later)[codes])
        second_pass = repeated[_is_second_pass(sheet, stamps, rows, repeated)]
        instants[second_pass] = later[codes[second_pass]]
    return instants


def localize_ends(sheet: Sheet, stamps: Timestamps, zone: tzinfo | None, starts: Floats) -> Floats:
    """Return for each row the first instant after its start at which the old or the new clock showed its end."""
    codes = stamps.cells.codes
    # Shape (4, distinct times).
    candidates = np.array([*_candidates(sheet, stamps, zone), *_candidates(sheet, stamps, zone, on_old_clock=True)])
    earliest = np.fmin.reduce(candidates)
    latest = np.fmax.reduce(candidates)
    ends = earliest[codes]
    ambiguous = np.flatnonzero((earliest < latest)[codes])
    choices = candidates[:, codes[ambiguous]]
    ends[ambiguous] = np.where(choices > starts[ambiguous], choices, latest[codes[ambiguous]]).min(axis=0)
    is_skipped = np.isnan(ends) & ~np.isnan(starts) & ~np.isnan(stamps.clock)[codes]
    if is_skipped.any():
        row = int(is_skipped.argmax())
        text = quote(stamps.cells.text_at(row))
        raise sheet.error(f"{text} does not exist in {zone}. Correct it, or pass the file's own --timezone.", row)
    return ends


def _candidates(
    sheet: Sheet, stamps: Timestamps, zone: tzinfo | None, on_old_clock: bool = False
) -> tuple[Floats, Floats]:
    """Return the earlier and the later instant of each distinct time. A stated offset overrides the zone.

    `on_old_clock` uses the offset that held one second before. An interval that ends as the clock jumps from 02:00 to
    03:00 may be written as ending at 02:00, which exists only on the old clock.
    """
    stated = stamps.clock - stamps.offset
    is_naive = np.isnan(stated) & ~np.isnan(stamps.clock)
    if not is_naive.any():
        return stated, stated
    if zone is None:
        code = int(is_naive.argmax())
        text = quote(stamps.cells.texts[code])
        raise sheet.error(
            f"{text} states no time zone. Pass --timezone, such as Europe/Berlin.", stamps.cells.first_row(code)
        )
    shift = 1 if on_old_clock else 0
    earlier, later = earlier_and_later_instant(stamps.clock - shift, zone)
    return np.where(is_naive, earlier + shift, stated), np.where(is_naive, later + shift, stated)


def _end_candidates(
    sheet: Sheet, stamps: Timestamps, zone: tzinfo | None, rows: RowContents | None
) -> tuple[Floats, Floats]:
    """Like `_candidates`, for ends of intervals, which may be on the clock that ran during the interval.

    In autumn such a file has 02:15 to 03:00 twice, where others have 02:00 to 02:45 twice.
    """
    codes = stamps.cells.codes
    earlier, later = _candidates(sheet, stamps, zone)
    old_earlier, old_later = _candidates(sheet, stamps, zone, on_old_clock=True)
    ends_repeated_hour = ((old_earlier < old_later) & (earlier == later))[codes]
    file_uses_old_clock = False
    if rows is not None:
        ends = pd.DataFrame({"series": rows.series[ends_repeated_hour], "code": codes[ends_repeated_hour]})
        file_uses_old_clock = bool(ends.duplicated().any())
    use_old = ~np.isnan(old_earlier) if file_uses_old_clock else np.isnan(earlier)
    return np.where(use_old, old_earlier, earlier), np.where(use_old, old_later, later)


def _check_skipped_hour(
    sheet: Sheet, stamps: Timestamps, zone: tzinfo | None, rows: RowContents | None, is_skipped: Mask, are_ends: bool
) -> None:
    """Raise if a row in the skipped hour holds a value. `is_skipped` has a flag for each distinct time."""
    is_invalid = is_skipped[stamps.cells.codes]
    if rows is not None:
        is_invalid &= ~rows.is_blank
    if not is_invalid.any():
        sheet.inform("skipped", "Skipped the empty rows of the hour that the spring clock change leaves out")
        return
    row = int(is_invalid.argmax())
    message = (
        f"{quote(stamps.cells.text_at(row))} does not exist in {zone}, where the clock skips that hour. "
        "Pass the file's own zone, such as --timezone UTC, or Etc/GMT-1 for Central European winter time."
    )
    is_single_time = np.ptp(stamps.clock[is_skipped]) == 0
    if is_single_time and not are_ends:
        message += " If the time ends its interval, pass --label end."
    raise sheet.error(message, row)


def _is_second_pass(sheet: Sheet, stamps: Timestamps, rows: RowContents, repeated: Ints) -> Mask:
    """Return which of the rows in the repeated autumn hour belong to its second pass, by their order in the file."""
    clock = stamps.clock_by_row()
    moves = np.diff(clock[rows.series == rows.series[repeated[0]]])
    is_newest_first = (moves < 0).sum() > (moves > 0).sum()
    hour = pd.DataFrame({"series": rows.series[repeated], "clock": clock[repeated]})
    if is_newest_first:
        hour = hour[::-1]
    nights = [hour["series"], hour["clock"] // DAY_SECONDS]
    # In a file in true order (02:00, 02:30, 02:00, 02:30), the second pass begins where the clock turns back.
    turns_back = hour["clock"].groupby(nights).diff() < 0
    turns_back_once = turns_back.groupby(nights).transform("sum") == 1
    is_after_turn = turns_back.groupby(nights).cumsum() > 0
    # In one sorted by the clock (02:00, 02:00, 02:30, 02:30), it is every second occurrence of a time.
    is_second_occurrence = hour.groupby(["series", "clock"]).cumcount() % 2 == 1
    is_second = is_after_turn.where(turns_back_once, is_second_occurrence)
    if not is_second.any():
        if clock[repeated].min() == np.nanmin(clock) and np.nanmax(clock) > clock[repeated].max():
            return np.ones(len(repeated), dtype=bool)  # The file begins in the second pass.
        sheet.warn(
            "repeated_hour_once",
            "the hour that autumn repeats is there only once. If the file's clock never changes, pass its --timezone",
        )
    return is_second.sort_index().to_numpy(dtype=bool)
