"""The two-stage problem (`optimization.problem`) as one linear program: the bid, the balance and the objective.

    minimize    (1 − w) × Σ_s p[s] × cost[s] + w × CVaR(cost)
    cost[s]   = Σ_t (price × bid + short price × short − long price × long) + the recourse's cost
    subject to  net load + the recourse's energy = bid + short − long,    short, long >= 0

The *recourse* is the second stage: the stores (`general.stores`) and the homes (`general.sites`). Reserves are a
second market with the same balance, in which the batteries' holdings (`general.reserves`) take the place of the energy.
"""

import time
import warnings
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, sum_matrix
from optimization.devices import ByRole
from optimization.errors import InfeasibleError, OutOfTimeError
from optimization.problem import MarketScenarios, Problem, ReserveSchedule, Schedule, Solution, Stop
from optimization.replay import idle_cost, replay
from optimization.solvers.general.reserves import build_holdings
from optimization.solvers.general.sites import CURTAILMENT, CurtailmentModel, MeterModel, build_meters
from optimization.solvers.general.stores import Lanes, build_lanes, shared_limit_constraints
from optimization.solvers.tight import flow_bounds_kwh, home_power_kwh, tight_homes, with_finite_limits

SEGMENTS = 12
"""The number of tangents of the aging curve. More of them narrow the gap and take longer."""


@dataclass(frozen=True)
class Recourse:
    """The model of everything behind the meters. Other methods put their own objective on it."""

    parts: dict[str, Lanes]
    """By the name of a role, and `CURTAILMENT`. A part that would be empty is absent."""
    flexible_kwh: cp.Expression
    """[scenario, step]: the stores' energy plus the curtailed PV."""
    cost_eur: cp.Expression
    """[scenario]: every cost but energy and imbalance."""
    constraints: list[cp.Constraint]
    meters: MeterModel | None = None

    def schedule(self, problem: Problem, bid_kwh: Floats) -> Schedule:
        """Return the solved schedule."""

        def read(name: str) -> Floats:
            return self.parts[name].read() if name in self.parts else np.zeros((0, *problem.shape))

        return Schedule(bid_kwh, ByRole(*map(read, ByRole._fields)), read(CURTAILMENT))

    def one_way(self, everywhere: bool) -> list[cp.Constraint]:
        """Return constraints against any flow in both directions at once that the last solve had."""
        constraints = [constraint for part in self.parts.values() for constraint in part.one_way(everywhere)]
        return constraints + (self.meters.one_way(everywhere) if self.meters else [])


def solve(problem: Problem, stop: Stop = Stop(), segments: int = SEGMENTS) -> Solution:  # noqa: B008 - frozen
    """Solve a problem. Of `stop`, only the time limit applies: the gap is whatever the depth segments leave."""
    market = problem.market
    risk = problem.risk
    recourse = build_recourse(problem, segments)
    bid, constraints = build_bid(market)
    market_eur, balance = _energy_balance(market, bid, recourse.flexible_kwh)
    scenario_eur = market_eur + recourse.cost_eur
    reserves = problem.reserves
    if reserves:
        holdings = build_holdings(problem, reserves, recourse.parts["cycling"])
        offer, offer_constraints = build_bid(reserves.market)
        reserves_eur, reserve_balance = _energy_balance(reserves.market, offer, -holdings.total_kw)
        scenario_eur += reserves_eur + holdings.cost_eur
        constraints += [reserve_balance, *offer_constraints, *holdings.constraints]

    objective = (1 - risk.weight) * (market.probability @ scenario_eur)
    cvar, tail = _cvar(scenario_eur, market.probability, risk.level)
    if risk.weight:
        objective += risk.weight * cvar
        constraints.append(tail)

    lower_bound_eur = minimize(objective, [balance, *constraints, *recourse.constraints], recourse, stop.seconds)

    # The balance's dual is the shadow price times the scenario's weight in the objective.
    weight = ((1 - risk.weight) * market.probability + (tail.dual_value if risk.weight else 0))[:, None]
    schedule = recourse.schedule(problem, bid.value)
    reserve_price = None
    if reserves:
        schedule = replace(schedule, reserves=ReserveSchedule(offer.value, holdings.read(len(weight))))
        reserve_price = _shadow_price(reserves.market, reserve_balance, weight)
    return Solution(
        schedule=schedule,
        cost_eur=replay(problem, schedule).cost_eur,
        lower_bound_eur=lower_bound_eur,
        idle_eur=idle_cost(problem),
        shadow_price=_shadow_price(market, balance, weight),
        solver="general",
        community_markup=_community_markup(recourse.meters, weight),
        reserve_price=reserve_price,
    )


def _shadow_price(market: MarketScenarios, balance: cp.Constraint, weight: Floats) -> Floats:
    """Return a market's shadow price, given each scenario's [scenario, 1] weight in the objective."""
    price = np.divide(balance.dual_value, weight, out=market.price.copy(), where=weight > 1e-9)
    return np.clip(price, market.long, market.short)


def _community_markup(meters: MeterModel | None, weight: Floats) -> Floats | None:
    """Return `Solution.community_markup`, given each scenario's [scenario, 1] weight in the objective."""
    if meters is None or meters.community_balance is None:
        return None
    dual = meters.community_balance.dual_value
    return dual.reshape(-1, len(weight), dual.shape[1]) / np.maximum(weight, 1e-9)


