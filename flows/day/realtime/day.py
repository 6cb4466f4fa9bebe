"""A day as real-time control sees it: the present portfolio, under the newest plan or else the devices' own rules."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from flows.day.actuals import day_view, realized_scenario
from flows.day.awards import reserve_results
from flows.day.ledger import Ledger
from flows.day.loading import delivery_day_at, load_cleared_day
from flows.day.metered import estimate_unmetered_draws, kwh_by_home
from flows.day.strategy import resolve_strategy
from flows.day.terms import fleet_on, terms_on
from flows.day.trading_day import TradingDay
from flows.runtime.errors import describe
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats, as_series, replace_rows, take
from optimization.conditions import build_sites, build_stores, shared_draws
from optimization.delivery import rules
from optimization.delivery.refit import refitted
from optimization.delivery.step import Policy
from optimization.devices import ByRole
from optimization.fleet import Fleet, State
from optimization.market.reserves import PRODUCTS
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.sites import Sites
from optimization.stores import Stores
from optimization.strategies.reserve_duties import AwardShares, with_duties
from storage.known import Readings, as_measured, known_at, readings
from storage.known.setpoints import driver
from storage.markets import markets_of
from storage.notices import Notice
from storage.serialization import digest
from storage.workspace import OpenedWorkspace

OWN_RULES = "The devices follow their own rules, and cars charge at once."
CLEAR_SKY_DAYS = 7
"""The highest PV of this many days stands for a clear sky."""
DRAW_SMOOTHING_HOURS = 2
"""Yesterday's draws do not recur to the minute, so each is spread over this long before and after its step."""

PlanSource = Callable[[OpenedWorkspace, date, pd.Timestamp, str], TradingDay | str]
"""Takes the workspace, the day, the time and the strategy. Returns the planned day, or the reason why there is none."""


@dataclass(frozen=True, eq=False)
class RealTimeDay:
    date: date
    workspace: OpenedWorkspace
    """With the day's own settings, the present portfolio, and readings that are known as soon as they are measured."""
    fleet: Fleet
    terms: Terms
    typical: Scenarios
    """The readings so far and then those of 24 hours earlier, with the known sessions and restrictions."""
    readings: Readings
    """The readings behind `typical`."""
    unmetered_draw_kwh: Floats
    """[home, step]: the estimated energy of devices without a meter, which was taken off those readings' load."""
    policy: Policy
    balance: Floats
    """[step, 3]: the position in kWh, and the short and the long planning price in EUR/kWh."""
    is_planned: bool = False
    notices: tuple[Notice, ...] = ()

    def with_notice(self, notice: Notice) -> Self:
        return replace(self, notices=(*self.notices, notice))

    def on_own_rules(self, reason: str) -> Self:
        """Return the day with its plan given up."""
        policy = _holding_awards(partial(rules.uncontrolled, self_consumption=True), self.fleet, self.terms)
        unplanned = replace(self, policy=policy, balance=0 * self.balance, is_planned=False)
        return unplanned.with_notice(Notice.warning("plan_failed", f"{reason} {OWN_RULES}"))

    @cached_property
    def awarded_kw(self) -> Floats:
        """[product, step]: the reserves that the batteries must hold."""
        reserves = self.terms.reserves
        return reserves.awarded_kw if reserves else np.zeros((len(PRODUCTS), len(self.terms.starts)))

    @cached_property
    def edges_s(self) -> Floats:
        """[step + 1]: the edges of the steps, in seconds since 1970."""
        return self.terms.starts[0].timestamp() + 3600 * self.terms.step_hours * np.arange(len(self.terms.starts) + 1)

    def step_at(self, time_s: float) -> int:
        return int(self.edges_s.searchsorted(time_s, "right")) - 1

    def seconds_at(self, steps: Floats) -> Floats:
        """Convert times in steps from the day's start to seconds since 1970."""
        return self.edges_s[0] + (self.edges_s[1] - self.edges_s[0]) * steps

    @cached_property
    def sites(self) -> Sites:
        return build_sites(self.fleet, self.terms, self.typical)

    @cached_property
    def stores(self) -> ByRole[Stores]:
        """The stores by role, with their power not yet limited by the PV on a shared inverter."""
        return self.stores_with(self.typical.sessions)

    def stores_with(self, sessions: pd.DataFrame) -> ByRole[Stores]:
        """Return `stores` for another table of charging sessions."""
        scenario = replace(self.typical, sessions=sessions)
        return build_stores(self.fleet, self.terms, State.initial(self.fleet), scenario, sun=False)

    @cached_property
    def device_stores(self) -> Stores:
        """A store for every device, in the fleet's order, with smoothed draws."""
        thermal = self.stores.thermal
        steps = np.arange(len(self.terms.starts))
        is_near = np.abs(steps[:, None] - steps) <= round(DRAW_SMOOTHING_HOURS / self.terms.step_hours)
        smoothed = thermal.draw_kwh[:, 0] @ (is_near / is_near.sum(0))
        thermal = replace(thermal, draw_kwh=as_series(smoothed, len(thermal)))
        return replace_rows(Stores.of(self.fleet.devices, self.terms.step_hours), thermal.device, thermal)

    def gain_at(self, step: int) -> Floats:
        """Return the [device] level gained per kWh of electricity."""
        gain = self.device_stores.gain
        return gain[:, 0, min(step, gain.shape[2] - 1)]

    def draws_kw(self, step: int, meter_columns_kw: dict[str, Floats]) -> Floats:
        """Return the [device] heat draw that the [home] meter columns show, and NaN where there is no reading."""
        thermal = self.stores.thermal
        draw = np.full(len(self.fleet.devices), np.nan)
        for name in self.typical.draws.keys() & meter_columns_kw.keys():
            serves = self.fleet.devices.draw == name
            devices = thermal.devices if serves.sum() == len(thermal) else take(self.fleet.devices, serves)
            by_home = meter_columns_kw[name][:, None, None]
            draw[serves] = shared_draws(self.fleet, devices, self.typical.home_ids, by_home)[:, 0, 0]
        return draw * self.gain_at(step)

    @cached_property
    def clear_sky_pv_kw(self) -> Floats:
        """[home, step]: the most that its PV has recently produced at that time of day."""
        midnight = self.terms.starts[0]
        steps_per_day = round(24 / self.terms.step_hours)
        recent = known_at(self.workspace, midnight, midnight - pd.Timedelta(days=CLEAR_SKY_DAYS), midnight).pv_kwh
        kwh = recent.reindex(columns=self.typical.home_ids).fillna(0).to_numpy(float)
        highest_kw = kwh.reshape(CLEAR_SKY_DAYS, steps_per_day, -1).max(0).T / self.terms.step_hours
        return highest_kw[:, np.arange(len(self.terms.starts)) % steps_per_day]

    def precompute(self) -> None:
        """Fill the cached properties, so that this work does not fall between a reading and its setpoint."""
        _ = self.sites, self.device_stores
        if self.fleet.homes.curtailable.any():
            _ = self.clear_sky_pv_kw


