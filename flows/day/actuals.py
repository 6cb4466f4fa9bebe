"""Reads what really happened on a day. Only delivery, settlement and the `hindsight` strategy may look at it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from flows.day.metered import estimate_unmetered_draws, kwh_by_home, read_metered
from flows.day.reserves import ReserveActuals, read_activation
from flows.day.terms import restrictions
from forecasting.arrays import ParallelMap
from forecasting.names import LOAD, PV
from forecasting.scenarios.types import Draws, Scenarios
from optimization.arrays import Floats
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.settlement import SettlementPrices
from storage import calendar
from storage.device_kinds import DRAWS
from storage.known import Known, known_at, readings
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

# The energy left in batteries and tanks is valued at the mean day-ahead price of this span: see `stock_price`.
STOCK_PRICE_HISTORY = pd.Timedelta(hours=28 * 24)
# How far past a day to look for readings which show that the meters have skipped it.
LATER_READINGS_SPAN = pd.Timedelta(days=31)


@dataclass(frozen=True)
class Actuals:
    """The readings and prices that a day is delivered and settled on. Large arrays by step may be on disk."""

    realized: Scenarios
    """Load, PV, draws and charging sessions, as one scenario."""
    prices: SettlementPrices
    filled_readings: int
    """How many readings were missing, and were filled from 24 hours earlier."""
    recorded_kwh: Floats | None = None
    """[device, step]: the energy that was measured, and NaN where it is left to the simulator."""
    notices: tuple[Notice, ...] = ()
    """What was estimated and not measured."""
    flow_kwh: Floats | None = None
    """[home, step]: what a meter at the connection read, and NaN where the flow follows from load, PV and devices."""
    delivered_kwh: Floats | None = None
    """[device, step]: the stored deliveries of a day that is only priced again."""
    curtailed_kwh: Floats | None = None
    """[home, step]: the PV that such a day curtailed. It goes with `flow_kwh`."""
    reconstructed_homes: int = 0
    """How many homes' load rests on an estimate of what their battery did under its own rule."""
    reserves: ReserveActuals | None = field(default=None, metadata={"optional": True})
    """None if the terms have no reserves."""


@dataclass(frozen=True)
class MissingInputs:
    """Why a day cannot be settled yet."""

    reason: str


def read_actuals(
    workspace: OpenedWorkspace,
    fleet: Fleet,
    terms: Terms,
    as_of: pd.Timestamp | None,
    stock_price_eur_per_mwh: float,
    parallel_map: ParallelMap = map,
) -> Actuals | MissingInputs:
    """Read a day's readings and prices as they are known at `as_of`. None stands for all that the lake holds."""
    known = day_view(workspace, terms, as_of)
    day_ahead = day_ahead_prices(terms, known)
    if day_ahead is None:
        return MissingInputs("the auction's prices are not all in")
    metered = read_metered(workspace, fleet, terms.starts, as_of, parallel_map)
    if not metered.arrived and not _has_later_readings(workspace, terms, as_of):
        return MissingInputs("the meter readings are not in")

    estimates = tuple(_unmetered_draw_notice(column, homes) for column, homes in metered.estimated_homes.items())
    realized = realized_scenario(fleet, terms, metered.kwh, known)
    # `gain_per_k` is how a device's efficiency or COP changes with the outdoor temperature.
    if fleet.devices.gain_per_k.any() and np.isnan(realized.temperature_c).all():
        text = "The day has no temperature, so devices whose gain depends on it worked as at 7 °C."
        estimates += (Notice.info("no_temperature", text),)

    if metered.reconstructed_homes:
        text = (
            f"The load of homes whose running battery has no record ({metered.reconstructed_homes}) is an estimate, "
            "reconstructed from their meters."
        )
        estimates += (Notice.info("reconstructed_load", text),)

    short = known.imbalance.short_price_eur_per_mwh.to_numpy(float)
    long = known.imbalance.long_price_eur_per_mwh.to_numpy(float)
    prices = SettlementPrices(day_ahead, short, long, stock_price_eur_per_mwh)
    return Actuals(
        realized=realized,
        prices=prices,
        filled_readings=metered.filled,
        notices=estimates,
        reconstructed_homes=metered.reconstructed_homes,
        reserves=read_activation(known, terms) if terms.reserves else None,
    )


def day_view(workspace: OpenedWorkspace, terms: Terms, as_of: pd.Timestamp | None, extra_steps: int = 0) -> Known:
    """Return the inputs of the day's steps, and of `extra_steps` after them, as they are known at `as_of`."""
    span = pd.Timedelta(hours=terms.step_hours * (len(terms.starts) + extra_steps))
    return known_at(workspace, as_of, terms.starts[0], terms.starts[0] + span)


