"""The days that span the uncertainty set of `hull`, and whether the real day lay inside it."""

import numpy as np
import pandas as pd

from forecasting.names import LOAD, PV
from forecasting.sets.budget import TOLERANCE, percentage_box
from forecasting.sets.hull import hull_distance, oversample, season_days
from optimization.arrays import Floats
from optimization.errors import SchedulingError
from optimization.fleet import Fleet
from optimization.options import HullOptions, Options
from optimization.sites import Sites
from optimization.strategies.interface import Plan, Situation
from optimization.strategies.studies.hull.problem import VertexDays, load_and_pv_by_zone

# The keys in `Plan.arrays` of the vertices.
LOAD_DAYS = "load_days_kwh"
PV_DAYS = "pv_days_kwh"


def vertex_days(situation: Situation, settings: HullOptions, load_kwh: Floats, pv_kwh: Floats) -> VertexDays:
    """Return the vertices of the set that the settings ask for, given the [zone, step of the day] forecast."""
    if settings.uncertainty == "none":
        return VertexDays(load_kwh[None], pv_kwh[None])
    if settings.uncertainty == "budget":
        return VertexDays(_box(load_kwh, settings.deviation), _box(pv_kwh, settings.deviation), stepwise=True)
    if situation.past is None:
        raise SchedulingError("hull needs the readings of past days, and was given none.")

    past = situation.past()
    starts = situation.terms.starts
    rng = np.random.default_rng(starts[0].toordinal())  # The same day always gets the same jitter.
    past_load = oversample(season_days(past.load_kwh, starts, past.timezone), settings.copies, settings.jitter, rng)
    past_pv = oversample(season_days(past.pv_kwh, starts, past.timezone), settings.copies, settings.jitter, rng)
    return VertexDays(np.concatenate([load_kwh[None], past_load]), np.concatenate([pv_kwh[None], past_pv]))


def _box(forecast_kwh: Floats, deviation: float) -> Floats:
    """Return the forecast, and the lowest and the highest day of the box around it."""
    box = percentage_box(forecast_kwh, deviation)
    return np.stack([box.centre, box.lowest, box.highest])


def envelope_table(days: VertexDays, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """Return the rows of `uncertainty_sets`: the portfolio's forecast, least and most in each step."""
    frames = [
        pd.DataFrame({"start": starts, "series": name, "centre": total[0], "low": total.min(0), "high": total.max(0)})
        for name, total in ((LOAD, days.load_kwh.sum(1)), (PV, days.pv_kwh.sum(1)))
    ]
    # The table is shared with sets that have budgets. Full budgets mean that every step may reach its low or high.
    return pd.concat(frames, ignore_index=True).assign(step_budget=1.0, total_budget=float(len(starts)))


def review(fleet: Fleet, options: Options, plan: Plan, measured: Sites) -> dict[str, float]:
    """Return, for load and PV, whether the real day lay in the set, and its distance as a share of the set's peak."""
    is_hull = HullOptions(**options.method).uncertainty == "hull"
    load_kwh, pv_kwh = load_and_pv_by_zone(measured, fleet.network)
    figures = {}
    for name, key, actual_kwh in (("load", LOAD_DAYS, load_kwh), ("pv", PV_DAYS, pv_kwh)):
        vertices = plan.arrays[key]
        away = hull_distance(vertices, actual_kwh) if is_hull else _distance_from_box(vertices, actual_kwh)
        figures[f"{name}_in_set"] = float(away == 0)
        figures[f"{name}_distance"] = away
    return figures


def _distance_from_box(vertices: Floats, actual_kwh: Floats) -> float:
    """Return the most by which the portfolio's total leaves the vertices' range in a step, as a share of their peak."""
    totals = vertices.sum(1)
    actual = actual_kwh.sum(0)
    outside_kwh = np.maximum(actual - totals.max(0), totals.min(0) - actual).max()
    return float(outside_kwh / (totals.max() or 1.0)) if outside_kwh > TOLERANCE else 0.0
