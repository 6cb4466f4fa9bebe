"""An exclusive group of block orders beside the curves: how it is written, and how the auction clears it."""

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.market.curves import cleared_kwh, on_ticks
from optimization.market.terms import Auction, Terms

BLOCKS = "blocks"
"""The name of the table."""


def exclusive_group(terms: Terms, volume_kwh: Floats, cost_eur: Floats) -> pd.DataFrame:
    """Blocks that buy these [block, step] volumes, with limits that make the auction take the cheapest in all.

    `cost_eur` is what each costs beside its energy. A block's surplus is one amount, less that cost and the price of
    its energy. The amount is as high as the price cap allows, so that the group is deep in the money. A block of no
    volume is left out, and stands for the auction taking none.
    """
    auction, size = terms.trade, terms.steps_per_product
    assert isinstance(auction, Auction)
    volume = (volume_kwh[:, ::size] * size).round(6) + 0.0
    total_mwh, highest = volume.sum(1) / 1000, auction.cap_eur_per_mwh - auction.price_tick_eur_per_mwh
    worth_eur = (highest * total_mwh + cost_eur).min() - cost_eur
    kept = (total_mwh > 0) & (worth_eur >= auction.floor_eur_per_mwh * total_mwh)
    block, product = np.indices(volume[kept].shape).reshape(2, -1)
    start = terms.starts[product * size]
    columns = {
        "group": np.ones(len(block), int),
        "block": block + 1,
        "limit_eur_per_mwh": on_ticks(auction, worth_eur[kept] / total_mwh[kept])[block],
        "start": start,
        "end": start + pd.Timedelta(hours=terms.step_hours * size),
        "volume_kwh": volume[kept].ravel(),
    }
    return pd.DataFrame(columns)


def accepted(blocks: pd.DataFrame, price_eur_per_mwh: pd.Series) -> pd.DataFrame:
    """The rows of each group's block with the highest surplus, unless that is below zero. Prices are by `start`."""
    margin = blocks.limit_eur_per_mwh - price_eur_per_mwh.reindex(blocks.start).to_numpy()
    surplus = (blocks.volume_kwh * margin).groupby([blocks.group, blocks.block]).sum()
    best = surplus[surplus >= 0].groupby(level=0).idxmax()
    return blocks[pd.MultiIndex.from_frame(blocks[["group", "block"]]).isin(best.tolist())]


def cleared_position_kwh(
    terms: Terms, bid: pd.DataFrame, blocks: pd.DataFrame | None, price_eur_per_mwh: Floats, rejected_share: float = 0.0
) -> Floats:
    """The position in each of the day's steps: the curves at the auction's prices, and the accepted block.

    A backtest rejects the group on `rejected_share` of the days. The date decides which, so every strategy and every
    run loses the same ones, and a larger share only adds days.
    """
    position, size = cleared_kwh(terms, bid, price_eur_per_mwh), terms.steps_per_product
    if blocks is None or blocks.empty or np.random.default_rng(terms.starts[-1].toordinal()).random() < rejected_share:
        return position
    taken = accepted(blocks, pd.Series(price_eur_per_mwh, terms.starts)).groupby("start").volume_kwh.sum()
    return position + taken.reindex(terms.starts[::size], fill_value=0.0).to_numpy(float).repeat(size) / size
