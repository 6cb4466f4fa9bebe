"""Forecasts one day from what was known at its gate closure, and stores the result in the lake.

`forecast_day` does all of it. A live flow runs the same steps as separate tasks: `forecast_inputs`, then
`forecast_part` for each part in parallel, then `store_outlook`.

A forecast is stored twice: as rows of the table `forecasts` for people, and as the arrays of an outlook for the
strategies. The outlook holds a fingerprint of its inputs, so that a day whose inputs are unchanged is skipped.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import pandas as pd

from flows.inputs.history import known_history
from flows.migrations.format_1 import upgrade_outlook_arrays
from flows.runtime.context import RunContext
from flows.runtime.version import FORECASTS_VERSION
from forecasting import pipeline
from forecasting.arrays import Arrays
from forecasting.errors import ForecastError
from forecasting.history import History
from forecasting.meters import require_readings
from forecasting.models.series import REVISION
from forecasting.names import LOAD, PRICE, PV
from forecasting.outlook import FORMAT, ROW_WISE_ARRAYS, Outlook
from forecasting.pipeline import ALL_MODELS, ForecastOptions
from storage.calendar import day_starts
from storage.errors import InputError
from storage.known.filling import setpoints_stand_in
from storage.lake import Lake
from storage.settings import Settings
from storage.workspace import OpenedWorkspace

LESS_SETPOINTS = (
    "no device_energy is recorded behind some connection meters, so their load is the meter less the setpoints"
)
"""The note on a forecast whose past load was estimated from the setpoints."""


class NoForecastError(InputError, ForecastError):
    """The inputs allow no forecast of the day."""


@dataclass(frozen=True)
class ForecastOutcome:
    day: date
    skipped: bool
    """The stored forecast was made from the same inputs and settings, and was left as it is."""
    notes: list[str]
    """What the forecast had to do without."""
    fingerprint: str


@dataclass(frozen=True)
class ForecastInputs:
    """What the parts of one day's forecast share."""

    context: RunContext
    history: History
    options: ForecastOptions
    fingerprint: str
    current: ForecastOutcome | None
    """The stored forecast, if it was made from the same inputs and settings."""
    notes: list[str]


def forecast_day(context: RunContext, day: date, all_models: bool = False) -> ForecastOutcome:
    """Write the day's rows of `forecasts`, and store its outlook for the strategies."""
    inputs = forecast_inputs(context, day, all_models)
    return store_outlook(inputs, *_forecast_all_parts(inputs))


def forecast_as_of(context: RunContext, day: date, as_of: pd.Timestamp, reusable: Sequence[Outlook] = ()) -> Outlook:
    """Return the outlook of `day` from what was known at `as_of`, for a gate before the day-ahead one.

    Neither the outlook nor its table is stored. Fitted models are shared with the stored forecasts. If one of the
    `reusable` outlooks was made from the same inputs, that one is returned.
    """
    workspace = context.open_workspace()
    inputs = _read_inputs(context, workspace, day, as_of, all_models=False)
    for outlook in reusable:
        if outlook.fingerprint == inputs.fingerprint:
            return outlook
    inputs = replace(inputs, notes=_input_notes(workspace, inputs.history, as_of))
    return _join_parts(inputs, *_forecast_all_parts(inputs))


def forecast_inputs(context: RunContext, day: date, all_models: bool = False) -> ForecastInputs:
    """Read what was known at the day's cutoff, and check whether the stored forecast was made from the same."""
    workspace = context.open_workspace()
    cutoff = context.cutoff(day)
    inputs = _read_inputs(context, workspace, day, cutoff, all_models)
    current = _current_forecast(workspace.lake, inputs)
    if current is not None:
        return replace(inputs, current=current)
    return replace(inputs, notes=_input_notes(workspace, inputs.history, cutoff))


def forecast_part(inputs: ForecastInputs, name: str) -> Any:
    """Forecast "load", "pv", "price" or "devices", for `store_outlook`. The parts can run in parallel."""
    if inputs.current:
        return None
    models = _StoredModels(_lake(inputs.context))
    with _as_input_error():
        if name == "price":
            parallel_map = inputs.context.executor.map
            return pipeline.forecast_price(inputs.history, inputs.options, models, parallel_map=parallel_map)
        return getattr(pipeline, f"forecast_{name}")(inputs.history, inputs.options, models)


def store_outlook(inputs: ForecastInputs, load: Any, pv: Any, price: Any, devices: Any) -> ForecastOutcome:
    """Join the parts of a forecast, and store its table and its outlook."""
    if inputs.current:
        return inputs.current
    mode = inputs.context.mode
    day = inputs.history.day
    lake = _lake(inputs.context)
    outlook = _join_parts(inputs, load, pv, price, devices)

    # A live bid may rest on the outlook that is being replaced, so that one is kept under its fingerprint.
    if mode == "live" and (earlier := _read_outlook(lake, mode, day)):
        lake.write_arrays(_outlook_key(mode, day, str(earlier["fingerprint"])), earlier)
    # A stored outlook implies that its table is complete. So it is deleted first, and written last.
    lake.delete_arrays(_outlook_key(mode, day))
    lake.write("forecasts", outlook.table(), day=day, mode=mode)
    lake.write_arrays(_outlook_key(mode, day), outlook.to_arrays())
    return ForecastOutcome(day, skipped=False, notes=outlook.notes, fingerprint=inputs.fingerprint)


