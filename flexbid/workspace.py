"""`flexbid.Workspace`: the commands as methods. Each imports what it needs, since some libraries load slowly."""

import base64
import html
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd

from flexbid._calls import Day, LoggingRunner, Mode, Names, as_day, as_mode, as_names, as_range
from flexbid._creation import created, workspace_files
from flows.day.parameters import stored_mode, strategy_names
from flows.runtime.context import RunContext
from flows.runtime.errors import is_input_error
from optimization.strategies.interface import Strategy
from optimization.strategies.scheduled import BidDay
from storage.device_kinds import DeviceKind
from storage.errors import InputError
from storage.known import Known
from storage.lake.damage import take_damage_notices
from storage.plugins import Plugins
from storage.workspace import OpenedWorkspace, open_workspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from storage.ingest import IngestReport

File = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Sizing:
    """What `Workspace.size_battery` returns. A notebook displays both the table and the chart."""

    table: pd.DataFrame
    chart: "Figure"
    caveats: list[str]

    def __repr__(self) -> str:
        return "\n".join([self.table.round(1).to_string(), *self.caveats])

    def _repr_html_(self) -> str:
        png = base64.b64encode(self.chart._repr_png_()).decode()  # type: ignore[attr-defined]
        image = f'<img alt="Value, cycles and payback by size" src="data:image/png;base64,{png}">'
        return f"{self.table.round(1).to_html(na_rep='')}{image}<p>{html.escape(' '.join(self.caveats))}</p>"


