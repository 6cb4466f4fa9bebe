"""The series of a day's chart, by step and summed over the portfolio, and the panels in which they are drawn.

The page's script and the artifacts' image draw the same panels.
"""

from dataclasses import dataclass
from datetime import date
from itertools import cycle

import numpy as np
import pandas as pd

from flows.day.ledger import RESERVE_SETTLEMENTS
from flows.day.loading import spans_by_step
from flows.day.scores import outcomes
from flows.report.formatting import display_name
from flows.report.orders import evaluate_orders
from flows.report.reserves import PRODUCT_LABELS
from flows.runtime.context import RunContext
from optimization.market.orders import BLOCKS
from storage.calendar import day_starts
from storage.markets import markets_of
from storage.workspace import OpenedWorkspace

INK = "#1c2733"
MUTED = "#5d6b79"
GRID_COLOUR = "#e3e8ed"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5c00", "#6a3d9a", "#b2182b", "#4d9221")
BLUE, ORANGE, GREEN, PINK, RED = PALETTE[:5]

QUANTILE_SUFFIXES = {0.1: "low", 0.5: "median", 0.9: "high"}
FORECAST_PREFIXES = {"net_load_kwh": "net_load", "price_eur_per_mwh": "price"}


@dataclass(frozen=True)
class ChartLine:
    """One line or band of a panel. day.js reads these fields by name."""

    key: str
    """A column of the day's series. A line whose column is empty is left out."""
    label: str
    colour: str
    lower: str = ""
    """If given, the column of a band's lower edge."""
    dashed: bool = False
    level: bool = False
    """Its values belong to the ends of the steps, and not to whole steps."""


Panels = dict[str, list[ChartLine]]
"""The lines of each panel, by the panel's title."""

RESERVE_STYLES = {
    product: (label, colour) for (product, label), colour in zip(PRODUCT_LABELS.items(), (BLUE, RED, PINK), strict=True)
}
HOME_PANELS: Panels = {
    "Prices, EUR/MWh": [
        ChartLine("import_price", "Import, with fees and VAT", RED),
        ChartLine("export_price", "Export, after fees", GREEN),
        ChartLine("price", "Day-ahead", INK, dashed=True),
    ],
    "Power of the home, kW": [
        ChartLine("pv", "PV", ORANGE),
        ChartLine("curtailed", "Curtailed PV", PINK),
        ChartLine("home_net_load", "Load less PV", BLUE),
        ChartLine("meter", "Grid import, with the devices", INK),
    ],
}
DEVICE_PANELS: Panels = {
    "Power, kW (charging is positive)": [
        ChartLine("power_planned", "Plan", MUTED, dashed=True),
        ChartLine("power", "Delivered", GREEN),
    ],
    "Level, kWh": [
        ChartLine("level_planned", "Plan", MUTED, dashed=True, level=True),
        ChartLine("level", "Delivered", GREEN, level=True),
        ChartLine("unserved", "Unserved demand", RED),
    ],
    "Reserves held, kW": [ChartLine(f"held_{product}", *style) for product, style in RESERVE_STYLES.items()],
}


def day_panels(workspace: OpenedWorkspace, position_label: str = "Day-ahead position") -> Panels:
    kind_colours = cycle((GREEN, RED, BLUE, PINK, *PALETTE[5:]))
    energies = []
    levels = []
    for kind, colour in zip(workspace.portfolio.tables, kind_colours, strict=False):
        label = display_name(kind.name, capitalize=True)
        energies.append(ChartLine(f"{kind.name}_energy_planned", f"{label} plan", colour, dashed=True))
        energies.append(ChartLine(f"{kind.name}_energy", label, colour))
        levels.append(ChartLine(f"{kind.name}_level", label, colour, level=True))
        levels.append(ChartLine(f"{kind.name}_level_planned", f"{label} plan", colour, dashed=True, level=True))

    reserves = []
    for product, (label, colour) in RESERVE_STYLES.items():
        reserves.append(ChartLine(f"awarded_{product}", f"{label} awarded", colour, dashed=True))
        reserves.append(ChartLine(f"held_{product}", f"{label} held", colour))

    auction_colours = cycle((GREEN, PINK, BLUE, RED, *PALETTE[5:]))
    auctions = zip(markets_of(workspace.settings).secondary_names, auction_colours, strict=False)
    return {
        "Load less PV, sum of all homes, kWh per step": _forecast_lines("net_load"),
        "Day-ahead price, EUR/MWh": _forecast_lines("price"),
        "Grid import, sum of all homes, kWh per step": [
            ChartLine("blocks_high", "Range of the blocks", ORANGE, lower="blocks_low"),
            ChartLine("position", position_label, ORANGE),
            *(ChartLine(f"position_{auction}", f"After {auction.upper()}", colour) for auction, colour in auctions),
            ChartLine("metered", "Metered", INK),
        ],
        "Charging, sum of all devices of a kind, kWh per step": energies,
        "Stored energy, sum of all devices of a kind, kWh": levels,
        "Reserves, sum of all batteries, kW": reserves,
    }