def load_outlook(context: RunContext, day: date, fingerprint: str = "") -> Outlook:
    """Return the outlook that was stored last, or the earlier one of a live day that has this fingerprint."""
    lake = _lake(context)
    stored = _read_outlook(lake, context.mode, day, fingerprint) or _read_outlook(lake, context.mode, day)
    if stored is None:
        command = f"flexbid run --day {day}" if context.mode == "live" else f"flexbid forecast {day} {day}"
        raise NoForecastError(f"There is no {context.mode} forecast for {day}. Make it with `{command}`.")
    return Outlook.from_arrays(upgrade_outlook_arrays(stored))


def _read_inputs(
    context: RunContext, workspace: OpenedWorkspace, day: date, as_of: pd.Timestamp, all_models: bool
) -> ForecastInputs:
    options = _forecast_options(workspace.settings, all_models)
    history, history_fingerprint = known_history(workspace, day, as_of, context.executor.distribute)
    with _as_input_error():
        require_readings(history)
    # Extra models leave the others as they are, so asking for them must not make bids stale.
    decisive = (FORECASTS_VERSION, REVISION, FORMAT, history_fingerprint, replace(options, extra={}))
    fingerprint = hashlib.sha256(repr(decisive).encode()).hexdigest()[:32]
    return ForecastInputs(context, history, options, fingerprint, current=None, notes=[])


def _current_forecast(lake: Lake, inputs: ForecastInputs) -> ForecastOutcome | None:
    """Return the stored forecast if it has the same fingerprint, its table, and every model that is asked for."""
    mode = inputs.context.mode
    day = inputs.history.day
    stored = _read_outlook(lake, mode, day)
    if stored is None or str(stored.get("fingerprint")) != inputs.fingerprint:
        return None
    if day not in lake.days("forecasts", mode):
        return None
    outlook = Outlook.from_arrays(upgrade_outlook_arrays(stored))
    for series in ALL_MODELS:
        if series not in outlook.forecasts:
            continue
        if any(model not in outlook.forecasts[series] for model in inputs.options.models(series)):
            return None
    return ForecastOutcome(day, skipped=True, notes=outlook.notes, fingerprint=inputs.fingerprint)


def _input_notes(workspace: OpenedWorkspace, history: History, as_of: pd.Timestamp) -> list[str]:
    """Return a note if some homes' load of the last complete week had to be estimated from their setpoints."""
    week = day_starts(workspace.settings.site, history.day - timedelta(8), 7)
    is_estimated = setpoints_stand_in(workspace, week, as_of, history.pv_kwp.index)
    return [LESS_SETPOINTS] if is_estimated else []


def _forecast_all_parts(inputs: ForecastInputs) -> tuple[Any, Any, Any, Any]:
    """Return the forecasts of load, PV, price and devices."""
    price = forecast_part(inputs, "price")  # It goes first, so that no model is stored if there are no prices.
    load = forecast_part(inputs, "load")
    pv = forecast_part(inputs, "pv")
    devices = forecast_part(inputs, "devices")
    return load, pv, price, devices


def _join_parts(inputs: ForecastInputs, load: Any, pv: Any, price: Any, devices: Any) -> Outlook:
    executor = inputs.context.executor
    # Readings that are few enough to be held in memory are not worth sending to a cluster.
    parallel_map = executor.map if isinstance(inputs.history.load_kwh, pd.DataFrame) else executor.distribute
    outlook = pipeline.join_forecasts(
        inputs.history, inputs.options, load, pv, price, devices, parallel_map=parallel_map
    )
    return replace(outlook, notes=outlook.notes + inputs.notes, fingerprint=inputs.fingerprint)


def _forecast_options(settings: Settings, all_models: bool) -> ForecastOptions:
    """Return the forecast's options. Besides the defaults, they ask for every model that a variant bids on."""
    forecast = settings.forecast
    of_variants = {pair for variant in settings.strategies.values() for pair in (variant.models or {}).items()}

    def is_wanted(series: str, model: str) -> bool:
        return all_models or model in forecast.extra_models or (series, model) in of_variants

    extra = {
        series: tuple(model for model in models if is_wanted(series, model)) for series, models in ALL_MODELS.items()
    }
    return ForecastOptions(
        defaults={LOAD: forecast.load_model, PV: forecast.pv_model, PRICE: forecast.price_model},
        extra=extra,
        look_ahead_hours=forecast.look_ahead_hours,
        scenarios=forecast.scenarios,
        prefer_own=forecast.prefer_own,
    )


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except ForecastError as error:
        raise NoForecastError(str(error)) from None


def _lake(context: RunContext) -> Lake:
    return Lake(context.root / "lake")


def _read_outlook(lake: Lake, mode: str, day: date, fingerprint: str = "") -> Arrays | None:
    return lake.read_arrays(_outlook_key(mode, day, fingerprint), by_rows=ROW_WISE_ARRAYS)


def _outlook_key(mode: str, day: date, fingerprint: str = "") -> tuple[str, ...]:
    name = f"{day}-{fingerprint}" if fingerprint else day.isoformat()
    return "outlooks", mode, name


@dataclass(frozen=True)
class _StoredModels:
    """The lake as the store of fitted models. Those of another version of the forecasting code are not seen."""

    lake: Lake

    def get(self, key: str) -> Arrays | None:
        return self.lake.read_arrays(("models", FORECASTS_VERSION, key))

    def __setitem__(self, key: str, arrays: Arrays) -> None:
        self.lake.write_arrays(("models", FORECASTS_VERSION, key), arrays)
