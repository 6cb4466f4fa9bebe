"""Forecast one day from what was known at its gate closure, and keep the result."""

import hashlib
from dataclasses import dataclass, replace
from datetime import date
from importlib.metadata import version

from flows.books.history import known_history
from flows.books.run import Run
from forecasting.arrays import Arrays
from forecasting.errors import ForecastError
from forecasting.models.series import REVISION
from forecasting.names import LOAD, PRICE, PV
from forecasting.outlook import FORMAT, Outlook
from forecasting.pipeline import ALL_MODELS, Options, make_outlook
from storage.errors import InputError
from storage.lake import Lake
from storage.settings import Settings
from storage.workspace import open_workspace


@dataclass(frozen=True)
class ForecastOutcome:
    day: date
    skipped: bool
    """The stored forecast was made from the same inputs and settings."""
    notes: list[str]
    fingerprint: str


class NoForecastError(InputError, ForecastError):
    """The inputs allow no forecast of the day."""


def forecast_day(run: Run, day: date, all_models: bool = False) -> ForecastOutcome:
    """Write the day's rows of `forecasts`, and store its outlook for the strategies."""
    workspace = open_workspace(run.workspace)
    lake, options = workspace.lake, _options(workspace.settings, all_models)
    history, inputs = known_history(workspace, day, run.cutoff(day))
    # Further models leave the others as they are, so asking for them must not make bids stale.
    decisive = (version("flexbid"), REVISION, FORMAT, inputs, replace(options, extra={}))
    fingerprint = hashlib.sha256(repr(decisive).encode()).hexdigest()[:32]

    stored = lake.read_arrays(_outlook_name(run, day))
    if stored is not None and str(stored.get("fingerprint")) == fingerprint and day in lake.days("forecasts", run.mode):
        outlook = Outlook.from_arrays(stored)
        series = [name for name in ALL_MODELS if name in outlook.forecasts]
        if all(model in outlook.forecasts[name] for name in series for model in options.models(name)):
            return ForecastOutcome(day, True, outlook.notes, fingerprint)

    models = _StoredModels(lake)
    try:
        outlook = replace(make_outlook(history, options, models), fingerprint=fingerprint)
    except ForecastError as error:
        raise NoForecastError(str(error)) from None
    # The outlook vouches for the table, so it goes first and comes last.
    lake.delete_arrays(_outlook_name(run, day))
    lake.write("forecasts", outlook.table(), day=day, mode=run.mode)
    lake.write_arrays(_outlook_name(run, day), outlook.to_arrays())
    return ForecastOutcome(day, False, outlook.notes, fingerprint)


def load_outlook(run: Run, day: date) -> Outlook:
    """The outlook that `forecast_day` stored."""
    stored = open_workspace(run.workspace).lake.read_arrays(_outlook_name(run, day))
    if stored is None:
        command = f"flexbid run --day {day}" if run.mode == "live" else f"flexbid forecast {day} {day}"
        raise NoForecastError(f"There is no {run.mode} forecast for {day}. Make it with `{command}`.")
    return Outlook.from_arrays(stored)


def _outlook_name(run: Run, day: date) -> tuple[str, ...]:
    return "outlooks", run.mode, day.isoformat()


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
        return self.lake.read_arrays(("models", key))

    def __setitem__(self, key: str, arrays: Arrays) -> None:
        self.lake.write_arrays(("models", key), arrays)
