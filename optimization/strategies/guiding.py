"""What delivery needs of a solved problem."""

import numpy as np

from optimization.arrays import Floats, sum_matrix
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.fleet import Fleet
from optimization.problem import Problem, Schedule, Solution
from optimization.replay import home_flows
from optimization.sites import Sites
from optimization.stores import Stores, required_level_kwh
from optimization.strategies.level_worth import level_worth

PRICE_OUTCOMES = 5


def guide_of(fleet: Fleet, problem: Problem, solution: Solution, level_kwh: Floats) -> PolicyParameters:
    """`level_kwh` is the plan's, [device, step of the day]."""
    (cycling, drawn, _), sites, weight = problem.stores, problem.sites, problem.market.probability
    assert sites is not None

    def expected(series: Floats) -> Floats:
        return (series[:, 0] if series.shape[1] == 1 else weight @ series) + np.zeros(problem.shape[1])

    busy, hours = np.maximum(sites.load_kwh.max(1) - sites.pv_kwh.min(1), 0), problem.step_hours
    heating = np.bincount(drawn.devices.home, drawn.devices.charge_kw, len(sites))[:, None] * hours
    standby = cycling.devices.min_kwh - fleet.devices.min_kwh[cycling.device]
    fee, staying, peak = _homes(problem, sites, solution.schedule)
    return PolicyParameters(
        shadow_price=_outcomes(solution.shadow_price, weight),
        fee=fee,
        headroom_kwh=np.maximum(sites.import_limit_kwh[:, 0] - busy - heating, 0),
        peak_kwh=peak,
        peak_eur_per_kwh=sites.peak_eur_per_kwh,
        staying_kwh=staying,
        past_kwh=cycling.past_kwh,
        level_kwh=level_kwh[cycling.device],
        charge_share=expected(cycling.charge_hours) / hours,
        discharge_share=expected(cycling.discharge_hours) / hours,
        spare_kwh=_spare(cycling, sites, peak, hours) + standby[:, None],
        draw_kwh=expected(drawn.draw_kwh),
        gain=expected(drawn.gain),
        reserve_kwh=expected(drawn.reserve_kwh),
        net_load_kwh=weight @ problem.market.net_load_kwh,
        end_worth=np.r_[cycling.end_value_eur_per_kwh, drawn.end_value_eur_per_kwh],
        level_worth=level_worth(problem, solution.schedule, peak, level_kwh.shape[1]),
    )


def _outcomes(price: Floats, probability: Floats) -> Floats:
    """The means of equally likely slices of each step's prices, from the cheapest to the dearest."""
    order = np.argsort(price, axis=0, kind="stable")
    edges = np.arange(PRICE_OUTCOMES + 1)[:, None, None] / PRICE_OUTCOMES
    weight = probability[order]
    below = np.clip(edges - (weight.cumsum(0) - weight), 0, weight)
    return (np.diff(below, axis=0) * np.take_along_axis(price, order, 0)).sum(1) * PRICE_OUTCOMES


def _homes(problem: Problem, sites: Sites, schedule: Schedule) -> tuple[Floats, Floats, Floats]:
    """Each home's expected fee on a kWh more, its expected flow without its visitors, and its median peak.

    The fee is that on imports where the home imports, less that on exports where it exports, and between them at zero.
    """
    weight, (fee, staying) = problem.market.probability, np.zeros((2, len(sites), problem.shape[1]))
    highest = np.zeros((len(weight), len(sites)))
    for scenario in range(len(weight) if sites.is_charged.any() else 0):
        flow = home_flows(problem, schedule, scenario)[1][:, 0]
        home, visiting = problem.stores.sessions.in_scenario(schedule.energy_kwh.sessions, scenario)
        imports = np.clip(0.5 + flow / problem.step_hours / 0.1, 0, 1)
        fee += weight[scenario] * imports * (sites.import_fee_eur_per_kwh + sites.export_fee_eur_per_kwh)[:, 0]
        staying += weight[scenario] * (flow - sum_matrix(home, len(sites)) @ visiting)
        highest[scenario] = flow.max(1)
    peak = np.where(sites.peak_eur_per_kwh > 0, np.median(highest, axis=0), np.inf)
    return fee - sites.export_fee_eur_per_kwh[:, 0], staying, peak


def _spare(stores: Stores, sites: Sites, peak_kwh: Floats, hours: float) -> Floats:
    """[store, step]: what would hold its home's own load below its peak and its limit in every scenario."""
    packs, ceiling = stores.devices, np.minimum(peak_kwh[:, None, None], sites.import_limit_kwh)
    rows = np.flatnonzero((sites.load_kwh.max(1, keepdims=True) > ceiling).any((1, 2))[packs.home])
    home, spare = packs.home[rows], np.zeros((len(packs), sites.load_kwh.shape[2]))
    share = packs.capacity_kwh[rows] / np.bincount(packs.home, packs.capacity_kwh)[home]
    beyond = (sites.load_kwh[home] - sites.pv_kwh[home] - ceiling[home]) * share[:, None, None]
    takes, gives = (hours * kw[rows, None, None] for kw in (packs.charge_kw, packs.discharge_kw))
    spare[rows] = required_level_kwh(np.clip(beyond, -takes / 2, gives), np.zeros(len(rows)), 1.0, round(1 / hours))
    return np.minimum(spare / packs.discharge_efficiency[:, None], (packs.capacity_kwh - packs.min_kwh)[:, None])
