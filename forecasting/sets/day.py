"""One day's uncertainty sets for price, net load and hot water (Correa-Florez et al. 2018, Tavares 2021).

`Uncertainty` describes the options, such as "summed" quantiles and the "one-sided" form. "The study" is the first
of those papers, and docs/robust.md says where flexbid differs from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, nan_quantiles, ratio
from forecasting.homes.samples import HomeSamples
from forecasting.names import HOT_WATER, LOAD, NET_LOAD, PRICE, PV
from forecasting.outlook import Outlook
from forecasting.quantiles import LEVELS
from forecasting.scenarios.paths import Marginals
from forecasting.scenarios.types import Scenarios
from forecasting.sets.budget import BudgetSet, interval, outer_levels, percentage_box, quantile_interval
from forecasting.sets.uncertainty import Uncertainty


@dataclass(frozen=True)
class DaySets:
    """The sets of one delivery day and its look-ahead, around the median scenario."""

    median: Scenarios
    price: BudgetSet
    """In EUR/MWh. Its total budget is in steps, and is that of the delivery day."""
    net_load: BudgetSet
    """In kWh, for the portfolio."""
    pv_part: Floats
    """[step]: the share of a deviation in net load that is attributed to PV. The rest is attributed to load."""
    hot_water: BudgetSet
    """[tank home, step], in kWh."""

    def load_and_pv(self, net_load_kwh: Floats) -> tuple[Floats, Floats]:
        """Split net loads [..., step] into load and PV."""
        load = self.median.load_kwh[0]
        pv = self.median.pv_kwh[0]
        deviation = net_load_kwh - (load - pv)
        return load + (1 - self.pv_part) * deviation, np.maximum(pv - self.pv_part * deviation, 0)

    def interval_index(self, steps: int) -> float:
        """Return the net load's relative uncertainty in the first `steps` steps: Σ (high − low) / Σ max(|low|, |high|).

        The study averages each step's width over its upper edge instead, but that edge can be zero or negative.
        """
        low = self.net_load.low[:steps]
        high = self.net_load.high[:steps]
        return float(ratio((high - low).sum(), np.maximum(np.abs(low), np.abs(high)).sum(), otherwise=0.0))

    def table(self, steps: int) -> pd.DataFrame:
        """Return the rows of `uncertainty_sets`: the portfolio's totals in the first `steps` steps.

        Price and hot water are left out if they are certain.
        """

        def total(values: Floats) -> Floats:
            return np.atleast_2d(values).sum(0)[:steps]

        frames = []
        for series, budget_set in {PRICE: self.price, NET_LOAD: self.net_load, HOT_WATER: self.hot_water}.items():
            if series == NET_LOAD or (budget_set.high > budget_set.low).any():
                columns = {
                    "start": self.median.starts[:steps],
                    "series": series,
                    "centre": total(budget_set.centre),
                    "low": total(budget_set.low),
                    "high": total(budget_set.high),
                    "step_budget": float(budget_set.step_budget),
                    "total_budget": float(min(budget_set.total_budget, budget_set.step_budget * steps)),
                }
                frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)


def day_sets(outlook: Outlook, uncertainty: Uncertainty, models: Mapping[str, str] | None = None) -> DaySets:
    """Build the sets from the outlook's quantiles, or as percentage boxes where `uncertainty` gives a deviation."""
    median = outlook.scenarios("median", None, models)
    marginals = outlook.marginals(models)
    if uncertainty.price_deviation is None:
        price = quantile_interval(median.price_eur_per_mwh[0], marginals.price, uncertainty.interval)
    else:
        price = percentage_box(median.price_eur_per_mwh[0], uncertainty.price_deviation)
    net_load, pv_part = _net_load_set(outlook, median, marginals, uncertainty)
    hot_water = _hot_water_set(outlook, median, uncertainty)
    if uncertainty.form == "one-sided":
        # The study's intervals are symmetric.
        price = price.around_midpoint()
        net_load = net_load.around_midpoint()
        mean = hot_water.centre
        half_width = (hot_water.high - hot_water.low) / 2
        hot_water = BudgetSet(mean, np.maximum(mean - half_width, 0), mean + half_width)
    return DaySets(
        median=median,
        price=replace(price, total_budget=uncertainty.price_budget_hours * outlook.site.steps_per_hour),
        net_load=replace(net_load, step_budget=uncertainty.net_load_budget),
        pv_part=pv_part,
        hot_water=replace(hot_water, step_budget=uncertainty.hot_water_budget),
    )


