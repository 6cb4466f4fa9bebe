"""Stored curves and blocks at some prices: their volumes, and which block was taken."""

import numpy as np
import pandas as pd

from flows.report.table import Table, count, number
from optimization.market.orders import accepted_blocks

NO_BLOCK = 0


def bid_products(bids: pd.DataFrame, prices: pd.Series) -> pd.DataFrame:
    """By `start`, a row for each product: its volume in kWh at the floor, at the cap, and at its entry in `prices`."""
    bids = bids.sort_values(["start", "price_eur_per_mwh"], ignore_index=True)
    curves, point = bids.groupby("start"), bids["price_eur_per_mwh"]
    ends = {"at_floor": ("volume_kwh", "first"), "at_cap": ("volume_kwh", "last"), "points": ("volume_kwh", "size")}
    products = curves.agg(end=("end", "first"), **ends)
    products["price"] = prices.reindex(products.index)
    before = curves[["price_eur_per_mwh", "volume_kwh"]].shift()
    passed = (bids["start"].map(products["price"]) - before["price_eur_per_mwh"]) / (
        point - before["price_eur_per_mwh"]
    )
    fall = (passed.clip(0, 1) * (bids["volume_kwh"] - before["volume_kwh"])).groupby(bids["start"]).sum()
    is_known = products["price"].notna() | (products["at_floor"] == products["at_cap"])
    return products.assign(volume=(products["at_floor"] + fall).where(is_known))


def taken_blocks(blocks: pd.DataFrame, prices: pd.Series, beyond_curves_kwh: pd.Series) -> pd.Series:
    """By day, the number of the block that was taken, or `NO_BLOCK`.

    Where the position beyond the curves is known, by product, it is the block that comes closest: the auction may have
    rejected the best one. Elsewhere the auction's rule decides.
    """
    taken = {}
    for day, rows in blocks.groupby("delivery_day"):
        volumes = rows.pivot(index="start", columns="block", values="volume_kwh")
        volumes[NO_BLOCK] = 0.0
        beyond = beyond_curves_kwh.reindex(volumes.index)
        if beyond.notna().all():
            taken[day] = volumes.sub(beyond, axis=0).abs().sum().idxmin()
        else:
            taken[day] = next(iter(accepted_blocks(rows, prices)["block"]), NO_BLOCK)
    return pd.Series(taken, dtype=int)


def positions(bids: pd.DataFrame, blocks: pd.DataFrame, prices: pd.Series, settled_kwh: pd.Series) -> pd.DataFrame:
    """`bid_products`, with the `position` by product and, where there are blocks, what they add to the curves.

    `prices` and `settled_kwh` are by step. `taken` is the day's block, `block` its volume, and `least` and `most` the
    range of the positions that the group offered.
    """
    products = bid_products(bids, prices)
    products["steps"] = (products["end"] - products.index) / (prices.index[1] - prices.index[0])
    settled = settled_kwh.reindex(products.index) * products["steps"]
    if blocks.empty:
        return products.assign(position=settled.fillna(products["volume"]))
    taken = blocks["delivery_day"].map(taken_blocks(blocks, prices, settled - products["volume"]))
    by_start = blocks.assign(taken=taken, own=blocks["volume_kwh"] * (blocks["block"] == taken)).groupby("start")
    products["taken"], products["block"] = by_start["taken"].first(), by_start["own"].sum()
    products["least"], products["most"] = (products["volume"] + by_start["volume_kwh"].agg(e) for e in ("min", "max"))
    return products.assign(position=settled.fillna(products["volume"] + products["block"].fillna(0)))


def product_table(products: pd.DataFrame, timezone: str, price_heading: str) -> Table:
    columns = {"price": price_heading, "volume": "Volume at that price"}
    if "block" in products:
        columns |= {"volume": "Curve at that price", "block": "Block", "position": "Position"}
    if not products["at_floor"].equals(products["at_cap"]):
        columns |= {"at_floor": "Curve at the floor", "at_cap": "At the cap", "points": "Points"}
    times = pd.DatetimeIndex(products.index).tz_convert(timezone).strftime("%H:%M %Z")
    cells = [[number(value, 0 if name == "points" else 2) for value in products[name]] for name in columns]
    return Table(["Product", *columns.values()], list(zip(times, *cells, strict=True)))


def group_table(blocks: pd.DataFrame, prices: pd.Series, taken: int, verdict: str) -> Table:
    """One day's blocks, the best at these prices first."""
    margin = blocks["limit_eur_per_mwh"] - prices.reindex(blocks["start"]).to_numpy()
    sums = {"volume": ("volume_kwh", "sum"), "limit": ("limit_eur_per_mwh", "first"), "surplus": ("surplus", "sum")}
    each = blocks.assign(surplus=blocks["volume_kwh"] * margin / 1000).groupby("block").agg(**sums)
    best = each["surplus"].max()
    rows = [
        [str(block), number(volume, 1), number(limit, 1), number(best - surplus), verdict * bool(block == taken)]
        for block, volume, limit, surplus in each.sort_values("surplus", ascending=False).itertuples()
    ]
    return Table(["Block", "Volume, kWh", "Limit, EUR/MWh", "Behind the best, EUR", "Result"], rows, words=(0, 4))


def block_sentence(taken: float, offered: float) -> str:
    if np.isnan(taken):
        return ""
    blocks = count(int(offered), "block")
    return f"None of {blocks} was taken." if taken == NO_BLOCK else f"Block {taken:.0f} of {offered:.0f} was taken."
