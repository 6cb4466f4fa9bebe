"""Days step by step, summed over the portfolio: what the day charts draw."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.books.scores import outcomes
from storage.calendar import day_starts
from storage.workspace import Workspace

BANDS = {0.1: "low", 0.5: "median", 0.9: "high"}
FORECAST_SERIES = {"net_load_kwh": "net_load", "price_eur_per_mwh": "price"}
ROWS_AT_ONCE = 2_000_000


def common_series(
    workspace: Workspace, first: date, last: date, mode: str, as_of: pd.Timestamp | None = None
) -> pd.DataFrame:
    """By step: `net_load` and `price` as measured, and the default forecasts' bands, such as `price_low`."""
    series = pd.DataFrame(index=day_starts(workspace.settings.site, first, (last - first).days + 1))
    forecasts = workspace.lake.read("forecasts", first, last, mode)
    for name, prefix in FORECAST_SERIES.items():
        for level, band in BANDS.items():
            series[f"{prefix}_{band}"] = np.nan
            if not forecasts.empty:
                chosen = forecasts["is_default"] & (forecasts["series"] == name)
                rows = forecasts[chosen & np.isclose(forecasts["quantile"], level)]
                series[f"{prefix}_{band}"] = rows.set_index("start")["value"]
    measured = outcomes(workspace, as_of, first, last)
    for name, prefix in FORECAST_SERIES.items():
        series[prefix] = measured[name]
    return series


def strategy_series(workspace: Workspace, first: date, last: date, mode: str, strategy: str) -> pd.DataFrame:
    """By step: `position` and `metered`, and for the plan and for delivery the `battery` and `tank` levels and the
    `ev` energy, as `battery` and `battery_planned`. All are in kWh."""
    lake, portfolio = workspace.lake, workspace.portfolio
    series = pd.DataFrame(index=day_starts(workspace.settings.site, first, (last - first).days + 1))
    settled = lake.read("settlements", first, last, mode, strategy)
    settled = settled.reindex(columns=["start", "position_kwh", "metered_kwh"]).set_index("start")
    series["position"], series["metered"] = settled["position_kwh"], settled["metered_kwh"]
    if workspace.settings.tariff:
        series["position"] = np.nan
    kinds = {
        "battery": (portfolio.batteries, "level_kwh"),
        "tank": (portfolio.water_heaters, "level_kwh"),
        "ev": (portfolio.evs, "energy_kwh"),
    }
    days_at_once = max(1, ROWS_AT_ONCE // (100 * max(1, len(portfolio.devices))))
    for table, suffix in (("deliveries", ""), ("setpoints", "_planned")):
        series[[kind + suffix for kind in kinds]] = np.nan
        for offset in range(0, (last - first).days + 1, days_at_once):
            begin = first + timedelta(offset)
            end = min(last, begin + timedelta(days_at_once - 1))
            rows = lake.read(table, begin, end, mode, strategy, ["start", "device_id", "energy_kwh", "level_kwh"])
            for kind, (devices, column) in kinds.items():
                sums = rows[rows["device_id"].isin(devices["device_id"])].groupby("start")[column].sum()
                if not sums.empty:
                    series.loc[sums.index, kind + suffix] = sums
    return series.astype(float)


def bid_products(bids: pd.DataFrame, prices: pd.Series) -> pd.DataFrame:
    """A row for each product: its volume in kWh at the floor, at the cap, and at its entry in `prices`."""
    products = []
    for (start, end), curve in bids.sort_values("price_eur_per_mwh").groupby(["start", "end"]):
        points, volumes = curve["price_eur_per_mwh"].to_numpy(), curve["volume_kwh"].to_numpy()
        price = prices[(prices.index >= start) & (prices.index < end)].mean()
        volume = volumes[0] if volumes[0] == volumes[-1] else np.interp(price, points, volumes)
        products.append((start, end, price, volume, volumes[0], volumes[-1], len(curve)))
    return pd.DataFrame(products, columns=["start", "end", "price", "volume", "at_floor", "at_cap", "points"])
