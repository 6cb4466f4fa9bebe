"""From local clock times to UTC, through both clock changes. Times are seconds since 1970, NaN where absent."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from storage.readers.sheet import Floats, Ints, Mask, Sheet, quote
from storage.readers.times.spelling import DAY_SECONDS
from storage.readers.times.stamps import Stamps


@dataclass(frozen=True)
class Rows:
    """What placing a time must know of its row: its series, whether it holds nothing, and its values."""

    series: Ints
    blank: Mask
    values: tuple[Floats, ...] = ()


def both_instants(clock: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """The earlier and the later instant at which the clock showed this: equal on most days, NaN if it never did."""
    naive = pd.DatetimeIndex(pd.to_datetime(clock, unit="s"))
    summer, winter = (
        seconds_of(naive.tz_localize(zone, ambiguous=np.full(len(naive), flag), nonexistent="NaT"))
        for flag in (True, False)
    )
    return np.minimum(summer, winter), np.maximum(summer, winter)


def seconds_of(times: pd.DatetimeIndex) -> Floats:
    return np.where(times.isna(), np.nan, times.as_unit("s").asi8)


def local_clock(instants: Floats, zone: tzinfo) -> Floats:
    return seconds_of(pd.DatetimeIndex(pd.to_datetime(instants, unit="s", utc=True)).tz_convert(zone).tz_localize(None))


def place(sheet: Sheet, stamps: Stamps, zone: tzinfo | None, rows: Rows | None = None, closing: bool = False) -> Floats:
    """Each row's instant. `closing` times end an interval, and may be on the clock that ran during it.

    Without `rows` the times are events, and one in the repeated hour is taken as the earlier.
    """
    codes = stamps.cells.codes
    early, late = _candidates(sheet, stamps, zone, 0)
    if closing:
        early_before, late_before = _candidates(sheet, stamps, zone, 1)
        edge = ((early_before < late_before) & (early == late))[codes]
        twice = rows is not None and pd.DataFrame({"series": rows.series[edge], "code": codes[edge]}).duplicated().any()
        before = ~np.isnan(early_before) if twice else np.isnan(early)
        early, late = np.where(before, early_before, early), np.where(before, late_before, late)
    instants = early[codes]
    if (skipped := np.isnan(early) & ~np.isnan(stamps.clock)).any():
        if (filled := skipped[codes] & (True if rows is None else ~rows.blank)).any():
            row = int(filled.argmax())
            raise sheet.error(
                f"{quote(stamps.cells.texts[codes[row]])} does not exist in {zone}, where the clock skips that hour. "
                "Pass the file's own zone, such as --timezone UTC, or Etc/GMT-1 for Central European winter time."
                + " If the time ends its interval, pass --label end."
                * bool(not closing and np.ptp(stamps.clock[skipped]) == 0),
                row,
            )
        sheet.note("Skipped the empty rows of the hour that the spring clock change leaves out")
    if rows is not None and (early < late).any():
        repeated = np.flatnonzero((early < late)[codes])
        second = repeated[_is_second_pass(sheet, stamps, rows, repeated)]
        instants[second] = late[codes[second]]
    return instants


def place_ends(sheet: Sheet, stamps: Stamps, zone: tzinfo | None, starts: Floats) -> Floats:
    """The first instant after each start at which the clock, old or new, showed the end."""
    codes = stamps.cells.codes
    options = np.array([*_candidates(sheet, stamps, zone, 0), *_candidates(sheet, stamps, zone, 1)])
    ends = np.fmin.reduce(options)[codes]
    latest = np.fmax.reduce(options)
    doubtful = np.flatnonzero((np.fmin.reduce(options) < latest)[codes])
    choices = options[:, codes[doubtful]]
    ends[doubtful] = np.where(choices > starts[doubtful], choices, latest[codes[doubtful]]).min(axis=0)
    if (lost := np.isnan(ends) & ~np.isnan(starts) & ~np.isnan(stamps.clock)[codes]).any():
        row = int(lost.argmax())
        text = quote(stamps.cells.texts[codes[row]])
        raise sheet.error(f"{text} does not exist in {zone}. Correct it, or pass the file's own --timezone.", row)
    return ends


def _candidates(sheet: Sheet, stamps: Stamps, zone: tzinfo | None, seconds_before: int) -> tuple[Floats, Floats]:
    stated = stamps.clock - stamps.offset
    naive = np.isnan(stated) & ~np.isnan(stamps.clock)
    if not naive.any():
        return stated, stated
    if zone is None:
        code = int(naive.argmax())
        text = quote(stamps.cells.texts[code])
        raise sheet.error(
            f"{text} states no time zone. Pass --timezone, such as Europe/Berlin.", stamps.cells.first_row(code)
        )
    early, late = both_instants(stamps.clock - seconds_before, zone)
    return np.where(naive, early + seconds_before, stated), np.where(naive, late + seconds_before, stated)


def _is_second_pass(sheet: Sheet, stamps: Stamps, rows: Rows, repeated: Ints) -> Mask:
    """Which of the rows in the repeated autumn hour belong to its second pass, by their order in the file."""
    clock = stamps.clock[stamps.cells.codes]
    moves = np.sign(np.diff(clock[rows.series == rows.series[repeated[0]]]))
    direction = -1 if (moves < 0).sum() > (moves > 0).sum() else 1
    hour = pd.DataFrame({"series": rows.series[repeated], "clock": clock[repeated]})[::direction]
    hour["night"] = hour["clock"] // DAY_SECONDS
    nights = [hour["series"], hour["night"]]
    turned_back = hour["clock"].groupby(nights).diff() < 0
    in_sequence = turned_back.groupby(nights).transform("sum") == 1
    seen_before = hour.groupby(["series", "clock"]).cumcount() % 2 == 1
    second = (turned_back.groupby(nights).cumsum() > 0).where(in_sequence, seen_before)
    if not second.any():
        if clock[repeated].min() == np.nanmin(clock) and np.nanmax(clock) > clock[repeated].max():
            return np.ones(len(repeated), dtype=bool)  # The file begins in the second pass.
        sheet.note(
            "Warning: the hour that autumn repeats is there only once. "
            "If the file's clock never changes, pass its --timezone"
        )
    return second.sort_index().to_numpy(dtype=bool)
