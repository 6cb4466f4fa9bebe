"""Budgets tried on Monte Carlo draws from the forecast, and the Pareto front of mean cost and deviation."""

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
from optimization.stores import EVERY_SCENARIO
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Situation
from optimization.strategies.studies.robust.formulation import robust_problem, sets_of
from optimization.strategies.studies.robust.problem import RobustProblem, RobustSchedule
from optimization.strategies.studies.robust.solving import RobustSolution, is_large, solve


class Budgets(NamedTuple):
    price_budget_hours: float
    net_load_budget: float
    hot_water_budget: float


def try_budgets(situation: Situation, grid: Sequence[Budgets | None], count: int) -> pd.DataFrame:
    """A row for each triple, all on the same `count` draws. None stands for the deterministic plan."""
    draws, rows = drawn_days(situation, count), []
    for budgets in grid:
        stated = (budgets or Budgets(0.0, 0.0, 0.0))._asdict()
        problem, solution = solve_with(situation, **stated, **({} if budgets else {"form": "two-sided"}))
        cost = trial_eur(draws, problem, solution.schedule)
        figures = {
            "mean_eur": cost.mean(),
            "deviation_eur": cost.std(ddof=1),
            "worst_case_eur": solution.worst.cost_eur,
        }
        rows.append(stated | {"deterministic": budgets is None} | figures | {"gap": solution.gap, "draws": count})
    return pd.DataFrame(rows)


def solve_with(situation: Situation, **method: object) -> tuple[RobustProblem, RobustSolution]:
    """By the general model where it is small enough, so that no solver's gap passes for the effect of a budget."""
    situation = replace(situation, options=replace(situation.options, method={**situation.options.method, **method}))
    problem = robust_problem(situation, sets_of(situation))
    return problem, solve(problem, situation.options.solver if is_large(problem) else "general", situation.stop)


@dataclass(frozen=True)
class Draws:
    days: Problem
    """A scenario for each draw. It has no sessions."""
    look_ahead_eur: float
    """What the look-ahead's net load and hot water cost with no device at work. It is no part of the day's cost."""


def drawn_days(situation: Situation, count: int) -> Draws:
    """Joint draws of the delivery day's price, load, PV and hot water. The look-ahead keeps to its median."""
    outlook, models = situation.outlook, situation.options.models
    drawn, median = outlook.scenarios("joint", count, models), outlook.scenarios("median", None, models)
    today = np.arange(len(drawn.starts)) < len(situation.terms.starts)
    names = ("home_load_kwh", "home_pv_kwh", "price_eur_per_mwh")
    paths = {name: np.where(today, getattr(drawn, name), getattr(median, name)) for name in names}
    hot_water = np.where(today, *(each.draws["hot_water_kwh"].kwh for each in (drawn, median)))
    drawn = drawn.with_draw("hot_water_kwh", hot_water)
    worn = replace(situation, options=replace(situation.options, aging_in_plan=True))
    days = formulate(worn, replace(drawn, sessions=drawn.sessions[:0], **paths))
    unmanaged = days.market.net_load_kwh + (days.stores.thermal.draw_kwh / days.stores.thermal.gain).sum(0)
    paid = market_eur(days.market.prices, 0 * unmanaged, unmanaged)
    return Draws(days, float(paid[0, ~today].sum()))


def trial_eur(draws: Draws, problem: RobustProblem, schedule: RobustSchedule) -> Floats:
    """[draw]: the cost if the bid, batteries and EVs keep to the schedule and the heaters aim at its levels.

    The batteries' wear is counted by rainflow, also where the plan counted it otherwise or not at all.
    """
    days, (_, drawn, visiting) = draws.days, problem.central.stores
    assert days.sites is not None
    planned = replace(drawn, draw_kwh=problem.draw_kwh).follow(schedule.energy_kwh.thermal)[1][:, schedule.path]
    drawn = replace(days.stores.thermal, reserve_kwh=0 * drawn.reserve_kwh)
    energy = schedule.energy_kwh._replace(thermal=drawn.charge_to(planned, days.shape[1])[0])
    # The forecast's sessions happen in every draw.
    stores = ByRole(days.stores.cycling, drawn, replace(visiting, scenario=np.full(len(visiting), EVERY_SCENARIO)))
    curtailed = schedule.curtailed * days.sites.curtailable_kwh[days.sites.curtailable]
    played = replay(replace(days, stores=stores), Schedule(schedule.bid_kwh + np.zeros(days.shape), energy, curtailed))
    return played.scenario_eur - draws.look_ahead_eur


def pareto_front(mean_eur: Floats, deviation_eur: Floats) -> Flags:
    """The points that no other beats in one measure and equals or beats in the other. Of equals, the first."""
    order, on_front = np.lexsort((deviation_eur, mean_eur)), np.zeros(len(mean_eur), bool)
    steadiest_before = np.minimum.accumulate(np.r_[np.inf, deviation_eur[order][:-1]])
    on_front[order] = deviation_eur[order] < steadiest_before
    return on_front
