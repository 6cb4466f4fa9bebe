"""One day's sets for price, net load and hot water (Correa-Florez et al. 2018, Tavares 2021)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, ratio
from forecasting.names import HOT_WATER, LOAD, NET_LOAD, PRICE, PV
from forecasting.outlook import Outlook
from forecasting.scenarios.paths import Marginals
from forecasting.scenarios.types import Scenarios
from forecasting.sets.budget import BudgetSet, interval, outer_levels, percentage_box, quantile_interval
from forecasting.sets.homes import diversity_kwh


@dataclass(frozen=True)
class Uncertainty:
    """What to guard against. docs/robust.md explains each setting, and where its default comes from."""

    price_budget_hours: float = 0.0
    net_load_budget: float = 0.4
    hot_water_budget: float = 0.2
    form: Literal["two-sided", "one-sided"] = "two-sided"
    interval: float = 0.8
    quantiles: Literal["portfolio", "summed"] = "portfolio"
    price_deviation: float | None = None
    load_deviation: float | None = None
    pv_deviation: float | None = None


@dataclass(frozen=True)
class DaySets:
    """Steps include the look-ahead."""

    median: Scenarios
    price: BudgetSet
    """In EUR/MWh. Its total budget, in steps, is that of the delivery day."""
    net_load: BudgetSet
    pv_part: Floats
    """[step]: the share of a deviation in net load that is the PV's. The rest is the load's."""
    hot_water: BudgetSet
    """[tank home, step]"""

    def load_and_pv(self, net_load_kwh: Floats) -> tuple[Floats, Floats]:
        """The load and the PV behind [..., step] net loads."""
        load, pv = self.median.load_kwh[0], self.median.pv_kwh[0]
        deviation = net_load_kwh - (load - pv)
        return load + (1 - self.pv_part) * deviation, np.maximum(pv - self.pv_part * deviation, 0)

    def interval_index(self, steps: int) -> float:
        """The intervals' summed width over their summed largest size, in the first `steps` steps.

        The study takes the mean of each step's width over its upper edge, which can be zero or negative.
        """
        low, high = self.net_load.low[:steps], self.net_load.high[:steps]
        return float(ratio((high - low).sum(), np.maximum(np.abs(low), np.abs(high)).sum(), otherwise=0.0))

    def table(self, steps: int) -> pd.DataFrame:
        """The rows of `uncertainty_sets`: portfolio totals in the first `steps` steps, for what is uncertain at all."""
        sets = {PRICE: self.price, NET_LOAD: self.net_load, HOT_WATER: self.hot_water}
        frames = [
            pd.DataFrame({"start": self.median.starts[:steps], "series": series}).assign(
                **{name: np.atleast_2d(getattr(each, name)).sum(0)[:steps] for name in ("centre", "low", "high")},
                step_budget=float(each.step_budget),
                total_budget=float(min(each.total_budget, each.step_budget * steps)),
            )
            for series, each in sets.items()
            if series == NET_LOAD or (each.high > each.low).any()
        ]
        return pd.concat(frames, ignore_index=True)


def day_sets(outlook: Outlook, uncertainty: Uncertainty, models: Mapping[str, str] | None = None) -> DaySets:
    median, marginals = outlook.scenarios("median", None, models), outlook.marginals(models)
    if uncertainty.price_deviation is None:
        price = quantile_interval(median.price_eur_per_mwh[0], marginals.price, uncertainty.interval)
    else:
        price = percentage_box(median.price_eur_per_mwh[0], uncertainty.price_deviation)
    net_load, pv_part = _net_load(outlook, median, marginals, uncertainty)
    hot_water = _hot_water(outlook, median, uncertainty)
    if uncertainty.form == "one-sided":
        price, net_load = price.around_midpoint(), net_load.around_midpoint()
        mean, half_width = hot_water.centre, (hot_water.high - hot_water.low) / 2
        hot_water = BudgetSet(mean, np.maximum(mean - half_width, 0), mean + half_width)
    return DaySets(
        median,
        replace(price, total_budget=uncertainty.price_budget_hours * outlook.site.steps_per_hour),
        replace(net_load, step_budget=uncertainty.net_load_budget),
        pv_part,
        replace(hot_water, step_budget=uncertainty.hot_water_budget),
    )


def _net_load(
    outlook: Outlook, median: Scenarios, marginals: Marginals, uncertainty: Uncertainty
) -> tuple[BudgetSet, Floats]:
    boxed = uncertainty.load_deviation is not None or uncertainty.pv_deviation is not None
    summed = uncertainty.quantiles == "summed"

    def one(series: str, centre: Floats, quantiles: Floats, deviation: float | None) -> BudgetSet:
        if boxed:
            return percentage_box(centre, deviation or 0.0)
        if summed:
            quantiles = np.maximum(
                quantiles + diversity_kwh(outlook.homes.load if series == LOAD else outlook.homes.pv), 0
            ) * (quantiles[:, -1:] > 0)
        return quantile_interval(centre, quantiles, uncertainty.interval)

    load = one(LOAD, median.load_kwh[0], marginals.load, uncertainty.load_deviation)
    pv = one(PV, median.pv_kwh[0], marginals.pv, uncertainty.pv_deviation)
    centre, widths = load.centre - pv.centre, np.stack([load.high - load.low, pv.high - pv.low])
    if boxed or summed:
        net_load = interval(centre, load.low - pv.high, load.high - pv.low)
    else:
        # Errors that are independent add up in their variances.
        net_load, widths = quantile_interval(centre, marginals.net_load, uncertainty.interval), widths**2
    all_pv_lost = ratio(pv.centre, net_load.high - centre, otherwise=1.0)
    return net_load, np.minimum(ratio(widths[1], widths.sum(0), otherwise=0.0), all_pv_lost)


def _hot_water(outlook: Outlook, median: Scenarios, uncertainty: Uncertainty) -> BudgetSet:
    mean = median.draws[HOT_WATER].kwh[:, 0]
    if not len(mean):
        return BudgetSet(mean, mean, mean)
    if uncertainty.quantiles == "summed":
        edges = np.quantile(median.draws[HOT_WATER].past_kwh, outer_levels(uncertainty.interval), axis=1).astype(float)
        return interval(mean, *edges[..., np.arange(mean.shape[1]) % edges.shape[2]])
    total = quantile_interval(mean.sum(0), outlook.quantiles(HOT_WATER).to_numpy(), uncertainty.interval)
    share = ratio(mean, mean.sum(0), otherwise=1 / len(mean))
    return interval(mean, share * total.low, share * total.high)
