"""Fleets and days, by hand or at random, and one day's run of a strategy on them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Draws, Scenarios
from optimization.arrays import take
from optimization.delivery.simulator import Commitment, Measurements, deliver
from optimization.devices.battery import Batteries
from optimization.devices.ev import Sessions
from optimization.devices.tank import Tanks
from optimization.fleet import Fleet, Homes, State
from optimization.market.curves import cleared_kwh
from optimization.market.settlement import Prices, settle
from optimization.market.terms import Auction, Terms
from optimization.strategies.interface import Options, Situation
from optimization.strategies.registry import built_in
from tests.optimization.problems import names, random_batteries, random_evs, random_tanks

MIDNIGHT = pd.Timestamp("2025-06-02", tz="UTC")
NO_ROWS = np.zeros(0, int)


def cell(name="battery", *, home=0, capacity=10, floor=0, charge=5, discharge=5, efficiency=1, cycle_eur=0, exponent=2):
    numbers = capacity, floor, charge, discharge, efficiency, efficiency, cycle_eur, exponent
    return Batteries(np.array([name], object), np.array([home]), *np.array(numbers, float)[:, None])


def tank(*, home=0, capacity=6, power=2, loss=0):
    return Tanks(np.array(["tank"], object), np.array([home]), *np.array([capacity, power, loss], float)[:, None])


def fleet(*, homes=1, limit=17, curtailable=False, batteries=None, tanks=None, evs=None, charged=5, heated=6):
    batteries, evs = (take(cell(), NO_ROWS) if cells is None else cells for cells in (batteries, evs))
    tanks, limits = take(tank(), NO_ROWS) if tanks is None else tanks, np.zeros(homes) + limit
    return Fleet(
        Homes(names("home", homes), limits, limits, np.zeros(homes, bool) | curtailable),
        batteries,
        tanks,
        evs,
        np.zeros(len(batteries)) + charged,
        np.zeros(len(tanks)) + heated,
        np.full(len(batteries), 5000.0),
        np.zeros(len(batteries)),
    )


def terms(steps, hours=1.0, trade=None, **others):
    starts = pd.date_range(MIDNIGHT, periods=steps, freq=pd.Timedelta(hours=hours))
    return Terms(starts, hours, trade or Auction(60), **others)


def visits(*rows):
    """Each row: EV, hours of plugging in and out, and the levels on arrival and for departure."""
    table = pd.DataFrame(list(rows), columns=["device_id", "plug_in", "plug_out", "arrival_kwh", "departure_kwh"])
    times = {
        n: MIDNIGHT + pd.to_timedelta((table[n].astype(float) * 60).round(), "min") for n in ("plug_in", "plug_out")
    }
    return table.assign(**times)


@dataclass(frozen=True)
class Day:
    """What happens on a day. As an outlook, it foresees itself."""

    fleet: Fleet
    terms: Terms
    price: np.ndarray
    load: np.ndarray
    pv: np.ndarray
    draw: np.ndarray
    sessions: pd.DataFrame

    @classmethod
    def of(cls, fleet, price, *, load=0, pv=0, draw=0, sessions=None, **others):
        shape = len(fleet.homes), len(price)
        energies = np.zeros(shape) + load, np.zeros(shape) + pv, np.zeros((len(fleet.tanks), len(price))) + draw
        return cls(
            fleet,
            terms(len(price), **others),
            np.array(price, float),
            *energies,
            visits() if sessions is None else sessions,
        )

    @property
    def measured(self):
        sessions = Sessions.from_table(self.sessions, self.fleet.evs, MIDNIGHT, self.terms.step_hours)
        return Measurements(self.load, self.pv, self.draw, sessions)

    def scenarios(self, kind, count=None, models=None):
        homes = self.fleet.homes.ids
        return Scenarios(
            self.terms.starts,
            np.ones(1),
            self.price[None],
            tuple(homes),
            self.load[:, None],
            self.pv[:, None],
            {"hot_water_kwh": Draws(tuple(homes[self.fleet.tanks.home]), self.draw[:, None], self.draw[:, None])},
            np.full(len(self.price), np.nan),
            self.sessions.assign(scenario=0),
        )


@dataclass(frozen=True)
class Either:
    """An outlook of equally likely days."""

    days: tuple

    def scenarios(self, kind, count=None, models=None):
        each = [
            day.scenarios(kind) for day in (self.days[len(self.days) // 2 :][:1] if kind == "median" else self.days)
        ]
        stacked = {n: np.hstack([getattr(s, n) for s in each]) for n in ("home_load_kwh", "home_pv_kwh")}
        draws = [s.draws["hot_water_kwh"] for s in each]
        return replace(
            each[0],
            **stacked,
            probability=np.full(len(each), 1 / len(each)),
            price_eur_per_mwh=np.vstack([s.price_eur_per_mwh for s in each]),
            draws={"hot_water_kwh": replace(draws[0], kwh=np.hstack([d.kwh for d in draws]))},
            sessions=pd.concat(s.sessions.assign(scenario=n) for n, s in enumerate(each)),
        )


class Run:
    """A strategy's bid and plan for a day, to be delivered on that day or on another course of it."""

    def __init__(self, strategy, day, outlook=None, **options):
        self.strategy, self.day, self.start = built_in(strategy), day, State.initial(day.fleet)
        self.options = Options(**{"solver": "general", **self.strategy.defaults, **options})
        situation = Situation(day.fleet, day.terms, self.options, outlook or day, self.start)
        self.decision = self.strategy.bid(situation)
        self.commitment = Commitment(cleared_kwh(day.terms, self.decision.bid, day.price), day.price)
        self.plan = self.strategy.replan(situation, self.decision.plan, self.commitment)

    def deliver(self, day=None):
        day = day or self.day
        policy = self.strategy.policy(day.fleet, day.terms, self.options, self.plan)
        return deliver(day.fleet, day.terms, self.commitment, self.start, day.measured, policy)

    def settle(self, day=None, short=np.nan, long=np.nan):
        day = day or self.day
        prices = Prices(day.price, 0 * day.price + short, 0 * day.price + long, 100.0)
        position = self.commitment.position_kwh
        return settle(day.fleet, day.terms, self.start, day.measured, self.deliver(day), position, prices)


