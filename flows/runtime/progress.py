"""How far a backfill is: one bar with the time left on a terminal, and a plain line a day anywhere else."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

from flows.runtime.runner import Runner

BAR = "{desc} {bar} {n_fmt}/{total_fmt} days, {remaining} left"

Tell = Callable[[date, str, Sequence[str]], None]


@contextmanager
def counting_days(runner: Runner, days: Sequence[date]) -> Iterator[Tell]:
    """Yields the function that is told of each day's end, with its line and its notes. Notes stay above the bar."""
    started, bar = time.monotonic(), _bar(runner, days)

    def tell(day: date, line: str, notes: Sequence[str]) -> None:
        done, (minutes, seconds) = (day - days[0]).days + 1, divmod(round(time.monotonic() - started), 60)
        text = f"[{done:{len(str(len(days)))}}/{len(days)} {minutes}:{seconds:02}] {day}  {line}"
        (runner.say if bar is None else runner.record)("\n    ".join([text, *notes]))
        runner.progress(done / len(days))
        if bar is not None:
            for note in notes:
                bar.write(f"{day}: {note}", file=bar.fp)
            bar.set_description_str(str(day), refresh=False)
            bar.update()

    runner.progress(0)
    try:
        yield tell
    finally:
        if bar is not None:
            bar.close()


def _bar(runner: Runner, days: Sequence[date]) -> Any:
    out = runner.out or sys.stdout
    if not out.isatty() and not type(out).__module__.startswith("ipykernel"):
        return None
    from tqdm import tqdm

    size = shutil.get_terminal_size()  # tqdm would draw nothing on a terminal that states no size.
    look = {"bar_format": BAR, "ncols": min(size.columns - 1, 100), "nrows": size.lines}
    # Each week begins with a fit of the models, so the pace is taken over some weeks.
    return tqdm(total=len(days), desc=str(days[0]), file=out, smoothing=0.05, **look)
