"""The days that `hull` guards against, and whether the real day was among them."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pandas as pd

from forecasting.names import LOAD, PV
from forecasting.sets.budget import TOLERANCE, percentage_box
from forecasting.sets.hull import hull_distance, oversample, season_days
from optimization.arrays import Floats, sum_matrix
from optimization.errors import SchedulingError
from optimization.fleet import Fleet
from optimization.sites import Sites
from optimization.strategies.interface import Options, Plan, Situation
from optimization.strategies.studies.hull.problem import Days, zones_of


@dataclass(frozen=True)
class Method:
    """docs/settings.md explains each setting."""

    uncertainty: Literal["hull", "budget", "none"] = "hull"
    copies: int = 9
    jitter: float = 0.05
    deviation: float = 0.15
    load_factor: float = 0.0
    segments: int = 8
    iterations: int = 30
    keep_schedule: bool | None = None

    @classmethod
    def of(cls, options: Options) -> Self:
        return cls(**options.method)


def days_of(situation: Situation, method: Method, load_kwh: Floats, pv_kwh: Floats) -> Days:
    """From the forecast, [zone, step of the day]."""
    if method.uncertainty == "none":
        return Days(load_kwh[None], pv_kwh[None])
    if method.uncertainty == "budget":
        boxes = (percentage_box(centre, method.deviation) for centre in (load_kwh, pv_kwh))
        load, pv = (np.stack([box.centre, box.lowest, box.highest]) for box in boxes)
        return Days(load, pv, stepwise=True)
    if situation.past is None:
        raise SchedulingError("hull needs the readings of past days, and was given none.")
    past, starts = situation.past(), situation.terms.starts
    rng = np.random.default_rng(starts[0].toordinal())
    load, pv = (
        oversample(season_days(readings, starts, past.timezone), method.copies, method.jitter, rng)
        for readings in (past.load_kwh, past.pv_kwh)
    )
    return Days(np.concatenate([load_kwh[None], load]), np.concatenate([pv_kwh[None], pv]))


def envelope(days: Days, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """The rows of `uncertainty_sets`: the forecast, and the least and the most of the portfolio in each step."""
    frames = [
        pd.DataFrame({"start": starts, "series": name, "centre": total[0], "low": total.min(0), "high": total.max(0)})
        for name, total in ((LOAD, days.load_kwh.sum(1)), (PV, days.pv_kwh.sum(1)))
    ]
    return pd.concat(frames, ignore_index=True).assign(step_budget=1.0, total_budget=float(len(starts)))


def review(fleet: Fleet, options: Options, plan: Plan, measured: Sites) -> dict[str, float]:
    """For load and PV: whether the real day was inside the set, and if not how far off, as a share of its peak."""
    by_zone, figures = sum_matrix(*zones_of(fleet.network, len(fleet.homes))), dict[str, float]()
    for name, homes in (("load", measured.load_kwh), ("pv", measured.pv_kwh)):
        vertices, actual = plan.arrays[f"{name}_days_kwh"], by_zone @ homes[:, 0]
        if Method.of(options).uncertainty == "hull":
            off = hull_distance(vertices, actual)
        else:
            total = vertices.sum(1)
            beyond = np.maximum(actual.sum(0) - total.max(0), total.min(0) - actual.sum(0)).max()
            off = float(beyond / (total.max() or 1.0)) if beyond > TOLERANCE else 0.0
        figures |= {f"{name}_in_set": float(off == 0), f"{name}_distance": off}
    return figures
