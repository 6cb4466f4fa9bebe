"""A day as it is steered: the present portfolio, under the newest plan or else under the devices' own rules."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from flows.day.actuals import day_view, estimate_unmetered_draws, realized_scenario
from flows.day.strategy import resolve
from flows.day.terms import fleet_on, terms_on
from flows.day.trading_day import TradingDay
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats, as_series, replace_rows, take
from optimization.conditions import build_sites, build_stores, shared_draws
from optimization.delivery import rules
from optimization.delivery.refit import refitted
from optimization.delivery.step import Policy
from optimization.devices import ByRole
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.sites import Sites
from optimization.stores import Stores
from storage import calendar
from storage.known import Readings, as_measured, known_at, readings
from storage.serialization import digest
from storage.workspace import OpenedWorkspace

OWN_RULES = "The devices follow their own rules, and cars charge at once."
SUNNIEST_OF_DAYS = 7
DRAWS_SPREAD_HOURS = 2


@dataclass(frozen=True, eq=False)
class Day:
    date: date
    workspace: OpenedWorkspace
    """On the day's own terms, with the present portfolio, and with readings known as they are measured."""
    fleet: Fleet
    terms: Terms
    usual: Scenarios
    """The readings so far and then those of 24 hours earlier, with the sessions and notices that are known."""
    read: tuple[Readings, Floats]
    """The readings behind it, and the [home, step] energy that was taken off their load as a device's."""
    policy: Policy
    balance: Floats
    """[step]: the position, and the short and the long planning price."""
    is_planned: bool = False
    warnings: tuple[str, ...] = ()

    def on_own_rules(self, reason: str) -> Self:
        policy, warnings = partial(rules.uncontrolled, self_consumption=True), (*self.warnings, f"{reason} {OWN_RULES}")
        return replace(self, policy=policy, balance=0 * self.balance, is_planned=False, warnings=warnings)

    @cached_property
    def edges_s(self) -> Floats:
        """Of the steps, in seconds since 1970."""
        return self.terms.starts[0].timestamp() + 3600 * self.terms.step_hours * np.arange(len(self.terms.starts) + 1)

    @cached_property
    def sites(self) -> Sites:
        return build_sites(self.fleet, self.terms, self.usual)

    @cached_property
    def stores(self) -> ByRole[Stores]:
        """With the power that they have before any sun on a shared inverter."""
        return self.stores_with(self.usual.sessions)

    def stores_with(self, sessions: pd.DataFrame) -> ByRole[Stores]:
        scenario = replace(self.usual, sessions=sessions)
        return build_stores(self.fleet, self.terms, State.initial(self.fleet), scenario, sun=False)

    @cached_property
    def devices(self) -> Stores:
        """Every device in one table. Yesterday's showers do not recur to the minute, so each draw is spread."""
        drawn, reach = self.stores.thermal, round(DRAWS_SPREAD_HOURS / self.terms.step_hours)
        steps = np.arange(len(self.terms.starts))
        near = np.abs(steps[:, None] - steps) <= reach
        drawn = replace(drawn, draw_kwh=as_series(drawn.draw_kwh[:, 0] @ (near / near.sum(0)), len(drawn)))
        return replace_rows(Stores.of(self.fleet.devices, self.terms.step_hours), drawn.device, drawn)

    def draws_kw(self, step: int, homes_kw: dict[str, Floats]) -> Floats:
        """[device]: what is drawn from each, by its home's meter columns. NaN where those have no reading."""
        drawn, draw = self.stores.thermal, np.full(len(self.fleet.devices), np.nan)
        for name in self.usual.draws.keys() & homes_kw.keys():
            own = self.fleet.devices.draw == name
            devices = drawn.devices if own.sum() == len(drawn) else take(self.fleet.devices, own)
            draw[own] = shared_draws(self.fleet, devices, self.usual.home_ids, homes_kw[name][:, None, None])[:, 0, 0]
        return draw * self.devices.gain[:, 0, min(step, self.devices.gain.shape[2] - 1)]

    @cached_property
    def sunniest_kw(self) -> Floats:
        """[home, step]: the most that its roof has lately given at that time of day."""
        first, per_day = self.terms.starts[0], round(24 / self.terms.step_hours)
        past = known_at(self.workspace, first, first - pd.Timedelta(days=SUNNIEST_OF_DAYS), first).pv_kwh
        kwh = past.reindex(columns=self.usual.home_ids).fillna(0).to_numpy(float)
        most = kwh.reshape(SUNNIEST_OF_DAYS, per_day, -1).max(0).T / self.terms.step_hours
        return most[:, np.arange(len(self.terms.starts)) % per_day]


def steered_day(
    present: OpenedWorkspace,
    day: date,
    now: pd.Timestamp,
    strategy: str,
    cleared: TradingDay | str,
    earlier: Day | None = None,
) -> Day:
    """`cleared` is the day's plan, or the reason why it has none. An `earlier` load of the day lends its readings."""
    settings = _on_valid_step(present, day).settings if isinstance(cleared, str) else cleared.workspace.settings
    workspace = as_measured(replace(present, settings=settings, portfolio=present.portfolio.on(day)))
    choice = resolve(settings, strategy) if isinstance(cleared, str) else cleared.choice
    options = replace(choice.options, battery_scale=1.0, learn_premiums=False)
    fleet = fleet_on(workspace, day, options)
    terms = terms_on(workspace, day, options, now) if isinstance(cleared, str) else cleared.terms
    if earlier and earlier.terms.starts.equals(terms.starts) and earlier.usual.home_ids == tuple(fleet.homes.ids):
        read = earlier.read
    else:
        whole = readings(workspace, terms.starts, now, fleet.homes.ids)
        split = estimate_unmetered_draws(workspace, whole, now)[0]
        read = split, (whole.load_kwh - split.load_kwh).to_numpy(float).T
    usual = realized_scenario(fleet, terms, read[0], day_view(workspace, terms, now))
    usual = replace(usual, sessions=usual.sessions.reset_index(drop=True))
    rule = partial(rules.uncontrolled, self_consumption=choice.base != "idle")
    steered = Day(day, workspace, fleet, terms, usual, read, rule, np.zeros((len(terms.starts), 3)))
    if isinstance(cleared, str):
        return replace(steered, warnings=(f"{cleared} {OWN_RULES}",))
    is_same = digest(cleared.fleet) == digest(fleet)
    policy = cleared.policy if is_same else refitted(cleared.policy, cleared.fleet, fleet)
    # Nothing was bought for a home that has joined since, so the others must not make up for it.
    joined = ~np.isin(fleet.homes.ids, cleared.fleet.homes.ids) if not is_same else np.zeros(len(fleet.homes), bool)
    position = cleared.commitment.position_kwh + (usual.home_load_kwh - usual.home_pv_kwh)[joined].sum(0)[0]
    prices = terms.planning_prices(terms.starts, cleared.commitment.price_eur_per_mwh)
    return replace(steered, policy=policy, balance=np.column_stack([position, *prices]), is_planned=True)


def _on_valid_step(workspace: OpenedWorkspace, day: date) -> OpenedWorkspace:
    """A step that is too long for the market is a reason for no bid, and none for no setpoints."""
    settings, product = workspace.settings, calendar.product_minutes(workspace.settings.market, day)
    if settings.tariff or settings.site.step_minutes <= product:
        return workspace
    site = settings.site.model_copy(update={"step_minutes": product})
    return replace(workspace, settings=settings.model_copy(update={"site": site}))