def store_lanes(problem: Problem, tight: Flags, segments: int = SEGMENTS) -> dict[str, Lanes]:
    """Model the stores of each role that has any. `tight` [home] marks the homes whose own flow needs variables."""
    roles = problem.stores._asdict()
    return {role: build_lanes(problem, stores, tight, segments) for role, stores in roles.items() if len(stores)}


def build_recourse(problem: Problem, segments: int = SEGMENTS) -> Recourse:
    """Model the stores, the curtailment and the meters, and sum their energy and cost by scenario."""
    scenarios, _ = problem.shape
    sites = problem.sites
    tight = tight_homes(sites, problem.stores)
    parts = store_lanes(problem, tight, segments)
    flexible_kwh = cp.Constant(np.zeros(problem.shape))
    cost_eur = cp.Constant(np.zeros(scenarios))
    constraints: list[cp.Constraint] = []
    meters = None
    if sites:
        parts |= CurtailmentModel(sites, tight, scenarios).lanes(sites)
        bounds = flow_bounds_kwh(sites, home_power_kwh(problem.stores, len(sites)))
        meters = build_meters(with_finite_limits(sites, bounds), tight, parts)
        cost_eur = cp.sum(meters.fees_eur, axis=1) + meters.peaks_eur
        constraints += meters.constraints
    if "cycling" in parts:
        constraints += shared_limit_constraints(problem, parts["cycling"])
    for part in parts.values():
        by_scenario = sum_matrix(part.scenario, scenarios)
        flexible_kwh = flexible_kwh + by_scenario @ part.energy_kwh
        cost_eur = cost_eur + by_scenario @ part.cost_eur
        constraints += part.constraints
    return Recourse(parts, flexible_kwh, cost_eur, constraints, meters)


def build_bid(market: MarketScenarios) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return the [scenario, step] bid, made of one variable for each product p and price class k.

    least[p] <= volume[p, k] <= most[p],    volume[p, k] <= volume[p, k − 1]
    """
    classes = int(market.price_class.max()) + 1
    keys, variable = np.unique((market.product * classes + market.price_class).ravel(), return_inverse=True)
    product, price_class = np.divmod(keys, classes)
    first_step = np.searchsorted(market.product, product)
    volume = cp.Variable(len(keys), bounds=[market.least_kwh[first_step], market.most_kwh[first_step]])
    higher_class = np.flatnonzero(price_class)
    never_rising = [volume[higher_class] <= volume[higher_class - 1]] if len(higher_class) else []
    return cp.reshape(volume[variable], market.price_class.shape, order="C"), never_rising


def _energy_balance(
    market: MarketScenarios, bid: cp.Expression, flexible_kwh: cp.Expression
) -> tuple[cp.Expression, cp.Constraint]:
    """Return each scenario's cost of energy and imbalance, and the rule net load + flexible = bid + short − long."""
    short = cp.Variable(market.net_load_kwh.shape, nonneg=True)
    long = cp.Variable(market.net_load_kwh.shape, nonneg=True)
    balance = market.net_load_kwh + flexible_kwh == bid + short - long
    cost = cp.multiply(market.price, bid) + cp.multiply(market.short, short) - cp.multiply(market.long, long)
    return cp.sum(cost, axis=1), balance


def _cvar(scenario_eur: cp.Expression, probability: Floats, level: float) -> tuple[cp.Expression, cp.Constraint]:
    """Return CVaR in Rockafellar and Uryasev's linear form, and the constraint that it needs.

    CVaR = threshold + Σ_s p[s] × excess[s] / (1 − level),    excess[s] >= max(cost[s] − threshold, 0)
    """
    threshold = cp.Variable()
    excess = cp.Variable(len(probability), nonneg=True)
    return threshold + probability @ excess / (1 - level), excess >= scenario_eur - threshold


def minimize(cost: cp.Expression, constraints: list[cp.Constraint], inner: Recourse, seconds: float | None) -> float:
    """Solve the linear program, and return the lower bound that its first, relaxed solve proves.

    Where wasting energy pays, as at negative prices, the relaxation charges and discharges at once. Those steps are
    then restricted to one direction, and the program is solved again. If that only moves the waste, all steps are.
    """
    started = time.monotonic()
    lower_bound = _solve_program(cost, constraints, seconds, started)
    for everywhere in (False, True):
        restrictions = inner.one_way(everywhere)
        if not restrictions:
            break
        constraints = constraints + restrictions
        _solve_program(cost, constraints, seconds, started)
    return lower_bound


def _solve_program(
    cost: cp.Expression, constraints: list[cp.Constraint], seconds: float | None, started: float
) -> float:
    program = cp.Problem(cp.Minimize(cost), constraints)
    options = {} if seconds is None else {"time_limit": max(seconds - (time.monotonic() - started), 0.01)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program.solve(solver=cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND, **options)
    if program.status == cp.USER_LIMIT:
        raise OutOfTimeError(f"the general model found no plan in {seconds:.0f} s")
    if program.status != cp.OPTIMAL:
        raise InfeasibleError(
            "No plan serves every draw and target within the devices' and connections' limits "
            f"(HiGHS: {program.status}). Raise those limits, or price unserved energy."
        )
    return float(program.value)
