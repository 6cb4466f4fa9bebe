"""A user's own quantile forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.history import History
from forecasting.names import NET_LOAD, OWN, PRICE
from forecasting.quantiles import MEDIAN, Forecast, completed


def with_own(history: History, series: str, starts: pd.DatetimeIndex, ours: Forecast, prefer: bool) -> Forecast:
    """With the user's forecast as one more model, if some levels of it cover the delivery day.

    The default model fills what it leaves of the look-ahead, and lends its spread to a forecast of one level only.
    """
    day, default = history.site.starts(history.day, history.day), ours.models[ours.default]
    rows = history.own[history.own["series"] == series]
    if not rows["start"].isin(day).any():
        return ours
    table = rows.pivot_table(index="start", columns="quantile", values="value").reindex(starts)
    table = table.loc[:, table.iloc[: len(day)].notna().all()]
    if not len(table.columns):
        note = f"your own forecast of {series} does not cover the whole day, and is not used"
        return replace(ours, notes=(*ours.notes, note)) if prefer else ours
    own = completed(table.to_numpy(dtype=float), table.columns.to_numpy(dtype=float))
    if len(table.columns) == 1:
        own = own + default - default[:, [MEDIAN]]
    own = np.where(table.notna().all(axis=1).to_numpy()[:, None], own, default)
    limits = {PRICE: history.price_limits, NET_LOAD: (-np.inf, np.inf)}.get(series, (0, np.inf))
    both = replace(ours, models=ours.models | {OWN: np.clip(own, *limits)})
    return replace(both, default=OWN, notes=(*ours.notes, f"{series} is your own forecast")) if prefer else both
