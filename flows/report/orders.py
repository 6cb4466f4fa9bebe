"""Evaluate stored bid curves and block orders at given prices: the volumes, and which block was accepted."""

import numpy as np
import pandas as pd

from flows.report.formatting import Table, count, number
from optimization.market.orders import accepted_blocks

NO_BLOCK = 0
"""Blocks are numbered from 1."""


def evaluate_curves(bids: pd.DataFrame, prices: pd.Series) -> pd.DataFrame:
    """Return a row for each product, by `start`, with its curve's `volume` in kWh at its `price`.

    `at_floor` and `at_cap` are the volumes at the price limits. Without a price, only a flat curve has a volume.
    """
    bids = bids.sort_values(["start", "price_eur_per_mwh"], ignore_index=True)
    curves = bids.groupby("start")
    products = curves.agg(
        end=("end", "first"),
        at_floor=("volume_kwh", "first"),
        at_cap=("volume_kwh", "last"),
        points=("volume_kwh", "size"),
    )
    products["price"] = prices.reindex(products.index)

    # Interpolate linearly: start at the floor, and add the share of each segment that lies below the price.
    previous = curves[["price_eur_per_mwh", "volume_kwh"]].shift()
    segment_width = bids["price_eur_per_mwh"] - previous["price_eur_per_mwh"]
    segment_kwh = bids["volume_kwh"] - previous["volume_kwh"]
    share_below = (bids["start"].map(products["price"]) - previous["price_eur_per_mwh"]) / segment_width
    change_kwh = (share_below.clip(0, 1) * segment_kwh).groupby(bids["start"]).sum()

    is_known = products["price"].notna() | (products["at_floor"] == products["at_cap"])
    return products.assign(volume=(products["at_floor"] + change_kwh).where(is_known))


def evaluate_orders(
    bids: pd.DataFrame, blocks: pd.DataFrame, prices: pd.Series, settled_kwh: pd.Series
) -> pd.DataFrame:
    """Return `evaluate_curves` with each product's `position`, and its length in `steps`.

    `prices` and `settled_kwh` are by step. A settled position takes precedence over the evaluated one. With blocks,
    `accepted_block` is the day's accepted block, `block` its volume, and `blocks_low` and `blocks_high` the range of
    the positions that the group offered.
    """
    products = evaluate_curves(bids, prices)
    step = prices.index[1] - prices.index[0]
    products["steps"] = (products["end"] - products.index) / step
    # The position is equal in all steps of a product, so its first step gives the product's total.
    settled = settled_kwh.reindex(products.index) * products["steps"]
    if blocks.empty:
        return products.assign(position=settled.fillna(products["volume"]))

    accepted_by_day = _accepted_blocks(blocks, prices, beyond_curves_kwh=settled - products["volume"])
    accepted_block = blocks["delivery_day"].map(accepted_by_day)
    accepted_kwh = blocks["volume_kwh"] * (blocks["block"] == accepted_block)
    by_product = blocks.assign(accepted_block=accepted_block, accepted_kwh=accepted_kwh).groupby("start")
    products["accepted_block"] = by_product["accepted_block"].first()
    products["block"] = by_product["accepted_kwh"].sum()
    products["blocks_low"] = products["volume"] + by_product["volume_kwh"].min()
    products["blocks_high"] = products["volume"] + by_product["volume_kwh"].max()
    return products.assign(position=settled.fillna(products["volume"] + products["block"].fillna(0)))


def _accepted_blocks(blocks: pd.DataFrame, prices: pd.Series, beyond_curves_kwh: pd.Series) -> pd.Series:
    """Return by day the number of the accepted block, or `NO_BLOCK`.

    Where the position beyond the curves is known, it is the block that comes closest to it, because the auction may
    have rejected the best one. Elsewhere the auction's acceptance rule decides.
    """
    by_day = {}
    for day, rows in blocks.groupby("delivery_day"):
        volumes = rows.pivot(index="start", columns="block", values="volume_kwh")
        volumes[NO_BLOCK] = 0.0
        unexplained_kwh = beyond_curves_kwh.reindex(volumes.index)
        if unexplained_kwh.notna().all():
            by_day[day] = volumes.sub(unexplained_kwh, axis=0).abs().sum().idxmin()
        else:
            by_day[day] = next(iter(accepted_blocks(rows, prices)["block"]), NO_BLOCK)
    return pd.Series(by_day, dtype=int)


def product_table(products: pd.DataFrame, timezone: str, price_heading: str) -> Table:
    headings = {"price": price_heading, "volume": "Volume at that price"}
    if "block" in products:
        headings |= {"volume": "Curve at that price", "block": "Block", "position": "Position"}
    if not products["at_floor"].equals(products["at_cap"]):
        headings |= {"at_floor": "Curve at the floor", "at_cap": "At the cap", "points": "Points"}
    times = pd.DatetimeIndex(products.index).tz_convert(timezone).strftime("%H:%M %Z")
    columns = [[number(value, 0 if name == "points" else 2) for value in products[name]] for name in headings]
    return Table(["Product", *headings.values()], list(zip(times, *columns, strict=True)))


def block_group_table(blocks: pd.DataFrame, prices: pd.Series, accepted_block: int, accepted_label: str) -> Table:
    """Tabulate one day's exclusive group, with the block of the highest surplus at these prices first."""
    margin_eur_per_mwh = blocks["limit_eur_per_mwh"] - prices.reindex(blocks["start"]).to_numpy()
    by_block = blocks.assign(surplus=blocks["volume_kwh"] * margin_eur_per_mwh / 1000).groupby("block")
    totals = by_block.agg(
        volume=("volume_kwh", "sum"), limit=("limit_eur_per_mwh", "first"), surplus=("surplus", "sum")
    )
    best_eur = totals["surplus"].max()
    rows = []
    for block, volume, limit, surplus in totals.sort_values("surplus", ascending=False).itertuples():
        result = accepted_label if block == accepted_block else ""
        rows.append([str(block), number(volume, 1), number(limit, 1), number(best_eur - surplus), result])
    headings = ["Block", "Volume, kWh", "Limit, EUR/MWh", "Behind the best, EUR", "Result"]
    return Table(headings, rows, text_columns=(0, 4))


def accepted_blocks_table(block_results: pd.DataFrame) -> Table:
    """Tabulate by day the number of blocks `offered`, the one `accepted`, and its `volume`."""
    rows = [
        [str(day), number(offered, 0), "none" if block == NO_BLOCK else number(block, 0), number(volume, 1)]
        for day, offered, block, volume in block_results.itertuples()
    ]
    return Table(["Day", "Blocks in the group", "Taken", "Its volume, kWh"], rows)


def block_sentence(accepted_block: float, offered: float) -> str:
    if np.isnan(accepted_block):
        return ""
    if accepted_block == NO_BLOCK:
        return f"None of {count(int(offered), 'block')} was taken."
    return f"Block {accepted_block:.0f} of {offered:.0f} was taken."
