"""Tries budgets on Monte Carlo draws from the forecast, and finds the Pareto front of mean cost and its deviation.

As in Correa-Florez et al. (2018), each draw meets a fixed schedule, with no correction in delivery.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats
from optimization.costs import market_eur
from optimization.devices import ByRole
from optimization.problem import Problem, Schedule
from optimization.replay import replay
from optimization.solvers.hardware import approximated
from optimization.stores import EVERY_SCENARIO
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Situation
from optimization.strategies.studies.robust.problem import (
    RobustProblem,
    RobustSchedule,
    build_robust_problem,
    uncertainty_sets,
)
from optimization.strategies.studies.robust.solving import RobustSolution, is_large, solve


class Budgets(NamedTuple):
    """The budgets of uncertainty: how far the worst case may go in each series. They are fields of `RobustOptions`."""

    price_budget_hours: float
    net_load_budget: float
    hot_water_budget: float


@dataclass(frozen=True)
class SampledDays:
    """Monte Carlo draws of one delivery day."""

    days: Problem
    """A scenario for each draw. It has no sessions."""
    look_ahead_eur: float
    """What the look-ahead's net load and hot water cost with no control. It is no part of the day's cost."""


def try_budgets(situation: Situation, grid: Sequence[Budgets | None], count: int) -> pd.DataFrame:
    """Return a row for each entry of `grid`, all tried on the same `count` draws. None is the deterministic plan."""
    samples = sample_days(situation, count)
    rows = []
    for budgets in grid:
        stated = (budgets or Budgets(0.0, 0.0, 0.0))._asdict()
        # The one-sided form is centred on the intervals' midpoints, so with no budgets it is not deterministic.
        settings = stated if budgets else stated | {"form": "two-sided"}
        problem, solution = solve_with(situation, **settings)
        cost_eur = trial_eur(samples, problem, solution.schedule)
        rows.append(
            {
                **stated,
                "deterministic": budgets is None,
                "mean_eur": cost_eur.mean(),
                "deviation_eur": cost_eur.std(ddof=1),
                "worst_case_eur": solution.worst.cost_eur,
                "gap": solution.gap,
                "draws": count,
            }
        )
    return pd.DataFrame(rows)


def solve_with(situation: Situation, **settings: object) -> tuple[RobustProblem, RobustSolution]:
    """Build and solve the robust problem with some of its settings overridden.

    The general model is used where the problem is small enough, so that no solver's gap passes for a budget's effect.
    """
    options = replace(situation.options, method={**situation.options.method, **settings})
    situation = replace(situation, options=options)
    problem = build_robust_problem(situation, uncertainty_sets(situation))
    return problem, solve(problem, options.solver if is_large(problem) else "general", situation.stop)


def sample_days(situation: Situation, count: int) -> SampledDays:
    """Draw the delivery day's price, load, PV and hot water jointly. The look-ahead stays at its median."""
    models = situation.options.models
    joint = situation.outlook.scenarios("joint", count, models)
    median = situation.outlook.scenarios("median", None, models)
    is_delivery_day = np.arange(len(joint.starts)) < len(situation.terms.starts)
    hot_water = np.where(is_delivery_day, joint.draws["hot_water_kwh"].kwh, median.draws["hot_water_kwh"].kwh)
    scenarios = replace(
        joint.with_draw("hot_water_kwh", hot_water),
        home_load_kwh=np.where(is_delivery_day, joint.home_load_kwh, median.home_load_kwh),
        home_pv_kwh=np.where(is_delivery_day, joint.home_pv_kwh, median.home_pv_kwh),
        price_eur_per_mwh=np.where(is_delivery_day, joint.price_eur_per_mwh, median.price_eur_per_mwh),
        sessions=joint.sessions[:0],
    )
    with_wear = replace(situation, options=replace(situation.options, aging_in_plan=True))
    days = approximated(formulate(with_wear, scenarios))

    thermal = days.stores.thermal
    uncontrolled_kwh = days.market.net_load_kwh + (thermal.draw_kwh / thermal.gain).sum(0)
    step_eur = market_eur(days.market.prices, np.zeros_like(uncontrolled_kwh), uncontrolled_kwh)
    return SampledDays(days, look_ahead_eur=float(step_eur[0, ~is_delivery_day].sum()))


def trial_eur(samples: SampledDays, problem: RobustProblem, schedule: RobustSchedule) -> Floats:
    """Return each draw's cost if the bid, batteries and EVs keep to the schedule, and the heaters aim at its levels.

    Battery wear is counted by rainflow, also where the plan counted it otherwise or not at all.
    """
    days = samples.days
    assert days.sites is not None
    planned_thermal = replace(problem.central.stores.thermal, draw_kwh=problem.draw_kwh)
    _, planned_level, _ = planned_thermal.follow(schedule.energy_kwh.thermal)
    # The soft minimum is never settled, so it is no part of a draw's cost.
    thermal = replace(days.stores.thermal, reserve_kwh=np.zeros_like(planned_thermal.reserve_kwh))
    thermal_kwh, _, _ = thermal.charge_to(planned_level[:, schedule.path], days.shape[1])
    # The forecast's sessions happen in every draw.
    sessions = problem.central.stores.sessions
    sessions = replace(sessions, scenario=np.full(len(sessions), EVERY_SCENARIO))

    fixed_schedule = Schedule(
        bid_kwh=schedule.bid_kwh + np.zeros(days.shape),
        energy_kwh=schedule.energy_kwh._replace(thermal=thermal_kwh),
        curtailed_kwh=schedule.curtailed_share * days.sites.curtailable_kwh[days.sites.curtailable],
    )
    replayed = replay(replace(days, stores=ByRole(days.stores.cycling, thermal, sessions)), fixed_schedule)
    return replayed.scenario_eur - samples.look_ahead_eur


def pareto_front(mean_eur: Floats, deviation_eur: Floats) -> Flags:
    """Mark the points that no other beats in one measure and equals or beats in the other. Of equals, the first."""
    order = np.lexsort((deviation_eur, mean_eur))
    deviation = deviation_eur[order]
    least_before = np.minimum.accumulate(np.r_[np.inf, deviation[:-1]])
    on_front = np.zeros(len(mean_eur), bool)
    on_front[order] = deviation < least_before
    return on_front
