"""What really happened on a day. Only delivery, settlement and `hindsight` may look at it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from flows.books.terms import notices
from forecasting.scenarios.types import Draws, Scenarios
from optimization.arrays import Floats
from optimization.fleet import Fleet
from optimization.market.terms import Tariff, Terms
from optimization.settlement import SettlementPrices
from storage import calendar
from storage.device_kinds import DRAWS, IN_LOAD
from storage.known import Known, Readings, known_at, readings
from storage.workspace import OpenedWorkspace

STOCK_HISTORY = pd.Timedelta(hours=28 * 24)


@dataclass(frozen=True)
class Actuals:
    happened: Scenarios
    prices: SettlementPrices
    filled_readings: int
    recorded_kwh: Floats | None = None
    """[device, step]: energy that was measured, and NaN where it is left to the simulator."""
    estimates: tuple[str, ...] = ()
    """What was not measured, in words."""
    flow_kwh: Floats | None = None
    """[home, step]: what a meter at the connection read, and NaN where the flow follows from load, PV and devices."""
    delivered_kwh: Floats | None = None
    """[device, step]: the deliveries of a day that is only priced again."""
    curtailed_kwh: Floats | None = None
    """[home, step]: what such a day curtailed. It goes with `flow_kwh`."""


def view(workspace: OpenedWorkspace, terms: Terms, as_of: pd.Timestamp | None, later: int = 0) -> Known:
    """The day's steps, and that many more."""
    span = pd.Timedelta(hours=terms.step_hours * (len(terms.starts) + later))
    return known_at(workspace, as_of, terms.starts[0], terms.starts[0] + span)


def auction_prices(terms: Terms, known: Known) -> Floats | None:
    """The day's prices, or None until all are in. A fixed tariff needs none."""
    prices = known.prices.to_numpy(float)
    if isinstance(terms.trade, Tariff) and not terms.trade.dynamic:
        return np.nan_to_num(prices)
    return None if np.isnan(prices).any() else prices


def stock_price(workspace: OpenedWorkspace, terms: Terms, as_of: pd.Timestamp | None) -> float:
    """For a run that begins on this day. A site with no market prices takes its tariff's base rate."""
    past = known_at(workspace, as_of, terms.starts[0] - STOCK_HISTORY, terms.starts[0]).prices.ffill()
    if past.notna().any():
        return float(past.mean())
    if isinstance(terms.trade, Tariff):
        return 1000 * terms.trade.import_eur_per_kwh
    return float(view(workspace, terms, as_of).prices.mean())


def happened(fleet: Fleet, terms: Terms, read: Readings, known: Known) -> Scenarios:
    """The steps of `terms`, as one scenario."""
    homes, no_past = tuple(fleet.homes.ids), np.zeros((len(fleet.homes), 0, len(terms.starts)))

    def by_home(column: str) -> Floats:
        return getattr(read, column).reindex(columns=homes, fill_value=0).to_numpy(float).T[:, None]

    return Scenarios(
        starts=terms.starts,
        probability=np.ones(1),
        price_eur_per_mwh=np.nan_to_num(known.prices.to_numpy(float))[None],
        home_ids=homes,
        home_load_kwh=by_home("load_kwh"),
        home_pv_kwh=by_home("pv_kwh"),
        draws={name: Draws(homes, by_home(name), no_past) for name in sorted({*fleet.devices.draw} - {""})},
        temperature_c=_temperature_c(known) if fleet.devices.gain_per_k.any() else np.full(len(terms.starts), np.nan),
        sessions=known.sessions.assign(scenario=0),
        notices=notices(known),
    )


def _temperature_c(known: Known) -> Floats:
    """A gap takes the nearest values of the same span. With none at all it stays NaN, and devices work as rated."""
    return (
        known.weather.reindex(columns=["temperature_c"])
        .temperature_c.interpolate(limit_direction="both")
        .to_numpy(float)
    )


def with_estimates(
    workspace: OpenedWorkspace, read: Readings, as_of: pd.Timestamp | None
) -> tuple[Readings, tuple[str, ...]]:
    """The readings with each draw that has no meter taken out of its home's load, and a note on each such."""
    notes = []
    for name in IN_LOAD:
        if set(workspace.portfolio.homes_drawing(name)) <= set(read.metered[name]):
            continue
        from flows.inputs.readings import split_unmetered_draw  # It brings in the forecasts, which are slow to import.

        day = calendar.local_day(workspace.settings.site, read.load_kwh.index[0])
        load, drawn, homes = split_unmetered_draw(workspace, name, day, as_of, read.load_kwh, read.draws[name])
        read = replace(read, load_kwh=load, draws={**read.draws, name: drawn})
        basis = "their homes' load" + " and the temperature" * DRAWS[name].follows_weather
        notes += [f"{DRAWS[name].title} with no meter ({len(homes)}) were estimated from {basis}."] * bool(homes)
    return read, tuple(notes)


def recorded_energy(fleet: Fleet, known: Known) -> Floats:
    return known.device_energy.reindex(columns=pd.Index(fleet.devices.ids)).to_numpy(float).T


def actuals(
    workspace: OpenedWorkspace, fleet: Fleet, terms: Terms, as_of: pd.Timestamp | None, stock: float
) -> Actuals | str:
    """Or what is still missing."""
    known = view(workspace, terms, as_of)
    prices = auction_prices(terms, known)
    if prices is None:
        return "the auction's prices are not all in"
    read = readings(workspace, terms.starts, as_of, fleet.homes.ids)
    if not read.arrived and not _later_readings(workspace, terms, as_of):
        return "the meter readings are not in"
    short, long = (known.imbalance[f"{side}_price_eur_per_mwh"].to_numpy(float) for side in ("short", "long"))
    read, estimates = with_estimates(workspace, read, as_of)
    day = happened(fleet, terms, read, known)
    if fleet.devices.gain_per_k.any() and np.isnan(day.temperature_c).all():
        estimates += ("The day has no temperature, so devices whose gain depends on it worked as at 7 °C.",)
    return Actuals(day, SettlementPrices(prices, short, long, stock), read.filled, estimates=estimates)


def _later_readings(workspace: OpenedWorkspace, terms: Terms, as_of: pd.Timestamp | None) -> bool:
    """Whether the meters have moved on. A day that they skipped is then a gap to fill, and not worth waiting for."""
    month = known_at(workspace, as_of, terms.starts[0], terms.starts[0] + pd.Timedelta(days=31))
    return bool(month.totals.load_homes.any())


@dataclass(frozen=True)
class Truth:
    """An outlook whose one scenario is what happened."""

    happened: Scenarios

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        return self.happened


def truth(workspace: OpenedWorkspace, fleet: Fleet, terms: Terms) -> Truth:
    """The day and the next, or the day alone where the data ends with it."""
    site, day = workspace.settings.site, len(terms.starts)
    starts = calendar.day_starts(site, calendar.local_day(site, terms.starts[0]), days=2)
    known = view(workspace, terms, None, len(starts) - day)
    if auction_prices(terms, known) is None or not known.totals.load_homes.iloc[day:].any():
        starts = terms.starts
    return truth_over(workspace, fleet, replace(terms, starts=starts))


def truth_over(workspace: OpenedWorkspace, fleet: Fleet, terms: Terms) -> Truth:
    """Exactly the steps of `terms`."""
    read = with_estimates(workspace, readings(workspace, terms.starts, None, fleet.homes.ids), None)[0]
    return Truth(happened(fleet, terms, read, view(workspace, terms, None)))
