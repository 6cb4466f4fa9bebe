"""The fast solver's outer loop: iterate until the gap is proven, and keep the best plan and the best bound."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats, take
from optimization.devices import ByRole, Devices
from optimization.errors import NotCoveredError
from optimization.problem import MarketScenarios, Problem, Reserves, Solution, Stop
from optimization.replay import idle_cost
from optimization.solvers.fast.admm import Admm, DualBound, PackedPlan
from optimization.solvers.fast.market import ScenarioWeights
from optimization.solvers.fast.threads import KernelThreads, kernel_threads
from optimization.stores import Stores

FIRST_CHECK = 60
"""The iteration at which the gap is first checked. A check costs about as much as ten iterations, so later ones are
made only when the gap is expected to be small enough."""
GAP_DECAY = 1.35
"""The gap falls about as iterations ^ −GAP_DECAY."""
REWEIGHT_ITERATIONS = 15
"""Under CVaR, how often the scenarios get new weights."""
MAX_SPECULATIVE_SEGMENTS = 32
"""With fewer depth segments of the wear curve than this, a slowly closing gap is reason enough to halve them."""
ROUNDING_EUR = 1e-5
"""A gap this small counts as closed, also where flexibility is worth nothing."""

# *Pricing* is iterating at the fixed prices that `solve_and_price` is given, to bound the cost at those prices.
FIRST_PRICING_ITERATIONS = 10
PRICING_ITERATIONS = 12
MAX_PRICING_BATCHES = 5
PRICING_TOLERANCE = 0.1
"""Pricing ends once its bound is this share of the allowed gap from the solve's own, or rises by less in a batch."""


class GapCheck(NamedTuple):
    iterations: int
    gap_eur: float


class BoundProver:
    """Proves the lower bound at each check of the gap, by evaluating the dual function at the current prices."""

    initial_prices: Floats | None = None

    def evaluate(self, admm: Admm, threads: KernelThreads, weights: Floats) -> DualBound:
        return admm.bound(threads, weights)

    def after_solve(self, admm: Admm, threads: KernelThreads, bound_eur: float, allowed_gap_eur: float) -> None:
        """Do any further work on the final state, before it is freed."""


def solve(problem: Problem, stop: Stop, prover: BoundProver | None = None, idle_eur: float | None = None) -> Solution:
    """Return a feasible schedule with its true cost and a proven lower bound, or raise `NotCoveredError`.

    `idle_eur` is the cost with no control, for a caller that already has it.
    """
    deadline = _deadline(stop)
    if idle_eur is None:
        idle_eur = idle_cost(problem)
    prover = prover or BoundProver()
    admm = Admm(problem, prover.initial_prices)
    weights = ScenarioWeights(problem)
    is_concave = bool(problem.sites and problem.sites.has_premium.any())
    best: PackedPlan | None = None
    bound_eur = -np.inf
    checks: list[GapCheck] = []
    next_check = max(FIRST_CHECK, stop.likely_rounds)
    note = ""

    with kernel_threads(admm.state_rows, admm.unit_count, admm.scratch_rows) as threads:
        while not note:
            check_at = min(next_check, stop.rounds)
            batch = max(check_at - admm.iterations, 1)
            if weights.are_adaptive:
                batch = min(batch, REWEIGHT_ITERATIONS)
            admm.advance(threads, batch, weights.values, deadline)
            iterations = admm.iterations
            plans = admm.plans(threads, weights.values)
            best = min([*plans, best or plans[0]], key=lambda plan: plan.cost_eur)
            scenario_eur = plans[-1].scenario_eur
            del plans  # They are large, and all but the best can go before the next are made.

            is_late = time.monotonic() > deadline
            if is_late or iterations >= check_at:
                bound = prover.evaluate(admm, threads, weights.values)
                bound_eur = max(bound_eur, bound.eur)
                gap_eur = best.cost_eur - bound_eur
                allowed_gap_eur = max(stop.gap * abs(idle_eur - bound_eur), ROUNDING_EUR)
                if gap_eur <= allowed_gap_eur:
                    break
                checks.append(GapCheck(iterations, gap_eur))
                note = _reason_to_stop(checks, stop, is_late=is_late, is_concave=is_concave)
                if not note:
                    next_check = _refine_and_schedule(admm, checks, allowed_gap_eur, bound.segment_error_eur)
            if weights.are_adaptive:
                weights.update(scenario_eur)
        prices = admm.prices
        reserve_prices = admm.reserves.prices if admm.reserves else None
        markup = admm.community_markup()
        prover.after_solve(admm, threads, bound_eur, allowed_gap_eur)

    if best is None or not np.isfinite(best.cost_eur):
        raise NotCoveredError("no plan was found that meets every draw and target")
    return Solution(
        schedule=admm.finish(best),
        cost_eur=best.cost_eur,
        lower_bound_eur=bound_eur,
        idle_eur=idle_eur,
        shadow_price=prices,
        solver="fast",
        rounds=iterations,
        note=note,
        community_markup=markup,
        reserve_price=reserve_prices,
    )


def _deadline(stop: Stop) -> float:
    return time.monotonic() + (np.inf if stop.seconds is None else stop.seconds)


