"""A workspace, from Python. Its methods load the libraries that they need, so that `import flexbid` is quick."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from flexbid._calls import LOG, Day, LoggingRunner, Mode, Names, as_day, as_mode, as_names, as_range
from flows.day.parameters import stored_mode, strategy_names
from flows.runtime.context import RunContext
from flows.runtime.errors import is_input_error
from optimization.strategies.interface import Strategy
from optimization.strategies.scheduled import BidDay
from storage import workspace as stored
from storage.device_kinds import DeviceKind
from storage.errors import InputError
from storage.known import Known
from storage.settings.passed import Passed, passing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from storage.ingest import IngestReport

File = str | os.PathLike[str]


class Workspace:
    """A folder with a flexbid.toml. Each call reads its settings and portfolio anew.

    `strategies` by name, `forecasters` by series and kinds of `devices` are your own, for this object's calls. They
    run in this process alone. A fault in the input or the call raises `InputError`.
    """

    def __init__(
        self,
        path: File,
        *,
        strategies: Mapping[str, Strategy | Callable[[BidDay], pd.DataFrame]] | None = None,
        forecasters: Mapping[str, Callable[[Known, pd.DatetimeIndex], pd.Series | pd.DataFrame]] | None = None,
        devices: Iterable[DeviceKind] = (),
    ) -> None:
        self.path = Path(path).expanduser().resolve()
        self._passed = Passed.of(strategies or {}, forecasters or {}, devices)
        with self._open() as site:
            strategy_names(site, ",".join(strategies or ()))

    def __repr__(self) -> str:
        return f"flexbid.Workspace({str(self.path)!r})"

    def ingest(
        self, kind: str | None = None, data: pd.DataFrame | pd.Series | File | Iterable[File] = (), **options: Any
    ) -> "IngestReport":
        """Take in a frame or files of one kind, or with no arguments what is new in inbox/.

        `options` are those of `flexbid ingest`, such as `home`, `timezone` and `dry_run`.
        """
        from storage.ingest import ingest, ingest_inbox

        has_data = not isinstance(data, tuple) or bool(data)
        if (kind is not None) != has_data or (kind is None and options.keys() - {"dry_run"}):
            raise InputError('Give the kind and the data, as in ingest("prices", frame), or neither for the inbox.')
        with self._open() as site:
            report = ingest_inbox(site, **options) if kind is None else ingest(site, kind, data, **options)
        LoggingRunner().info(*report.lines)
        return report

    def backfill(self, first: Day, last: Day, strategy: Names = None) -> pd.DataFrame:
        """Ingest, and replay these days as they would have run. Returns their rows of `evaluations`."""
        from flows.backtest.backfill import backfill

        with self._open() as site:
            names = strategy_names(site, ",".join(as_names(strategy)))
            backfill(LoggingRunner(), self.path, as_day(first), as_day(last), ",".join(names))
        days = self.table("evaluations", first=first, last=last, strategy=names, mode="backfill")
        if unsettled := ((as_day(last) - as_day(first)).days + 1) * len(names) - len(days):
            LOG.warning("Warning: %d rows are missing, for days whose readings or prices are not in.", unsettled)
        return days

    def forecast(self, first: Day, last: Day, *, all_models: bool = False) -> pd.DataFrame:
        """Ingest, and forecast each day from what was known at its gate closure. Returns their rows of `forecasts`."""
        from flows.backtest.backfill import forecast_only

        with self._open():
            forecast_only(LoggingRunner(), self.path, as_day(first), as_day(last), all_models)
        return self.table("forecasts", first=first, last=last, mode="backfill")

    def scores(self, first: Day, last: Day, *, mode: Mode | None = None) -> pd.DataFrame:
        """The stored forecasts against what was measured, with a row for each series and model."""
        from flows.day.scores import score_forecasts

        with self._open() as site:
            days = as_day(first), as_day(last)
            is_live = stored_mode(site, "forecasts", *days, as_mode(mode)) == "live"
            return score_forecasts(RunContext(self.path, "live" if is_live else "backfill"), *days)

    def table(
        self,
        name: str,
        day: Day | None = None,
        strategy: Names = None,
        *,
        first: Day | None = None,
        last: Day | None = None,
        mode: Mode | None = None,
    ) -> pd.DataFrame:
        """The current rows of a result or an input, as `flexbid export` has them: of one day, a range, or all."""
        from flows.report.frames import table_rows

        if day is not None and (first is not None or last is not None):
            raise InputError("Give day, or first and last, but not both.")
        with self._open() as site:
            days = as_range(first, last) if day is None else as_range(day, day)
            return table_rows(site, name, *days, as_names(strategy), as_mode(mode))

    def compare(
        self, first: Day | None = None, last: Day | None = None, strategy: Names = None, *, mode: Mode | None = None
    ) -> pd.DataFrame:
        """The report's comparison, with a row for each strategy, on the days that all of them settled."""
        from flows.report.frames import comparison_rows

        with self._open() as site:
            return comparison_rows(site, *as_range(first, last), as_names(strategy), as_mode(mode))

    def chart(
        self,
        name: Literal["savings", "parts", "reliability", "day"],
        first: Day | None = None,
        last: Day | None = None,
        strategy: Names = None,
        *,
        mode: Mode | None = None,
    ) -> "Figure":
        """One of the report's charts. "day" shows `first`, or else the last settled day."""
        from flows.report.frames import chart

        with self._open() as site:
            return chart(site, name, *as_range(first, last), as_names(strategy), as_mode(mode))

    def report(
        self,
        first: Day | None = None,
        last: Day | None = None,
        strategy: Names = None,
        *,
        mode: Mode | None = None,
        out: File | None = None,
    ) -> Path:
        """Write the HTML report, by default to report.html in the workspace, and return its path."""
        from flows.report.page import write_report

        with self._open():
            file = None if out is None else Path(out)
            return write_report(self.path, *as_range(first, last), as_names(strategy), as_mode(mode), file)[0]

    @contextmanager
    def _open(self) -> Iterator[stored.OpenedWorkspace]:
        try:
            with passing(self.path, self._passed):
                yield stored.open_workspace(self.path)
        except Exception as error:
            if is_input_error(error) and not isinstance(error, InputError):
                raise InputError(str(error)) from None
            raise
