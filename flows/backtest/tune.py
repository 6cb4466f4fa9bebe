"""Try budgets of `robust` on one day, from what was known at its gate closure."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from flows.books.ledger import Ledger
from flows.books.levels import expected_start
from flows.books.terms import fleet_on, terms_on
from flows.day.strategy import resolve
from flows.inputs.forecast import load_outlook
from flows.runtime.context import RunContext
from optimization.strategies.interface import Situation
from optimization.strategies.studies.robust.tuning import Budgets, pareto_front, try_budgets
from storage.workspace import open_workspace

TABLE = "tuning"
TRIPLE = list(Budgets._fields)
DIGITS = 6
"""Costs that agree to so many decimals are equal, so that a solver's rounding puts no point on the front."""


def situation_on(run: RunContext, day: date, strategy: str) -> Situation:
    """The devices start as a live run would expect them to, or at their initial levels where none has run."""
    workspace = open_workspace(run.workspace)
    options = resolve(workspace.settings, strategy).options
    fleet, terms = fleet_on(workspace, day, options), terms_on(workspace, day, options, run.cutoff(day))
    start, eve = expected_start(workspace, Ledger(workspace.lake, "live", strategy), day, fleet, run.cutoff(day))
    return Situation(fleet, terms, options, load_outlook(run, day), start, eve)


def tune_part(run: RunContext, day: date, strategy: str, grid: Sequence[Budgets | None], draws: int) -> pd.DataFrame:
    """Every part of a day's grid meets the same draws."""
    return try_budgets(situation_on(run, day, strategy), grid, draws)


def over_days(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each triple: its mean daily cost, and the root of its mean daily variance."""
    triples = rows.assign(variance=rows["deviation_eur"] ** 2).groupby(["deterministic", *TRIPLE], as_index=False)
    means = triples[["mean_eur", "variance", "worst_case_eur"]].mean()
    return with_front(means.assign(deviation_eur=np.sqrt(means.pop("variance"))))


def with_front(rows: pd.DataFrame) -> pd.DataFrame:
    """Adds `on_front`. Of triples that do equally well, the smallest is on it. The deterministic plan is no triple."""
    rows = rows.sort_values(["deterministic", *TRIPLE], ignore_index=True)
    measures = rows.loc[~rows["deterministic"], ["mean_eur", "deviation_eur"]].round(DIGITS).to_numpy().T
    return rows.assign(on_front=np.r_[pareto_front(*measures), np.zeros(rows["deterministic"].sum(), bool)])