def _refine_and_schedule(admm: Admm, checks: list[GapCheck], allowed_gap_eur: float, segment_error_eur: float) -> int:
    """Halve the segments if their width holds the gap open, and return the iteration of the next check."""
    iterations, gap_eur = checks[-1]
    # The estimated error misses a wide segment that the past has filled in part. A slowly closing gap reveals that.
    is_slow = admm.segments < MAX_SPECULATIVE_SEGMENTS and _has_stalled(checks, remaining_share=0.7)
    if is_slow or segment_error_eur > max(0.5 * allowed_gap_eur, 0.25 * gap_eur):
        admm.refine_segments()
        # The error of a secant goes with the square of its width.
        gap_eur -= 0.75 * min(segment_error_eur, gap_eur)
        segment_error_eur /= 4

    # More iterations narrow only the part of the gap that is not due to the segments.
    lasting_eur = min(segment_error_eur, 0.8 * min(gap_eur, allowed_gap_eur))
    # Extrapolate by GAP_DECAY to where the gap is reached, and aim a little beyond so as not to check just too early.
    growth = 1.05 * ((gap_eur - lasting_eur) / (allowed_gap_eur - lasting_eur)) ** (1 / GAP_DECAY)
    return round(iterations * min(max(growth, 1.2), 2.0))


def _has_stalled(checks: list[GapCheck], remaining_share: float) -> bool:
    """Return whether the gap is still more than this share of what it was after half as many iterations."""
    latest = checks[-1]
    earlier = [check for check in checks if check.iterations <= latest.iterations / 2]
    return bool(earlier) and latest.gap_eur > remaining_share * earlier[-1].gap_eur


def _reason_to_stop(checks: list[GapCheck], stop: Stop, *, is_late: bool, is_concave: bool) -> str:
    """Return why the solver gives up on its gap, or an empty string if it goes on."""
    iterations = checks[-1].iterations
    if is_late:
        return "The solver stopped at its time limit."
    if iterations >= stop.rounds:
        return f"The solver stopped at its limit of {stop.rounds} rounds."
    has_stalled = _has_stalled(checks, remaining_share=0.9)
    if has_stalled and is_concave and iterations >= 200:
        return "A premium above the import fee makes the cost concave, so the bound stays far below the plan."
    if has_stalled and iterations >= 500:
        return "The solver stopped because more rounds no longer narrowed the gap."
    return ""


def solve_and_price(
    problem: Problem, stop: Stop, price: Floats | None, idle_eur: float
) -> tuple[Solution, Floats, float]:
    """Solve, and also bound what the same stores and homes would cost if all energy were settled at `price`.

    The parts of a portfolio that are solved apart need such bounds, at common prices, for a bound on the whole.
    Returns the solution, the prices of `Problem.joint_market` and that bound. With no `price`, its own are used.
    """
    prover = _GivenPriceProver(problem, price, _deadline(stop))
    solution = solve(problem, stop, prover, idle_eur)
    return solution, solution.joint_price if price is None else price, max(prover.bounds_eur)


class _GivenPriceProver(BoundProver):
    """Also collects bounds at given prices.

    Those are probably near the problem's own, so the iterations start from them, and the first check is made at them.
    """

    def __init__(self, problem: Problem, price: Floats | None, deadline: float) -> None:
        self.initial_prices = price
        self.bounds_eur: list[float] = []  # Without the bid's part.
        self._probability = problem.market.probability
        self._deadline = deadline
        self._last_check_was_priced = False

    def evaluate(self, admm: Admm, threads: KernelThreads, weights: Floats) -> DualBound:
        self._last_check_was_priced = self.initial_prices is None or not self.bounds_eur
        if self._last_check_was_priced:
            return self._bound_at_given_prices(admm, threads, FIRST_PRICING_ITERATIONS)
        return admm.bound(threads, weights)

    def after_solve(self, admm: Admm, threads: KernelThreads, bound_eur: float, allowed_gap_eur: float) -> None:
        """Iterate at the given prices until the bound at them is about as good as the solve's own."""
        if self._last_check_was_priced:
            return
        for batch in range(MAX_PRICING_BATCHES):
            shortfall_eur = bound_eur - self._bound_at_given_prices(admm, threads, PRICING_ITERATIONS).eur
            rise_eur = self.bounds_eur[-1] - self.bounds_eur[-2] if batch else np.inf
            if time.monotonic() > self._deadline or min(shortfall_eur, rise_eur) < PRICING_TOLERANCE * allowed_gap_eur:
                return

    def _bound_at_given_prices(self, admm: Admm, threads: KernelThreads, iterations: int) -> DualBound:
        own_prices = admm.joint_prices
        if self.initial_prices is None:
            self.bounds_eur.clear()  # The earlier ones were at other prices.
        else:
            admm.joint_prices = self.initial_prices
            admm.advance(threads, iterations, self._probability, self._deadline, fixed_prices=True)
        bound = admm.bound(threads, self._probability)
        self.bounds_eur.append(bound.eur - admm.bid_bound_eur(self._probability))
        admm.joint_prices = own_prices
        return bound


def warm_up() -> None:
    """Compile and cache every kernel, or load it from the cache. Tiny problems use the same ones as any other."""
    one = np.ones(1)
    zero = np.zeros(1, int)
    price = np.full((1, 1), 0.1)
    market = MarketScenarios(
        probability=one,
        net_load_kwh=price,  # Any [scenario, step] array will do.
        price=price,
        short=price,
        long=price,
        product=zero,
        price_class=zero[None],
        least_kwh=-one,
        most_kwh=one,
    )
    battery = Stores.of(Devices.of(["battery"], capacity_kwh=1, charge_kw=1, discharge_kw=1), 1)
    no_stores = take(battery, slice(0))
    problem = Problem(1.0, market, ByRole(battery, no_stores, no_stores), repeats=True)
    solve(problem, Stop(rounds=1))
    Admm(problem).refine_segments()
    reserves = Reserves(
        market=replace(market, long=np.zeros((1, 1))),
        products=("fcr",),
        needs=np.ones((1, 4)),
        most_kw=np.ones((1, 1, 1)),
        cost_eur_per_kw=np.zeros((1, 1, 1)),
        start_room_kwh=np.ones((2, 1)),
    )
    solve(replace(problem, reserves=reserves), Stop(rounds=1))
