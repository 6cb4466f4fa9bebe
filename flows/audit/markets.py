"""Clears the stored bids at the published prices, and recomputes the cost of the auctions and of imbalance."""

import numpy as np
import pandas as pd

from flows.audit.findings import Checker, Floats
from flows.audit.records import DayRecords


def market_costs(records: DayRecords, check: Checker, metered_kwh: Floats) -> dict[str, float]:
    """Return `day_ahead_eur`, `intraday_eur` and `imbalance_eur`. `metered_kwh` is without called reserve energy."""
    if not records.settings.trades:
        return {"day_ahead_eur": 0.0, "intraday_eur": 0.0, "imbalance_eur": 0.0}
    market = records.settings.market
    price = records.price

    position = _day_ahead_position(records, check)
    check.equal("day-ahead position", records.settled("position_kwh"), position)
    check.equal("settlement prices", records.settled("price_eur_per_mwh"), price)

    intraday_kwh = np.zeros(len(price))
    intraday_eur = 0.0
    bids = records.table("intraday_bids")
    for auction in bids.auction.unique() if len(bids) else ():
        auction_price = records.inputs.intraday[auction].to_numpy(float)
        volume = _clear_curves(records, check, bids[bids.auction == auction], auction_price)
        intraday_kwh += volume
        fee = market.intraday_cost_eur_per_mwh * np.abs(volume).sum()
        intraday_eur += (np.nansum(volume * auction_price) + fee) / 1000
    check.equal("intraday position", records.settled("intraday_kwh"), intraday_kwh)

    published = records.inputs.imbalance
    short_price = published.short_price_eur_per_mwh.to_numpy(float)
    long_price = published.long_price_eur_per_mwh.to_numpy(float)
    short_price = np.where(np.isnan(short_price), price + market.short_premium_eur_per_mwh, short_price)
    long_price = np.where(np.isnan(long_price), price - market.long_discount_eur_per_mwh, long_price)
    check.equal("settlement prices", records.settled("short_price_eur_per_mwh"), short_price)
    check.equal("settlement prices", records.settled("long_price_eur_per_mwh"), long_price)
    imbalance = metered_kwh - position - intraday_kwh
    return {
        "day_ahead_eur": float(position @ price) / 1000,
        "intraday_eur": intraday_eur,
        "imbalance_eur": float(imbalance @ np.where(imbalance > 0, short_price, long_price)) / 1000,
    }


def _day_ahead_position(records: DayRecords, check: Checker) -> Floats:
    bids = records.table("bids")
    check.require("complete tables", len(bids) > 0, "`bids` has no rows")
    if bids.empty:
        return np.zeros(len(records.starts))
    curves = _clear_curves(records, check, bids, records.price)
    block = _accepted_block(records)
    if block.any() and records.option("rejected_block_share", 0.0) > 0:
        check.skip("On which days `rejected_block_share` rejects the blocks; either position is accepted")
        if np.allclose(records.settled("position_kwh"), curves):
            return curves
    return curves + block


def _clear_curves(records: DayRecords, check: Checker, bids: pd.DataFrame, price: Floats) -> Floats:
    """Return the volume that each product's curve buys at its price, by step. Without a price nothing trades."""
    volume_kwh = np.zeros(len(price))
    for (start, end), curve in bids.sort_values("price_eur_per_mwh").groupby(["start", "end"]):
        never_rises = bool((np.diff(curve.volume_kwh) <= 1e-9).all())
        check.require("bid curves", never_rises, f"the curve for {start:%H:%M} UTC buys more at a higher price")
        steps = (records.starts >= start) & (records.starts < end)
        product_price = price[steps].mean()
        if not np.isnan(product_price):
            volume_kwh[steps] += np.interp(product_price, curve.price_eur_per_mwh, curve.volume_kwh) / steps.sum()
    return volume_kwh


def _accepted_block(records: DayRecords) -> Floats:
    """Return the volume by step of each exclusive group's block with the highest surplus, unless that is negative."""
    accepted = np.zeros(len(records.starts))
    blocks = records.table("blocks")
    for _, group in blocks.groupby("group") if len(blocks) else ():
        best_surplus = -np.inf
        best_volume = np.zeros(len(accepted))
        for _, block in group.groupby("block"):
            volume = np.zeros(len(accepted))
            for row in block.itertuples():
                steps = (records.starts >= row.start) & (records.starts < row.end)
                volume[steps] += row.volume_kwh / steps.sum()
            surplus = volume @ (block.limit_eur_per_mwh.iloc[0] - records.price)
            if surplus > best_surplus:
                best_surplus = surplus
                best_volume = volume
        if best_surplus >= 0:
            accepted += best_volume
    return accepted