def day_ahead_prices(terms: Terms, known: Known) -> Floats | None:
    """Return the day-ahead prices in EUR/MWh, or None until all are in. A fixed tariff needs none, and takes zeros."""
    prices: Floats = known.prices.to_numpy(float)
    if not terms.trade.needs_market_prices:
        return np.nan_to_num(prices)
    return None if np.isnan(prices).any() else prices


def stock_price(workspace: OpenedWorkspace, terms: Terms, as_of: pd.Timestamp | None) -> float:
    """Return the price, in EUR/MWh, at which a run that begins on this day values the energy left in stores.

    It is the mean day-ahead price of the four weeks before. Failing that it is a tariff's base rate, or the mean price
    of the day itself.
    """
    start = terms.starts[0]
    past = known_at(workspace, as_of, start - STOCK_PRICE_HISTORY, start).prices.ffill()
    if past.notna().any():
        return float(past.mean())
    if terms.trade.fallback_price_eur_per_mwh is not None:
        return terms.trade.fallback_price_eur_per_mwh
    return float(day_view(workspace, terms, as_of).prices.mean())


def realized_scenario(fleet: Fleet, terms: Terms, kwh: Mapping[str, Floats], known: Known) -> Scenarios:
    """Return the steps of `terms` as one scenario, the form that the simulator takes. `kwh` is `MeteredDay.kwh`."""
    home_ids = tuple(fleet.homes.ids)
    steps = len(terms.starts)
    no_past_days = np.zeros((len(home_ids), 0, steps))
    needs_temperature = fleet.devices.gain_per_k.any()
    return Scenarios(
        starts=terms.starts,
        probability=np.ones(1),
        price_eur_per_mwh=np.nan_to_num(known.prices.to_numpy(float))[None],
        home_ids=home_ids,
        home_load_kwh=kwh[LOAD],
        home_pv_kwh=kwh[PV],
        draws={column: Draws(home_ids, kwh[column], no_past_days) for column in kwh if column in DRAWS},
        temperature_c=_temperature_c(known) if needs_temperature else np.full(steps, np.nan),
        sessions=known.sessions.assign(scenario=0),
        notices=restrictions(known),
    )


@dataclass(frozen=True)
class PerfectForecast:
    """A forecast whose one scenario is what really happened. `hindsight` plans on it."""

    realized: Scenarios

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        return self.realized


def perfect_forecast(workspace: OpenedWorkspace, fleet: Fleet, terms: Terms) -> PerfectForecast:
    """Return what happened on the day and the next, or on the day alone where the data ends with it."""
    site = workspace.settings.site
    own_steps = len(terms.starts)
    starts = calendar.day_starts(site, calendar.local_day(site, terms.starts[0]), days=2)
    known = day_view(workspace, terms, None, extra_steps=len(starts) - own_steps)
    if day_ahead_prices(terms, known) is None or not known.totals.load_homes.iloc[own_steps:].any():
        starts = terms.starts
    return perfect_forecast_of_steps(workspace, fleet, replace(terms, starts=starts))


def perfect_forecast_of_steps(workspace: OpenedWorkspace, fleet: Fleet, terms: Terms) -> PerfectForecast:
    """Return what happened in exactly the steps of `terms`."""
    metered = readings(workspace, terms.starts, None, fleet.homes.ids)
    metered, _ = estimate_unmetered_draws(workspace, metered, None)
    return PerfectForecast(
        realized_scenario(fleet, terms, kwh_by_home(fleet, metered), day_view(workspace, terms, None))
    )


def _unmetered_draw_notice(column: str, homes: int) -> Notice:
    basis = "their homes' load and the temperature" if DRAWS[column].follows_weather else "their homes' load"
    return Notice.info("unmetered_draw", f"{DRAWS[column].title} with no meter ({homes}) were estimated from {basis}.")


def _temperature_c(known: Known) -> Floats:
    """Return the temperature with its gaps interpolated. With none at all it stays NaN, and devices work as rated."""
    temperature = known.weather.reindex(columns=["temperature_c"]).temperature_c
    return temperature.interpolate(limit_direction="both").to_numpy(float)


def _has_later_readings(workspace: OpenedWorkspace, terms: Terms, as_of: pd.Timestamp | None) -> bool:
    """Tell whether the meters have moved on. A day that they skipped is then a gap to fill, not one to wait for."""
    later = known_at(workspace, as_of, terms.starts[0], terms.starts[0] + LATER_READINGS_SPAN)
    return bool(later.totals.load_homes.any())