def random_days(seed, count):
    """Several courses of one day of one random portfolio, with tight limits, at one of the three steps."""
    rng = np.random.default_rng(seed)
    homes, steps, hours = 4, 12, rng.choice([0.25, 0.5, 1.0])
    batteries, tanks = random_batteries(rng, rng.integers(5), homes), random_tanks(rng, rng.integers(4), homes)
    site = fleet(
        homes=homes,
        limit=rng.uniform(3, 12, homes),
        curtailable=rng.random(homes) < 0.5,
        batteries=batteries,
        tanks=tanks,
        evs=random_evs(rng, rng.integers(4), homes),
        charged=rng.uniform(batteries.min_kwh, batteries.capacity_kwh),
        heated=rng.uniform(0, tanks.capacity_kwh),
    )
    shape, fee = np.cos(np.arange(steps) * hours // 1) * 90, rng.choice([0, 0.1])

    def course():
        times = np.sort(rng.uniform(-1, steps * hours + 1, (len(site.evs), 4))) + np.arange(4) / 30
        stays = [
            (ev, *t[n : n + 2], *np.sort(rng.uniform(5, 30, 2)))
            for ev, t in zip(site.evs.ids, times, strict=True)
            for n in (0, 2)
        ]
        return Day.of(
            site,
            shape + rng.normal(50, 30),
            load=rng.exponential(1.5, (homes, steps)) * hours,
            pv=rng.exponential(2, (homes, steps)) * hours,
            draw=rng.exponential(3, (len(tanks), steps)) * (rng.random((len(tanks), steps)) < 0.3),
            sessions=visits(*(stay for stay in stays if stay[2] > 0.02 and stay[1] < steps * hours - 0.02)),
            hours=hours,
            fee_eur_per_kwh=fee,
        )

    return [course() for _ in range(count)]
