"""Orders for an auction, and how it clears them.

A bid is a table of price-volume curves, one for each product. Beside them it may have an exclusive group of block
orders, of which the auction accepts at most one. In both tables, a volume is the energy of a whole product, and is
positive for buying.
"""

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints
from optimization.fleet import Fleet
from optimization.market.procurement import Auction
from optimization.market.terms import Terms

BLOCKS = "blocks"
"""The name of the table of block orders."""


def price_classes(price_eur_per_mwh: Floats, count: int) -> Ints:
    """Group each step's scenarios by price, and return their [scenario, step] classes from 0 for the cheapest.

    There are `count` classes of equal size, with one more split at zero, where curtailment starts to pay. Equal prices
    share a class, since no curve can tell them apart. A count of zero gives one class: a price-independent bid.
    """
    scenarios = len(price_eur_per_mwh)
    rank = (price_eur_per_mwh[None] < price_eur_per_mwh[:, None]).sum(1)
    label = rank * count // scenarios + (price_eur_per_mwh >= 0) * (count > 0)
    # Renumber the labels so that none is skipped.
    is_used = (label[None] == np.arange(count + 1)[:, None, None]).any(1)
    return np.take_along_axis(is_used.cumsum(0) - 1, label, 0)


def quantity_bid(terms: Terms, fleet: Fleet, volume_kwh: Floats, held_kwh: Floats | float = 0.0) -> pd.DataFrame:
    """Return a price-independent bid that takes the position from `held_kwh` to `volume_kwh`, both by step."""
    volume = terms.by_product(volume_kwh)[None]
    return curve_bid(terms, fleet, np.zeros_like(volume), volume, held_kwh)


def curve_bid(
    terms: Terms, fleet: Fleet, price_eur_per_mwh: Floats, volume_kwh: Floats, held_kwh: Floats | float = 0.0
) -> pd.DataFrame:
    """Return the curves that reach these [point, step] positions at these prices, and are flat beyond them.

    The curves' volumes are the change from `held_kwh`, the position that is already held in each step. On a tariff,
    the table is empty.
    """
    size = terms.steps_per_product
    first_steps = range(0, len(terms.starts), size) if terms.trade.takes_bids else range(0)
    held = terms.by_product(held_kwh + np.zeros(len(terms.starts)))
    limits_kwh = np.multiply(fleet.bid_limits_kw(terms.step_hours), terms.step_hours)
    curves = [
        _curve(
            terms.auction,
            price=price_eur_per_mwh[:, step],
            volume=(volume_kwh[:, step] - held[step]) * size,
            limits_kwh=(limits_kwh - held[step]) * size,
        )
        for step in first_steps
    ]
    start = terms.starts[first_steps].repeat([len(curve) for curve in curves])
    end = start + pd.Timedelta(hours=terms.step_hours * size)
    points = np.vstack([np.zeros((0, 2)), *curves])
    return pd.DataFrame({"start": start, "end": end, "price_eur_per_mwh": points[:, 0], "volume_kwh": points[:, 1]})


def _curve(auction: Auction, price: Floats, volume: Floats, limits_kwh: Floats) -> Floats:
    """Return one product's valid curve as rows of (price, volume): on ticks, never rising, and from floor to cap."""
    lot = auction.lot_kwh(auction.product_minutes / 60)
    least, most = limits_kwh
    price, first_at_price = np.unique(auction.round_to_ticks(price), return_index=True)
    falling = np.minimum.accumulate(volume[first_at_price])
    lots = np.clip(np.round(falling / lot), np.ceil(least / lot), np.floor(most / lot))

    price = np.r_[auction.floor_eur_per_mwh, price, auction.cap_eur_per_mwh]
    volume = (np.r_[lots[0], lots, lots[-1]] * lot).round(6) + 0.0  # Adding zero turns -0.0 into 0.0.

    # Drop the points inside flat stretches, and thin the rest evenly if there are more than the auction allows.
    is_corner = np.r_[True, volume[:-2] != volume[2:], True]
    points = np.column_stack([price, volume])[is_corner]
    selected = np.linspace(0, len(points) - 1, min(len(points), auction.most_points))
    return points[selected.round().astype(int)]


