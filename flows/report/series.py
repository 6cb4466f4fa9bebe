"""Days step by step, summed over the portfolio: what the day charts draw."""

from datetime import date

import numpy as np
import pandas as pd

from flows.day.loading import spans_by_step
from flows.day.scores import outcomes
from flows.report.orders import positions
from optimization.market.orders import BLOCKS
from storage.calendar import DAY_AHEAD, day_starts
from storage.workspace import OpenedWorkspace

BANDS = {0.1: "low", 0.5: "median", 0.9: "high"}
FORECAST_SERIES = {"net_load_kwh": "net_load", "price_eur_per_mwh": "price"}


def common_series(
    workspace: OpenedWorkspace, first: date, last: date, mode: str, as_of: pd.Timestamp | None = None
) -> pd.DataFrame:
    """By step: `net_load` and `price` as measured, and the default forecasts' bands, such as `price_low`."""
    return pd.concat(_common(*span, mode, as_of) for span in spans_by_step(workspace, first, last, mode))


def _common(workspace: OpenedWorkspace, first: date, last: date, mode: str, as_of: pd.Timestamp | None) -> pd.DataFrame:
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


def strategy_series(
    workspace: OpenedWorkspace, first: date, last: date, mode: str, strategy: str, with_devices: bool = True
) -> pd.DataFrame:
    """By step, in kWh: `position` after the day-ahead auction, the like of `position_ida1`, `metered`, and the sums of
    each kind of device, such as `battery_level`, `battery_level_planned` and `ev_energy`."""
    return pd.concat(_own(*span, mode, strategy, with_devices) for span in spans_by_step(workspace, first, last, mode))


def _own(
    workspace: OpenedWorkspace, first: date, last: date, mode: str, strategy: str, with_devices: bool
) -> pd.DataFrame:
    series = pd.DataFrame(index=day_starts(workspace.settings.site, first, (last - first).days + 1))
    settled = workspace.lake.read("settlements", first, last, mode, strategy)
    settled = settled.reindex(columns=["start", "position_kwh", "metered_kwh"]).set_index("start")
    series["position"], series["metered"] = settled["position_kwh"], settled["metered_kwh"]
    if workspace.settings.tariff:
        series["position"] = np.nan
    held = workspace.lake.read("positions", first, last, mode, strategy, ["start", "auction", "position_kwh"])
    for auction, rows in held.set_index("start").groupby("auction")["position_kwh"]:
        rows = rows[rows.index.isin(series.index)]
        series.loc[rows.index, "position" if auction == DAY_AHEAD else f"position_{auction}"] = rows
    if not with_devices:
        return series.astype(float)
    delivered, planned = (_by_kind(workspace, t, first, last, mode, strategy) for t in ("deliveries", "setpoints"))
    # A plan's energies would crowd those that were delivered.
    planned.loc[planned.index.isin(delivered.index), planned.columns.str.endswith("_energy")] = np.nan
    return series.assign(**delivered, **planned.add_suffix("_planned")).astype(float)


def with_orders(
    workspace: OpenedWorkspace, series: pd.DataFrame, first: date, last: date, mode: str, strategy: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Common and own series with the range of the blocks, and the orders by product.

    Before settlement, the position is the orders at the auction's price, or else at the forecast's median.
    """
    bids, blocks = (workspace.lake.read(table, first, last, mode, strategy) for table in ("bids", BLOCKS))
    if bids.empty:
        return series, pd.DataFrame()
    products = positions(bids, blocks, series["price"].fillna(series["price_median"]), series["position"])
    names = {"position": "position", "least": "blocks_low", "most": "blocks_high"}
    by_step = products.filter(list(names)).div(products["steps"], axis=0).rename(columns=names)
    ends = products["end"].reindex(series.index, method="ffill")
    return series.assign(**by_step.reindex(series.index, method="ffill")[ends > series.index]), products


def _by_kind(workspace: OpenedWorkspace, table: str, first: date, last: date, mode: str, strategy: str) -> pd.DataFrame:
    """A visitor's level is left out, since it comes and goes."""
    devices, parts = workspace.portfolio.devices, []
    kind, names = pd.factorize(devices["kind"])
    columns = {"energy_kwh": "energy", "level_kwh": "level"}
    for rows in workspace.lake.batches(table, first, last, mode, strategy, ["start", "device_id", *columns]):
        codes, ids = pd.factorize(rows["device_id"])
        device = devices.index.get_indexer(ids)[codes]
        rows, device = rows[device >= 0], device[device >= 0]
        rows = rows.assign(
            kind=kind[device], level_kwh=rows["level_kwh"].mask(devices["visits"].to_numpy(bool)[device])
        )
        parts.append(rows.groupby(["start", "kind"])[list(columns)].sum(min_count=1))
    if not parts:
        return pd.DataFrame(index=pd.DatetimeIndex([], tz="UTC"), columns=pd.Index([], dtype="str"))
    sums = pd.concat(parts).groupby(level=[0, 1]).sum(min_count=1).unstack()
    return sums.set_axis(pd.Index([f"{names[n]}_{columns[column]}" for column, n in sums.columns], dtype="str"), axis=1)