def _forecast_lines(prefix: str) -> list[ChartLine]:
    return [
        ChartLine(f"{prefix}_high", "Forecast, 10 to 90 %", BLUE, lower=f"{prefix}_low"),
        ChartLine(f"{prefix}_median", "Median", BLUE),
        ChartLine(prefix, "Actual", INK),
    ]


def series_and_products(
    workspace: OpenedWorkspace, context: RunContext, day: date, strategy: str, with_devices: bool = True
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return all series of one strategy's day, and its orders by product."""
    common = common_series(workspace, day, day, context.mode, context.now)
    own = strategy_series(workspace, day, day, context.mode, strategy, with_devices)
    return with_orders(workspace, common.join(own), day, day, context.mode, strategy)


def common_series(
    workspace: OpenedWorkspace, first: date, last: date, mode: str, as_of: pd.Timestamp | None = None
) -> pd.DataFrame:
    """Return the series that no strategy affects.

    They are `net_load` and `price` as measured, and the default forecasts' quantiles, such as `price_low`.
    """
    return pd.concat(
        _common_series_on_grid(span_workspace, span_first, span_last, mode, as_of)
        for span_workspace, span_first, span_last in spans_by_step(workspace, first, last, mode)
    )


def strategy_series(
    workspace: OpenedWorkspace, first: date, last: date, mode: str, strategy: str, with_devices: bool = True
) -> pd.DataFrame:
    """Return one strategy's series, in kWh.

    They are `position` after the day-ahead auction, `position_ida1` and so on after the other auctions, `metered`,
    and sums by kind of device, such as `battery_level`, `battery_level_planned` and `ev_energy`. Reserves, such as
    `awarded_fcr` and `held_fcr`, are in kW.
    """
    spans = []
    for span_workspace, span_first, span_last in spans_by_step(workspace, first, last, mode):
        series = _positions(span_workspace, span_first, span_last, mode, strategy)
        series = series.join(_reserves(span_workspace, span_first, span_last, mode, strategy))
        if with_devices:
            delivered = _sums_by_kind(span_workspace, "deliveries", span_first, span_last, mode, strategy)
            planned = _sums_by_kind(span_workspace, "setpoints", span_first, span_last, mode, strategy)
            # Planned energy is drawn only where none was delivered yet, or the panel would be crowded.
            planned.loc[planned.index.isin(delivered.index), planned.columns.str.endswith("_energy")] = np.nan
            series = series.assign(**delivered, **planned.add_suffix("_planned"))
        spans.append(series.astype(float))
    return pd.concat(spans)


def with_orders(
    workspace: OpenedWorkspace, series: pd.DataFrame, first: date, last: date, mode: str, strategy: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add the range of the blocks to joined common and strategy series. Returns them, and the orders by product.

    Before settlement, the position is that of the orders at the auction's price, or else at the median forecast.
    """
    bids = workspace.lake.read("bids", first, last, mode, strategy)
    if bids.empty:
        return series, pd.DataFrame()
    blocks = workspace.lake.read(BLOCKS, first, last, mode, strategy)
    prices = series["price"].fillna(series["price_median"])
    products = evaluate_orders(bids, blocks, prices, settled_kwh=series["position"])

    # Spread each product evenly over its steps.
    per_step = products.filter(["position", "blocks_low", "blocks_high"]).div(products["steps"], axis=0)
    is_in_product = products["end"].reindex(series.index, method="ffill") > series.index
    return series.assign(**per_step.reindex(series.index, method="ffill")[is_in_product]), products


def _empty_series(workspace: OpenedWorkspace, first: date, last: date) -> pd.DataFrame:
    return pd.DataFrame(index=day_starts(workspace.settings.site, first, (last - first).days + 1))


def _common_series_on_grid(
    workspace: OpenedWorkspace, first: date, last: date, mode: str, as_of: pd.Timestamp | None
) -> pd.DataFrame:
    series = _empty_series(workspace, first, last)
    forecasts = workspace.lake.read("forecasts", first, last, mode)
    for name, prefix in FORECAST_PREFIXES.items():
        for quantile, suffix in QUANTILE_SUFFIXES.items():
            series[f"{prefix}_{suffix}"] = np.nan
            if not forecasts.empty:
                is_default = forecasts["is_default"] & (forecasts["series"] == name)
                rows = forecasts[is_default & np.isclose(forecasts["quantile"], quantile)]
                series[f"{prefix}_{suffix}"] = rows.set_index("start")["value"]
    measured = outcomes(workspace, as_of, first, last)
    for name, prefix in FORECAST_PREFIXES.items():
        series[prefix] = measured[name]
    return series


def _positions(workspace: OpenedWorkspace, first: date, last: date, mode: str, strategy: str) -> pd.DataFrame:
    """Return the position after each auction, and the metered energy."""
    markets = markets_of(workspace.settings)
    series = _empty_series(workspace, first, last)
    settled = workspace.lake.read("settlements", first, last, mode, strategy)
    settled = settled.reindex(columns=["start", "position_kwh", "metered_kwh"]).set_index("start")
    series["position"] = settled["position_kwh"] if markets.main.takes_orders else np.nan
    series["metered"] = settled["metered_kwh"]

    positions = workspace.lake.read("positions", first, last, mode, strategy, ["start", "auction", "position_kwh"])
    for auction, position_kwh in positions.set_index("start").groupby("auction")["position_kwh"]:
        position_kwh = position_kwh[position_kwh.index.isin(series.index)]
        column = "position" if auction == markets.day_ahead.name else f"position_{auction}"
        series.loc[position_kwh.index, column] = position_kwh
    return series


def _reserves(workspace: OpenedWorkspace, first: date, last: date, mode: str, strategy: str) -> pd.DataFrame:
    """Return the kW that were awarded and held of each product that the strategy offers."""
    series = _empty_series(workspace, first, last)
    steps = workspace.lake.read(RESERVE_SETTLEMENTS, first, last, mode, strategy)
    for product, rows in steps.set_index("start").groupby("product") if len(steps) else ():
        series[f"awarded_{product}"] = rows["awarded_kw"]
        series[f"held_{product}"] = rows["held_kw"]
    return series


def _sums_by_kind(
    workspace: OpenedWorkspace, table: str, first: date, last: date, mode: str, strategy: str
) -> pd.DataFrame:
    """Sum a table's energies and levels by step and kind of device.

    Devices with sessions, such as EVs, have no level here: their sum would jump at each arrival and departure.
    """
    devices = workspace.portfolio.devices
    kind_codes, kind_names = pd.factorize(devices["kind"])
    has_sessions = devices["visits"].to_numpy(bool)
    quantities = ["energy_kwh", "level_kwh"]
    batch_sums = []
    for rows in workspace.lake.batches(table, first, last, mode, strategy, ["start", "device_id", *quantities]):
        id_codes, ids = pd.factorize(rows["device_id"])
        device = devices.index.get_indexer(ids)[id_codes]
        is_in_portfolio = device >= 0
        rows = rows[is_in_portfolio]
        device = device[is_in_portfolio]
        rows = rows.assign(kind=kind_codes[device], level_kwh=rows["level_kwh"].mask(has_sessions[device]))
        batch_sums.append(rows.groupby(["start", "kind"])[quantities].sum(min_count=1))
    if not batch_sums:
        return pd.DataFrame(index=pd.DatetimeIndex([], tz="UTC"), columns=pd.Index([], dtype="str"))
    sums = pd.concat(batch_sums).groupby(level=["start", "kind"]).sum(min_count=1).unstack()
    columns = [f"{kind_names[code]}_{quantity.removesuffix('_kwh')}" for quantity, code in sums.columns]
    return sums.set_axis(pd.Index(columns, dtype="str"), axis=1)
