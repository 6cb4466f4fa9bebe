"""Fleets and days, by hand or at random, and one day's run of a strategy on them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Draws, Scenarios
from optimization.arrays import take
from optimization.delivery.simulator import deliver
from optimization.delivery.step import Commitment
from optimization.devices import ByRole, Devices
from optimization.fleet import Fleet, Homes, State
from optimization.market.orders import cleared_kwh
from optimization.market.procurement import Auction
from optimization.market.terms import Terms
from optimization.settlement import SettlementPrices, settle
from optimization.strategies.interface import Options, Situation
from optimization.strategies.registry import built_in
from tests.optimization.problems import names, random_batteries, random_evs, random_tanks, tanks_of

MIDNIGHT = pd.Timestamp("2025-06-02", tz="UTC")


def cell(name="battery", *, home=0, capacity=10, floor=0, charge=5, discharge=5, efficiency=1, cycle_eur=0, exponent=2):
    return Devices.of(
        [name],
        home=home,
        capacity_kwh=capacity,
        min_kwh=floor,
        charge_kw=charge,
        discharge_kw=discharge,
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
        full_cycle_eur=cycle_eur,
        aging_exponent=exponent,
        life_cycles=5000,
    )


def tank(*, home=0, capacity=6, power=2, loss=0):
    return tanks_of(["tank"], capacity, power, loss, home)


def joined(*parts):
    parts = [Devices.of([], capacity_kwh=1, charge_kw=1), *parts]
    return Devices(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])})


def fleet(
    *, homes=1, limit=17, curtailable=False, batteries=None, tanks=None, evs=None, charged=5, heated=6, charges=""
):
    kinds = (batteries, {"initial_kwh": charged}), (tanks, {"initial_kwh": heated}), (evs, {"visits": True})
    devices = joined(*(Devices.of(**vars(kind) | own) for kind, own in kinds if kind))
    limits = np.zeros(homes) + limit
    return Fleet(
        Homes(
            names("home", homes), limits, limits, np.zeros(homes, bool) | curtailable, np.full(homes, charges, object)
        ),
        devices,
    )


def with_devices(fleet, **columns):
    return replace(fleet, devices=Devices.of(**vars(fleet.devices) | columns))


def stored(packs, energy):
    """The contract's law for a battery's level."""
    return np.where(energy > 0, energy * packs.charge_efficiency[:, None], energy / packs.discharge_efficiency[:, None])


def by_role(fleet):
    return ByRole(*(take(fleet.devices, rows) for rows in fleet.devices.roles))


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
        energies = (
            np.zeros(shape) + load,
            np.zeros(shape) + pv,
            np.zeros((fleet.devices.roles.thermal.sum(), len(price))) + draw,
        )
        return cls(
            fleet,
            terms(len(price), **others),
            np.array(price, float),
            *energies,
            visits() if sessions is None else sessions,
        )

    def scenarios(self, kind, count=None, models=None):
        homes = self.fleet.homes.ids
        return Scenarios(
            self.terms.starts,
            np.ones(1),
            self.price[None],
            tuple(homes),
            self.load[:, None],
            self.pv[:, None],
            {
                "hot_water_kwh": Draws(
                    tuple(homes[by_role(self.fleet).thermal.home]), self.draw[:, None], self.draw[:, None]
                )
            },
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
    """A strategy's bid and plan for a day, to be delivered on that day or on another path of it."""

    def __init__(self, strategy, day, outlook=None, start=None, **options):
        self.strategy, self.day, self.start = built_in(strategy), day, start or State.initial(day.fleet)
        self.options = Options(**{"solver": "general", **self.strategy.defaults, **options})
        situation = Situation(day.fleet, day.terms, self.options, outlook or day, self.start)
        self.decision = self.strategy.bid(situation)
        self.commitment = Commitment(cleared_kwh(day.terms, self.decision.bid, day.price), day.price)
        self.plan = self.strategy.replan(situation, self.decision.plan, self.commitment)

    def deliver(self, day=None):
        day = day or self.day
        policy = self.strategy.policy(day.fleet, day.terms, self.options, self.plan)
        return deliver(day.fleet, day.terms, self.commitment, self.start, day.scenarios("truth"), policy)

    def settle(self, day=None, short=np.nan, long=np.nan):
        day = day or self.day
        prices = SettlementPrices(day.price, 0 * day.price + short, 0 * day.price + long, 100.0)
        position = self.commitment.position_kwh
        return settle(day.fleet, day.terms, self.start, self.deliver(day), position, prices)


def random_days(seed, count):
    """Several paths of one day of one random portfolio, with tight limits, at one of the three steps."""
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

    def path():
        times = np.sort(rng.uniform(-1, steps * hours + 1, (len(by_role(site).sessions), 4))) + np.arange(4) / 30
        stays = [
            (ev, *t[n : n + 2], *np.sort(rng.uniform(5, 30, 2)))
            for ev, t in zip(by_role(site).sessions.ids, times, strict=True)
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

    return [path() for _ in range(count)]