def diversity_kwh(homes: HomeSamples) -> Floats:
    """Return [step, level]: the sum of the homes' own quantiles, less the quantiles of their sum.

    The former is wider, because it assumes that all homes err in the same direction at once.
    """
    summed_in_order = np.sort(homes.kwh(), axis=1).sum(axis=0, dtype=float)
    return nan_quantiles(summed_in_order.T, LEVELS) - nan_quantiles(homes.total_kwh.T, LEVELS)


def _net_load_set(
    outlook: Outlook, median: Scenarios, marginals: Marginals, uncertainty: Uncertainty
) -> tuple[BudgetSet, Floats]:
    """Return the net load's interval, and `DaySets.pv_part`."""
    is_box = uncertainty.load_deviation is not None or uncertainty.pv_deviation is not None
    is_summed = uncertainty.quantiles == "summed"

    def series_set(series: str, centre: Floats, quantiles: Floats, deviation: float | None) -> BudgetSet:
        if is_box:
            return percentage_box(centre, deviation or 0.0)
        if is_summed:
            homes = outlook.homes.load if series == LOAD else outlook.homes.pv
            can_be_positive = quantiles[:, -1:] > 0
            quantiles = np.maximum(quantiles + diversity_kwh(homes), 0) * can_be_positive
        return quantile_interval(centre, quantiles, uncertainty.interval)

    load = series_set(LOAD, median.load_kwh[0], marginals.load, uncertainty.load_deviation)
    pv = series_set(PV, median.pv_kwh[0], marginals.pv, uncertainty.pv_deviation)
    centre = load.centre - pv.centre
    load_width = load.high - load.low
    pv_width = pv.high - pv.low
    if is_box or is_summed:
        # The worst cases of load and PV coincide, so their widths add up.
        net_load = interval(centre, load.low - pv.high, load.high - pv.low)
        pv_part = ratio(pv_width, load_width + pv_width, otherwise=0.0)
    else:
        # Independent errors add up in their variances.
        net_load = quantile_interval(centre, marginals.net_load, uncertainty.interval)
        pv_part = ratio(pv_width**2, load_width**2 + pv_width**2, otherwise=0.0)
    # At the interval's upper edge, no more than all PV can be lost.
    max_pv_part = ratio(pv.centre, net_load.high - centre, otherwise=1.0)
    return net_load, np.minimum(pv_part, max_pv_part)


def _hot_water_set(outlook: Outlook, median: Scenarios, uncertainty: Uncertainty) -> BudgetSet:
    """Return each tank's interval: that of its own past days if "summed", or else its share of the portfolio's."""
    draws = median.draws[HOT_WATER]
    mean = draws.kwh[:, 0]
    if not len(mean):
        return BudgetSet(mean, mean, mean)
    if uncertainty.quantiles == "summed":
        edges = np.quantile(draws.past_kwh, outer_levels(uncertainty.interval), axis=1).astype(float)
        low, high = edges[..., np.arange(mean.shape[1]) % edges.shape[2]]  # The look-ahead repeats the day.
        return interval(mean, low, high)
    total = quantile_interval(mean.sum(0), outlook.quantiles(HOT_WATER).to_numpy(), uncertainty.interval)
    share = ratio(mean, mean.sum(0), otherwise=1 / len(mean))
    return interval(mean, share * total.low, share * total.high)