def day_under_way(workspace: OpenedWorkspace, now: pd.Timestamp, strategy: str | None) -> date:
    """Return the delivery day that holds `now`."""
    ledger = Ledger(workspace.lake, "live", strategy or workspace.settings.planning.strategy)
    return delivery_day_at(workspace, ledger, now)


def stored_plan(workspace: OpenedWorkspace, day: date, now: pd.Timestamp, strategy: str) -> TradingDay | str:
    """A `PlanSource` that only reads the ledger, and never solves."""
    ledger = Ledger(workspace.lake, "live", strategy)
    trading_day = load_cleared_day(workspace, ledger, day, now)
    return trading_day or f"The plan for {day} is not made yet; it needs all of the day's prices."


def load_realtime_day(
    workspace: OpenedWorkspace,
    day: date,
    now: pd.Timestamp,
    strategy: str | None,
    *,
    plan_source: PlanSource = stored_plan,
    earlier: RealTimeDay | None = None,
) -> RealTimeDay:
    """Load a day for real-time control. Whatever is wrong with its plan becomes a notice, and not an error.

    A `strategy` of None stands for the one that drives the devices. If `earlier` has the same steps and homes, its
    readings are reused and not read again.
    """
    name = strategy or workspace.settings.planning.strategy
    plan: TradingDay | str
    try:
        driving = driver(workspace, day)
        name = strategy or driving
        if not Ledger(workspace.lake, "live", name).has_bid(day):
            plan = f"There is no live bid of {name} for {day}."
        else:
            plan = plan_source(workspace, day, now, name)
    except Exception as error:
        plan = f"There is no plan for {day}. {describe(error).rstrip('.')}."
    if isinstance(plan, str):
        return _without_plan(workspace, day, now, name, earlier).with_notice(
            Notice.warning("no_plan", f"{plan} {OWN_RULES}")
        )
    loaded = under_plan(workspace, plan, now, earlier)
    if name != driving:
        text = f"{name} only bid as a shadow. The position for {day} is that of {driving}."
        return loaded.with_notice(Notice.warning("shadow_plan", text))
    return loaded


