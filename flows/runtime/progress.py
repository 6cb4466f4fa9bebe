"""Shows a backfill's progress: one bar with the time left on a terminal, and a plain line per day anywhere else."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

from flows.runtime.runner import Runner

BAR_FORMAT = "{desc} {bar} {n_fmt}/{total_fmt} days, {remaining} left"
MAX_BAR_COLUMNS = 100
PACE_SMOOTHING = 0.05
"""Each week begins with a fit of the models, so the time left is estimated from the pace of several weeks."""

ReportDay = Callable[[date, str, Sequence[str]], None]
"""Reports that a day has ended, with its summary line and its notes."""


@contextmanager
def day_progress(runner: Runner, days: Sequence[date]) -> Iterator[ReportDay]:
    """Yield the function to call at the end of each of the consecutive `days`. Notes stay on screen above the bar."""
    started = time.monotonic()
    bar = _open_bar(runner, days)
    width = len(str(len(days)))

    def report_day(day: date, summary: str, notes: Sequence[str]) -> None:
        done = (day - days[0]).days + 1
        minutes, seconds = divmod(round(time.monotonic() - started), 60)
        line = f"[{done:{width}}/{len(days)} {minutes}:{seconds:02}] {day}  {summary}"
        text = "\n    ".join([line, *notes])
        runner.progress(done / len(days))
        if bar is None:
            runner.info(text)
            return
        runner.log(text)
        for note in notes:
            bar.write(f"{day}: {note}", file=bar.fp)
        bar.set_description_str(str(day), refresh=False)
        bar.update()

    runner.progress(0)
    try:
        yield report_day
    finally:
        if bar is not None:
            bar.close()


def _open_bar(runner: Runner, days: Sequence[date]) -> Any:
    """Return a tqdm bar, or None if the output is neither a terminal nor a notebook."""
    out = runner.out or sys.stdout
    is_notebook = type(out).__module__.startswith("ipykernel")
    if not out.isatty() and not is_notebook:
        return None
    from tqdm import tqdm

    size = shutil.get_terminal_size()  # tqdm would draw nothing on a terminal that states no size.
    return tqdm(
        total=len(days),
        desc=str(days[0]),
        file=out,
        smoothing=PACE_SMOOTHING,
        bar_format=BAR_FORMAT,
        ncols=min(size.columns - 1, MAX_BAR_COLUMNS),
        nrows=size.lines,
    )
