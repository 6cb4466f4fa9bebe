"""A day's forecast, corrected by all that has become known since its gate closure."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from flows.books.actuals import view
from flows.books.settlement import Cleared
from flows.books.terms import notices
from forecasting.names import LOAD, PV
from forecasting.scenarios.later import since, with_sessions
from forecasting.scenarios.types import Scenarios
from forecasting.scenarios.update import updated
from optimization.fleet import Fleet, State
from optimization.strategies.after_auction import with_true_prices
from optimization.strategies.interface import Narrowing, Outlook, Plan
from storage.device_kinds import IN_LOAD
from storage.known import as_measured, known_at

WEATHER_BEFORE = pd.Timedelta(days=15)
LOOK_AHEAD = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Forecast:
    """What the day-ahead bid was made on."""

    outlook: Outlook
    as_of: pd.Timestamp


@dataclass(frozen=True)
class News:
    """An outlook from a step of the day on, that sees nothing later than `now`."""

    earlier: Forecast
    cleared: Cleared
    step: int
    now: pd.Timestamp
    for_delivery: bool
    """Then a reading counts once its interval has ended. For a bid it counts once it is available."""

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        made, workspace, now = self.earlier.outlook.scenarios(kind, count, models), self.cleared.workspace, self.now
        first, end = made.starts[0], made.starts[-1] + pd.Timedelta(hours=self.cleared.terms.step_hours)
        known = known_at(workspace, now, min(first, now), end)
        then = known_at(workspace, self.earlier.as_of, first - WEATHER_BEFORE, end)
        made = replace(updated(made, self._readings(), known.newest_weather, then.weather), notices=notices(known))
        if self.cleared.fleet.devices.visits.any():
            made = with_sessions(made, known.sessions, now)
        made, published = with_true_prices(made, self.cleared.commitment), known.prices.reindex(made.starts).to_numpy()
        price = np.where(np.isnan(published), made.price_eur_per_mwh, published)
        return since(replace(made, price_eur_per_mwh=price), self.step)

    def narrowing(self) -> Narrowing:
        """A shard takes along nothing that has a row for every device."""
        from optimization.strategies.shards.forecasts import narrowing  # It brings in the forecasters.

        narrowed, no_plan = narrowing(self.earlier.outlook), Plan(np.zeros((0, 0)), np.zeros((0, 0)))

        def of(fleet: Fleet) -> News:
            cleared = replace(self.cleared, fleet=fleet, plan=no_plan, planned_start=State.initial(fleet), later=())
            return replace(self, earlier=replace(self.earlier, outlook=narrowed(fleet)), cleared=cleared)

        return of

    def _readings(self) -> dict[str, pd.DataFrame]:
        """Where a draw within the load has no reading of its own, the load is of no use."""
        if not self.step:
            return {}
        workspace, devices, homes = self.cleared.workspace, self.cleared.fleet.devices, self.cleared.fleet.homes.ids
        meters = view(as_measured(workspace) if self.for_delivery else workspace, self.cleared.terms, self.now)
        names = (LOAD, PV, *sorted({*devices.draw} - {""}))
        read = {name: getattr(meters, name).iloc[: self.step] for name in names}
        for name in read.keys() & IN_LOAD:
            served = read[LOAD].columns.isin(homes[devices.home[devices.draw == name]])
            read[LOAD] = read[LOAD].mask(read[name].isna() & served)
        return read