def under_plan(
    present: OpenedWorkspace, trading_day: TradingDay, now: pd.Timestamp, earlier: RealTimeDay | None = None
) -> RealTimeDay:
    """Return the present portfolio under a planned day's policy and position."""
    workspace = _with_present_portfolio(present, trading_day.workspace, trading_day.day)
    fleet = fleet_on(workspace, trading_day.day, replace(trading_day.choice.options, battery_scale=1.0))
    terms = trading_day.terms
    day = _on_own_rules(workspace, trading_day.day, fleet, terms, now, earlier)

    policy = trading_day.policy
    is_new_home = np.zeros(len(fleet.homes), bool)
    if digest(trading_day.fleet) != digest(fleet):
        policy = _holding_awards(refitted(policy, trading_day.fleet, fleet), fleet, terms)
        is_new_home = ~np.isin(fleet.homes.ids, trading_day.fleet.homes.ids)
    # Nothing was bought for a home that has joined since the bid, so the others must not make up for it.
    new_homes_kwh = (day.typical.home_load_kwh - day.typical.home_pv_kwh)[is_new_home].sum(0)[0]
    position = trading_day.commitment.position_kwh + new_homes_kwh
    short, long = trading_day.delivery_terms(now).planning_prices(
        terms.starts, trading_day.commitment.price_eur_per_mwh
    )
    return replace(day, policy=policy, balance=np.column_stack([position, short, long]), is_planned=True)


def _without_plan(
    present: OpenedWorkspace, day: date, now: pd.Timestamp, strategy: str, earlier: RealTimeDay | None
) -> RealTimeDay:
    workspace = _with_present_portfolio(present, _on_valid_step(present, day), day)
    choice = resolve_strategy(workspace, strategy)
    options = replace(choice.options, battery_scale=1.0, learn_premiums=False, reserves=())
    fleet = fleet_on(workspace, day, options)
    terms = terms_on(workspace, day, options, now)
    notices = []
    try:  # An award must be held with or without a plan.
        terms = reserve_results(workspace, Ledger(workspace.lake, "live", strategy), day, now).in_terms(
            workspace, terms
        )
    except Exception as error:
        notices.append(
            Notice.warning("awards_unread", f"No reserves are held, since the awards cannot be read. {describe(error)}")
        )
    unplanned = _on_own_rules(workspace, day, fleet, terms, now, earlier, self_consumption=choice.base != "idle")
    return replace(unplanned, policy=_holding_awards(unplanned.policy, fleet, terms), notices=tuple(notices))


def _holding_awards(policy: Policy, fleet: Fleet, terms: Terms) -> Policy:
    """Make a policy hold the awards where no plan says which battery holds what. They share by what each can hold."""
    if terms.reserves is None:
        return policy
    return with_duties(policy, fleet, terms, Options(), AwardShares(fleet, terms.reserves, {}).of())


def _on_own_rules(
    workspace: OpenedWorkspace,
    day: date,
    fleet: Fleet,
    terms: Terms,
    now: pd.Timestamp,
    earlier: RealTimeDay | None,
    *,
    self_consumption: bool = True,
) -> RealTimeDay:
    """Read the day's readings, sessions and restrictions, and return it with no position."""
    if earlier and earlier.terms.starts.equals(terms.starts) and earlier.typical.home_ids == tuple(fleet.homes.ids):
        split = earlier.readings
        unmetered_draw_kwh = earlier.unmetered_draw_kwh
    else:
        whole = readings(workspace, terms.starts, now, fleet.homes.ids)
        split, _ = estimate_unmetered_draws(workspace, whole, now)
        unmetered_draw_kwh = (whole.load_kwh - split.load_kwh).to_numpy(float).T
    typical = realized_scenario(fleet, terms, kwh_by_home(fleet, split), day_view(workspace, terms, now))
    return RealTimeDay(
        date=day,
        workspace=workspace,
        fleet=fleet,
        terms=terms,
        typical=replace(typical, sessions=typical.sessions.reset_index(drop=True)),
        readings=split,
        unmetered_draw_kwh=unmetered_draw_kwh,
        policy=partial(rules.uncontrolled, self_consumption=self_consumption),
        balance=np.zeros((len(terms.starts), 3)),
    )


def _with_present_portfolio(present: OpenedWorkspace, own: OpenedWorkspace, day: date) -> OpenedWorkspace:
    """Combine the present portfolio with the settings of `own`, the workspace that the day is planned on."""
    return as_measured(replace(present, settings=own.settings, portfolio=present.portfolio.on(day)))


def _on_valid_step(workspace: OpenedWorkspace, day: date) -> OpenedWorkspace:
    """Shorten a step that is longer than the market's product. Such a step prevents a bid, but not setpoints."""
    settings = workspace.settings
    market = markets_of(settings).main
    if not market.takes_orders or settings.site.step_minutes <= market.product_minutes(day):
        return workspace
    site = settings.site.model_copy(update={"step_minutes": market.product_minutes(day)})
    return replace(workspace, settings=settings.model_copy(update={"site": site}))
