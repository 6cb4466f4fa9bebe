"""Joins the parts in which a file of the frequency is read, because a year of seconds is too large for one table."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from storage.ingest.checked_rows import CheckedRows
from storage.inputs.instants import SECOND, Instants, instants, timestamps
from storage.known.reserves import MAX_FREQUENCY_SPACING_SECONDS
from storage.notices import Notice
from storage.text import counted

_SUMMARY_CODES = ("range", "totals")


def join_parts(parts: Iterable[CheckedRows], timezone: str) -> CheckedRows:
    """Return the checked parts of one file as a whole, with its range and a warning of its gaps."""
    first_part: CheckedRows | None = None
    packed_parts = []
    notices: dict[Notice, None] = {}
    runs = []
    count = 0
    total_hz = 0.0
    for part in parts:
        if first_part is None:
            first_part = part
        else:
            packed_parts.append(part.rows.to_parquet(index=False, compression="zstd"))
        notices |= dict.fromkeys(notice for notice in part.notices if notice.code not in _SUMMARY_CODES)
        runs.append(_unbroken_runs(instants(part.rows.start)))
        count += len(part.rows)
        total_hz += part.rows.frequency_hz.sum()
    assert first_part is not None

    firsts, lasts = np.concatenate(runs, axis=1)
    first, last = timestamps([firsts.min(), lasts.max()]).tz_convert(timezone)
    period = f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} {timezone}"
    summary = [
        Notice.info("range", f"Range: {counted(count, 'reading')}, {period}"),
        Notice.info("totals", f"Totals: mean frequency_hz {total_hz / count:.4f}"),
        *_gap_warning(firsts, lasts, timezone),
    ]
    return replace(first_part, notices=[*notices, *summary], packed_parts=tuple(packed_parts))


def _unbroken_runs(times: Instants) -> Instants:
    """Return [first or last, run]: the times at which each run of readings without a gap begins and ends."""
    times = np.sort(times)
    breaks = np.flatnonzero(np.diff(times) > MAX_FREQUENCY_SPACING_SECONDS * SECOND)
    return np.stack([times[np.r_[0, breaks + 1]], times[np.r_[breaks, len(times) - 1]]])


def _gap_warning(firsts: Instants, lasts: Instants, timezone: str) -> list[Notice]:
    order = np.argsort(firsts)
    last_readings = np.maximum.accumulate(lasts[order])[:-1]
    waits = (firsts[order][1:] - last_readings) / SECOND
    is_gap = waits > MAX_FREQUENCY_SPACING_SECONDS
    if not is_gap.any():
        return []
    longest_from = timestamps([last_readings[waits.argmax()]])[0].tz_convert(timezone)
    text = (
        f"the frequency has {counted(int(is_gap.sum()), 'gap')} of more than {MAX_FREQUENCY_SPACING_SECONDS} s, "
        f"{waits[is_gap].sum() / 60:,.0f} minutes in all. The longest lasts {waits.max() / 60:,.0f} minutes from "
        f"{longest_from:%Y-%m-%d %H:%M:%S} {timezone}. Ingest the missing readings if you can get them"
    )
    return [Notice.warning("frequency_gap", text)]
