"""The forecasts that a day's decisions are made on: the one from its gate, and that one updated with later inputs."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from flows.day.actuals import day_view
from flows.day.metered import meter_columns
from flows.day.terms import restrictions
from flows.day.trading_day import TradingDay
from flows.runtime.context import RunContext
from forecasting.names import LOAD
from forecasting.scenarios.types import Scenarios
from forecasting.scenarios.update import from_step, update_scenarios, with_known_sessions
from optimization.fleet import Fleet
from optimization.strategies.after_auction import with_true_prices
from optimization.strategies.interface import Narrowing, ScenarioSource
from storage.device_kinds import IN_LOAD
from storage.known import as_measured, known_at

# The update learns how PV responds to the weather from this span before the day.
WEATHER_HISTORY = pd.Timedelta(days=15)
# How far beyond the delivery day the inputs of a plan may reach.
LOOK_AHEAD = pd.Timedelta(days=1)


@dataclass(frozen=True)
class GateForecast:
    """The forecast that was made for a gate, and the time up to which it saw the inputs."""

    outlook: ScenarioSource
    as_of: pd.Timestamp


@dataclass(frozen=True)
class StoredForecast:
    """A forecast in the lake that is read only when it is used. A bid from history alone has none to read."""

    context: RunContext
    day: date
    fingerprint: str

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        return self._load().scenarios(kind, count, models)

    def narrowing(self) -> Narrowing:
        """Return a function that restricts this forecast to one shard's homes."""
        from optimization.strategies.shards.forecasts import narrowing

        return narrowing(self._load())

    def _load(self) -> ScenarioSource:
        # Imported here because the forecasters are slow to import, and `dispatch` needs none.
        from flows.inputs.forecast import load_outlook

        return load_outlook(self.context, self.day, self.fingerprint)


@dataclass(frozen=True)
class UpdatedForecast:
    """The gate's forecast from a step of a cleared day on, corrected with the inputs that are known at `now`."""

    original: GateForecast
    trading_day: TradingDay
    step: int
    now: pd.Timestamp
    for_delivery: bool
    """In delivery, a reading counts once its interval has ended. For a bid, it counts once it is available."""

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        workspace = self.trading_day.workspace
        scenarios = self.original.outlook.scenarios(kind, count, models)
        first = scenarios.starts[0]
        end = scenarios.starts[-1] + pd.Timedelta(hours=self.trading_day.terms.step_hours)
        known_now = known_at(workspace, self.now, min(first, self.now), end)
        known_at_gate = known_at(workspace, self.original.as_of, first - WEATHER_HISTORY, end)

        scenarios = update_scenarios(
            scenarios, self._readings_so_far(), known_now.newest_weather, known_at_gate.weather
        )
        scenarios = replace(scenarios, notices=restrictions(known_now))
        if self.trading_day.fleet.devices.visits.any():  # Some devices, such as EVs, have charging sessions.
            scenarios = with_known_sessions(scenarios, known_now.sessions, self.now)

        # The day's own prices are known. Those of the look-ahead are too, once the next auction has cleared.
        scenarios = with_true_prices(scenarios, self.trading_day.commitment)
        published = known_now.prices.reindex(scenarios.starts).to_numpy()
        prices = np.where(np.isnan(published), scenarios.price_eur_per_mwh, published)
        return from_step(replace(scenarios, price_eur_per_mwh=prices), self.step)

    def narrowing(self) -> Narrowing:
        """Return a function that restricts this forecast to one shard's homes."""
        # Imported here because it brings in the forecasters, which are slow to import.
        from optimization.strategies.shards.forecasts import narrowing

        restrict_original = narrowing(self.original.outlook)

        def restrict(fleet: Fleet) -> UpdatedForecast:
            # A shard may be sent to another machine, so the plans and the other homes stay behind.
            whole = self.trading_day.workspace
            workspace = replace(whole, portfolio=whole.portfolio.only(fleet.homes.ids))
            trading_day = replace(self.trading_day, workspace=workspace, fleet=fleet, stages=())
            original = replace(self.original, outlook=restrict_original(fleet))
            return replace(self, original=original, trading_day=trading_day)

        return restrict

    def _readings_so_far(self) -> dict[str, pd.DataFrame]:
        """Return each meter column's readings of the steps that are over, as [step, home]."""
        if self.step == 0:
            return {}
        workspace = self.trading_day.workspace
        if self.for_delivery:
            workspace = as_measured(workspace)
        known = day_view(workspace, self.trading_day.terms, self.now)
        devices = self.trading_day.fleet.devices
        columns = meter_columns(self.trading_day.fleet)
        metered = {column: getattr(known, column).iloc[: self.step] for column in columns}

        # A draw is a device's own demand, such as hot water. Where it has no reading, the load reading includes it,
        # and so cannot be compared with the load forecast. Such readings are masked.
        for column in metered.keys() & IN_LOAD:
            homes_with_draw = self.trading_day.fleet.homes.ids[devices.home[devices.draw == column]]
            has_draw = metered[LOAD].columns.isin(homes_with_draw)
            metered[LOAD] = metered[LOAD].mask(metered[column].isna() & has_draw)
        return metered
