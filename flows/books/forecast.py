"""Forecast one day from what was known at its gate closure, and keep the result."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

from flows.books.history import known_history
from flows.runtime.context import RunContext
from flows.runtime.version import FORECASTS_VERSION
from forecasting import pipeline
from forecasting.arrays import Arrays
from forecasting.errors import ForecastError
from forecasting.history import History
from forecasting.homes.meters import require_readings
from forecasting.models.series import REVISION
from forecasting.names import LOAD, PRICE, PV
from forecasting.outlook import BY_ROWS, FORMAT, Outlook
from forecasting.pipeline import ALL_MODELS, Options
from storage.calendar import day_starts
from storage.errors import InputError
from storage.known.connection import setpoints_stand_in
from storage.lake import Lake
from storage.settings import Settings
from storage.workspace import open_workspace

LESS_SETPOINTS = (
    "no device_energy is recorded behind some connection meters, so their load is the meter less the setpoints"
)


@dataclass(frozen=True)
class ForecastOutcome:
    day: date
    skipped: bool
    """The stored forecast was made from the same inputs and settings."""
    notes: list[str]
    fingerprint: str


class NoForecastError(InputError, ForecastError):
    """The inputs allow no forecast of the day."""


@dataclass(frozen=True)
class ForecastInputs:
    """What the parts of one day's forecast share."""

    run: RunContext
    history: History
    options: Options
    fingerprint: str
    current: ForecastOutcome | None
    """The stored forecast, if it was made from the same inputs and settings."""
    notes: list[str]


def forecast_day(run: RunContext, day: date, all_models: bool = False) -> ForecastOutcome:
    """Write the day's rows of `forecasts`, and store its outlook for the strategies."""
    inputs = forecast_inputs(run, day, all_models)
    price = forecast_part(inputs, "price")  # first: if there are no prices, nothing has been stored yet
    load, pv, devices = (forecast_part(inputs, name) for name in ("load", "pv", "devices"))
    return store_outlook(inputs, load, pv, price, devices)


def forecast_inputs(run: RunContext, day: date, all_models: bool = False) -> ForecastInputs:
    workspace = open_workspace(run.workspace)
    lake, options = workspace.lake, _options(workspace.settings, all_models)
    history, inputs = known_history(workspace, day, run.cutoff(day))
    with _refusing():
        require_readings(history)
    # Further models leave the others as they are, so asking for them must not make bids stale.
    decisive = (FORECASTS_VERSION, REVISION, FORMAT, inputs, replace(options, extra={}))
    fingerprint = hashlib.sha256(repr(decisive).encode()).hexdigest()[:32]

    stored, current = _read(lake, run, day), None
    if stored is not None and str(stored.get("fingerprint")) == fingerprint and day in lake.days("forecasts", run.mode):
        outlook = Outlook.from_arrays(stored)
        series = [name for name in ALL_MODELS if name in outlook.forecasts]
        if all(model in outlook.forecasts[name] for name in series for model in options.models(name)):
            current = ForecastOutcome(day, True, outlook.notes, fingerprint)
    week = day_starts(workspace.settings.site, day - timedelta(8), 7)
    is_estimated = current is None and setpoints_stand_in(workspace, week, run.cutoff(day), history.pv_kwp.index)
    return ForecastInputs(run, history, options, fingerprint, current, [LESS_SETPOINTS] * is_estimated)


def forecast_part(inputs: ForecastInputs, name: str) -> Any:
    """The forecast of "load", "pv", "price" or "devices", for `store_outlook`. They can run side by side."""
    if inputs.current:
        return None
    models = _StoredModels(open_workspace(inputs.run.workspace).lake)
    with _refusing():
        return getattr(pipeline, f"forecast_{name}")(inputs.history, inputs.options, models)


def store_outlook(inputs: ForecastInputs, load: Any, pv: Any, price: Any, devices: Any) -> ForecastOutcome:
    if inputs.current:
        return inputs.current
    run, day, lake = inputs.run, inputs.history.day, open_workspace(inputs.run.workspace).lake
    outlook = pipeline.join_forecasts(inputs.history, inputs.options, load, pv, price, devices)
    outlook = replace(outlook, notes=outlook.notes + inputs.notes)
    if run.mode == "live" and (earlier := _read(lake, run, day)):  # A bid may rest on it.
        lake.write_arrays(_outlook_name(run, day, str(earlier["fingerprint"])), earlier)
    # The outlook vouches for the table, so it goes first and comes last.
    lake.delete_arrays(_outlook_name(run, day))
    lake.write("forecasts", outlook.table(), day=day, mode=run.mode)
    lake.write_arrays(_outlook_name(run, day), replace(outlook, fingerprint=inputs.fingerprint).to_arrays())
    return ForecastOutcome(day, False, outlook.notes, inputs.fingerprint)


def load_outlook(run: RunContext, day: date, fingerprint: str = "") -> Outlook:
    """The outlook that `forecast_day` stored last, or the earlier one of a live day that has this fingerprint."""
    lake = Lake(run.workspace / "lake")
    stored = _read(lake, run, day, fingerprint) or _read(lake, run, day)
    if stored is None:
        command = f"flexbid run --day {day}" if run.mode == "live" else f"flexbid forecast {day} {day}"
        raise NoForecastError(f"There is no {run.mode} forecast for {day}. Make it with `{command}`.")
    return Outlook.from_arrays(stored)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except ForecastError as error:
        raise NoForecastError(str(error)) from None


def _read(lake: Lake, run: RunContext, day: date, fingerprint: str = "") -> Arrays | None:
    return lake.read_arrays(_outlook_name(run, day, fingerprint), by_rows=BY_ROWS)


def _outlook_name(run: RunContext, day: date, fingerprint: str = "") -> tuple[str, ...]:
    return "outlooks", run.mode, f"{day}-{fingerprint}" if fingerprint else day.isoformat()


def _options(settings: Settings, all_models: bool) -> Options:
    forecast = settings.forecast
    named = {pair for variant in settings.strategies.values() for pair in (variant.models or {}).items()}
    extra = {
        series: tuple(name for name in names if all_models or name in forecast.extra_models or (series, name) in named)
        for series, names in ALL_MODELS.items()
    }
    return Options(
        defaults={LOAD: forecast.load_model, PV: forecast.pv_model, PRICE: forecast.price_model},
        extra=extra,
        look_ahead_hours=forecast.look_ahead_hours,
        scenarios=forecast.scenarios,
        prefer_own=forecast.prefer_own,
    )


@dataclass(frozen=True)
class _StoredModels:
    lake: Lake

    def get(self, key: str) -> Arrays | None:
        return self.lake.read_arrays(("models", FORECASTS_VERSION, key))

    def __setitem__(self, key: str, arrays: Arrays) -> None:
        self.lake.write_arrays(("models", FORECASTS_VERSION, key), arrays)