class Workspace:
    """A folder with a flexbid.toml. Each call reads its settings and portfolio anew.

    `strategies` by name, `forecasters` by series and kinds of `devices` are your own code. They apply to this object's
    calls only, and with any of them all work stays in this process. `variants` by name are dictionaries with the keys
    of a table `[strategies.NAME]`, and are also this object's alone. An error in the input or the call raises
    `InputError`.
    """

    def __init__(
        self,
        path: File,
        *,
        strategies: Mapping[str, Strategy | Callable[[BidDay], pd.DataFrame]] | None = None,
        forecasters: Mapping[str, Callable[[Known, pd.DatetimeIndex], pd.Series | pd.DataFrame]] | None = None,
        devices: Iterable[DeviceKind] = (),
        variants: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        self.path = Path(path).expanduser().resolve()
        self._plugins = Plugins(
            dict(strategies or {}), dict(forecasters or {}), tuple(devices), variants=deepcopy(dict(variants or {}))
        )
        with self._open() as workspace:
            # Called for its check only: a strategy that cannot be resolved fails here, and not in a later call.
            strategy_names(workspace, ",".join([*self._plugins.strategies, *self._plugins.variants]))

    @classmethod
    def create(
        cls,
        path: File,
        *,
        settings: Mapping[str, Any],
        portfolio: Mapping[str, pd.DataFrame],
        inputs: Mapping[str, pd.DataFrame | File] | None = None,
        **options: Any,
    ) -> Self:
        """Make a workspace in a new folder, and open it with the `options` of `Workspace`.

        `settings` has the tables of flexbid.toml. `portfolio` has a frame for each of its files, such as "homes" and
        "batteries", and `inputs` one for each kind to ingest, such as "meters". After an error, nothing is left.
        """
        root = Path(path).expanduser().resolve()
        options["devices"] = tuple(options.get("devices", ()))
        with created(root, workspace_files(settings, portfolio, options["devices"])):
            site = cls(root, **options)
            for kind, data in (inputs or {}).items():
                site.ingest(kind, data)
        return site

    def __repr__(self) -> str:
        return f"flexbid.Workspace({str(self.path)!r})"

    def ingest(
        self, kind: str | None = None, data: pd.DataFrame | pd.Series | File | Iterable[File] = (), **options: Any
    ) -> "IngestReport":
        """Ingest a frame or files of one kind, or with no arguments what is new in inbox/.

        `options` are those of `flexbid ingest`, such as `home`, `timezone` and `dry_run`.
        """
        from storage.ingest import ingest, ingest_inbox

        # The default is the empty tuple. A frame has no truth value, so the type is tested first.
        has_data = not isinstance(data, tuple) or bool(data)
        is_inbox_call = kind is None and not has_data and options.keys() <= {"dry_run"}
        is_data_call = kind is not None and has_data
        if not is_inbox_call and not is_data_call:
            raise InputError('Give the kind and the data, as in ingest("prices", frame), or neither for the inbox.')
        with self._open() as workspace:
            report = ingest_inbox(workspace, **options) if kind is None else ingest(workspace, kind, data, **options)
        LoggingRunner().notify(*report.notices)
        return report

    def backfill(self, first: Day, last: Day, strategy: Names = None, *, baselines: bool = False) -> pd.DataFrame:
        """Ingest, and replay these days as they would have run. Returns their rows of `evaluations`.

        `baselines` adds idle, self-consumption and hindsight, which `compare` needs to state the saving and its share.
        """
        from flows.backtest.backfill import backfill, with_baselines

        with self._open() as workspace:
            names = strategy_names(workspace, ",".join(as_names(strategy)))
            if baselines:
                names = with_baselines(names)
            first_day = as_day(first)
            last_day = as_day(last)
            backfill(LoggingRunner(), self.path, first_day, last_day, ",".join(names), plugins=self._plugins)
        days = self.table("evaluations", first=first, last=last, strategy=names, mode="backfill")
        missing = ((last_day - first_day).days + 1) * len(names) - len(days)
        if missing:
            LoggingRunner().warn(f"{missing} rows are missing, for days whose readings or prices are not in.")
        return days

    def size_battery(
        self,
        first: Day,
        last: Day,
        capacities_kwh: Iterable[float] | None = None,
        *,
        strategy: str | None = None,
        installation_eur: float = 0.0,
    ) -> Sizing:
        """Replay these days with each capacity, and return the sizes' savings, cycles and paybacks.

        By default the capacities are half, once and twice the listed one. The sizes' results are not kept in the lake.
        """
        from flows.backtest.sizing import size_battery
        from flows.report.frames import notebook_figure
        from flows.report.sizes import sizes_chart

        with self._open():
            result = size_battery(
                LoggingRunner(),
                self.path,
                as_day(first),
                as_day(last),
                capacities_kwh,
                strategy=",".join(as_names(strategy)),
                installation_eur=installation_eur,
                plugins=self._plugins,
            )
        return Sizing(result.table, notebook_figure(sizes_chart, result.table, result.title), result.caveats)

    def forecast(self, first: Day, last: Day, *, all_models: bool = False) -> pd.DataFrame:
        """Ingest, and forecast each day from what was known at its gate closure. Returns their rows of `forecasts`."""
        from flows.backtest.backfill import forecast_only

        with self._open():
            forecast_only(LoggingRunner(), self.path, as_day(first), as_day(last), all_models, plugins=self._plugins)
        return self.table("forecasts", first=first, last=last, mode="backfill")

    def scores(self, first: Day, last: Day, *, mode: Mode | None = None) -> pd.DataFrame:
        """Score the stored forecasts against what was measured, with a row for each series and model."""
        from flows.day.scores import score_forecasts

        with self._open() as workspace:
            first_day = as_day(first)
            last_day = as_day(last)
            is_live = stored_mode(workspace, "forecasts", first_day, last_day, as_mode(mode)) == "live"
            return score_forecasts(RunContext.of(workspace, "live" if is_live else "backfill"), first_day, last_day)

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
        """Return the current rows of a result or an input, as `flexbid export` does: of one day, a range, or all."""
        from flows.report.frames import table_rows

        if day is not None and (first is not None or last is not None):
            raise InputError("Give day, or first and last, but not both.")
        with self._open() as workspace:
            first_day, last_day = as_range(first, last) if day is None else as_range(day, day)
            return table_rows(workspace, name, first_day, last_day, as_names(strategy), as_mode(mode))

    def compare(
        self, first: Day | None = None, last: Day | None = None, strategy: Names = None, *, mode: Mode | None = None
    ) -> pd.DataFrame:
        """Return the report's comparison, with a row for each strategy, on the days that all of them settled.

        A strategy that is `stale` gives no saving, and a warning names the command that renews it.
        """
        from flows.report.frames import comparison_rows

        with self._open() as workspace:
            rows, warnings = comparison_rows(workspace, *as_range(first, last), as_names(strategy), as_mode(mode))
        for warning in warnings:
            LoggingRunner().warn(warning)
        return rows

    def chart(
        self,
        name: Literal["savings", "parts", "reliability", "day"],
        first: Day | None = None,
        last: Day | None = None,
        strategy: Names = None,
        *,
        mode: Mode | None = None,
    ) -> "Figure":
        """Draw one of the report's charts. "day" shows `first`, or else the last settled day."""
        from flows.report.frames import chart

        with self._open() as workspace:
            return chart(workspace, name, *as_range(first, last), as_names(strategy), as_mode(mode))

    def report(
        self,
        first: Day | None = None,
        last: Day | None = None,
        strategy: Names = None,
        *,
        mode: Mode | None = None,
        out: File | None = None,
        homes: str | Iterable[str] = (),
    ) -> Path:
        """Write the HTML report, by default to report.html in the workspace, and return its path.

        `homes` are those whose single days the page holds, or "all". By default it holds as many as fit.
        """
        from flows.day.parameters import split_names
        from flows.report.page import write_report

        with self._open():
            file = None if out is None else Path(out)
            home_ids = split_names(homes) if isinstance(homes, str) else list(dict.fromkeys(map(str, homes)))
            report = write_report(
                self.path,
                *as_range(first, last),
                as_names(strategy),
                as_mode(mode),
                out=file,
                plugins=self._plugins,
                homes=home_ids,
            )
        for warning in report.warnings:
            LoggingRunner().warn(warning)
        return report.page

    def statements(
        self,
        month: str,
        *,
        mode: Mode | None = None,
        strategy: str | None = None,
        out: File | None = None,
        close: bool = False,
    ) -> pd.DataFrame:
        """Write the statements of a month such as "2026-03", and return the rows of statements.csv.

        With `close` the month is fixed for good, and later changes become corrections in the next.
        """
        from flows.billing.months import Month
        from flows.report.customers import billing_table, write_statements

        with self._open() as workspace:
            folder = None if out is None else Path(out)
            name = ",".join(as_names(strategy)) or None
            statements, _ = write_statements(workspace, Month.parse(month), as_mode(mode), name, folder, close)
        LoggingRunner().notify(*statements.notices)
        return billing_table(statements)

    def reconcile(
        self, first: Day, last: Day, *, mode: Mode | None = None, strategy: str | None = None
    ) -> pd.DataFrame:
        """Return, for each interval, how the balance responsible party's invoices differ from the settlement."""
        from flows.report.invoices import invoice_differences

        with self._open() as workspace:
            name = ",".join(as_names(strategy)) or None
            rows, notices = invoice_differences(workspace, as_day(first), as_day(last), as_mode(mode), name)
        LoggingRunner().notify(*notices)
        return rows

    @contextmanager
    def _open(self) -> Iterator[OpenedWorkspace]:
        """Open the workspace with this object's plugins, and raise the block's input errors as `InputError`."""
        try:
            yield open_workspace(self.path, self._plugins)
        except Exception as error:
            if is_input_error(error) and not isinstance(error, InputError):
                raise InputError(str(error)) from None
            raise
        finally:
            LoggingRunner().notify(*take_damage_notices(self.path))