def exclusive_group(terms: Terms, volume_kwh: Floats, cost_eur: Floats) -> pd.DataFrame:
    """Return block orders for these [block, step] volumes, priced so that the auction accepts the cheapest overall.

    `cost_eur` is what each block costs beside its energy. The auction accepts the block with the highest surplus, so
    the limit prices are chosen to give

        surplus = constant − cost_eur − the price of the block's energy.

    The constant is as high as the price cap allows, which puts the group deep in the money. A block without volume is
    left out: it stands for the auction accepting none.
    """
    auction = terms.auction
    size = terms.steps_per_product
    volume = (volume_kwh[:, ::size] * size).round(6) + 0.0
    total_mwh = volume.sum(1) / 1000
    highest_limit = auction.cap_eur_per_mwh - auction.price_tick_eur_per_mwh
    value_eur = (highest_limit * total_mwh + cost_eur).min() - cost_eur
    is_offered = (total_mwh > 0) & (value_eur >= auction.floor_eur_per_mwh * total_mwh)
    limit_price = auction.round_to_ticks(value_eur[is_offered] / total_mwh[is_offered])

    block, product = np.indices(volume[is_offered].shape).reshape(2, -1)
    start = terms.starts[product * size]
    return pd.DataFrame(
        {
            "group": np.ones(len(block), int),
            "block": block + 1,
            "limit_eur_per_mwh": limit_price[block],
            "start": start,
            "end": start + pd.Timedelta(hours=terms.step_hours * size),
            "volume_kwh": volume[is_offered].ravel(),
        }
    )


def cleared_kwh(terms: Terms, bid: pd.DataFrame, price_eur_per_mwh: Floats) -> Floats:
    """Return the volume that the curves clear in each step of the day. A product's is spread evenly over its steps."""
    steps = terms.starts.get_indexer(pd.DatetimeIndex(bid.start))
    if (steps < 0).any():
        raise KeyError(bid.start[steps < 0].iloc[0])
    size = terms.steps_per_product
    price = bid["price_eur_per_mwh"].to_numpy(float)
    volume = bid["volume_kwh"].to_numpy(float)
    order = np.lexsort((price, steps))
    position = np.zeros(len(terms.starts))
    for step in np.unique(steps):
        rows = order[steps[order] == step]
        position[step : step + size] = np.interp(price_eur_per_mwh[step], price[rows], volume[rows]) / size
    return position


def accepted_blocks(blocks: pd.DataFrame, price_eur_per_mwh: pd.Series) -> pd.DataFrame:
    """Return the rows of each group's block with the highest surplus, unless it is negative. Prices are by `start`."""
    margin = blocks.limit_eur_per_mwh - price_eur_per_mwh.reindex(blocks.start).to_numpy()
    surplus = (blocks.volume_kwh * margin).groupby([blocks.group, blocks.block]).sum()
    best = surplus[surplus >= 0].groupby(level=0).idxmax()
    return blocks[pd.MultiIndex.from_frame(blocks[["group", "block"]]).isin(best.tolist())]


def cleared_position_kwh(
    terms: Terms, bid: pd.DataFrame, blocks: pd.DataFrame | None, price_eur_per_mwh: Floats, rejected_share: float = 0.0
) -> Floats:
    """Return the volume that the curves and the accepted block clear in each step of the day.

    A backtest rejects the blocks on `rejected_share` of the days. The date seeds the draw, so every strategy and every
    run loses the same days, and a larger share only adds days.
    """
    position = cleared_kwh(terms, bid, price_eur_per_mwh)
    if blocks is None or blocks.empty:
        return position
    if np.random.default_rng(terms.starts[-1].toordinal()).random() < rejected_share:
        return position
    size = terms.steps_per_product
    accepted = accepted_blocks(blocks, pd.Series(price_eur_per_mwh, terms.starts))
    by_product = accepted.groupby("start").volume_kwh.sum().reindex(terms.starts[::size], fill_value=0.0)
    return position + by_product.to_numpy(float).repeat(size) / size
