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
    if terms.trade.takes_bids:
        first_steps = np.arange(0, len(terms.starts), size)
        held = terms.by_product(held_kwh + np.zeros(len(terms.starts)))[first_steps, None]
        limits_kwh = np.multiply(fleet.bid_limits_kw(terms.step_hours), terms.step_hours)
        product, price, volume = _curves(
            terms.auction,
            price=price_eur_per_mwh[:, first_steps].T,
            volume=(volume_kwh[:, first_steps].T - held) * size,
            limits_kwh=(limits_kwh - held) * size,
        )
    else:
        product = np.zeros(0, int)
        price, volume = np.zeros((2, 0))
    start = terms.starts[product * size]
    end = start + pd.Timedelta(hours=terms.step_hours * size)
    return pd.DataFrame({"start": start, "end": end, "price_eur_per_mwh": price, "volume_kwh": volume})


def _curves(auction: Auction, price: Floats, volume: Floats, limits_kwh: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the product, price and volume of each point of valid curves: on ticks, never rising, from floor to cap.

    `price` and `volume` are [product, point], and `limits_kwh` holds each product's least and most volume.
    """
    price = auction.round_to_ticks(price)
    by_price = np.argsort(price, axis=1, kind="stable")
    price = np.take_along_axis(price, by_price, 1)
    is_first_at_price = np.diff(price, prepend=-np.inf) > 0
    falling = np.minimum.accumulate(np.where(is_first_at_price, np.take_along_axis(volume, by_price, 1), np.inf), 1)
    lot = auction.lot_kwh(auction.product_minutes / 60)
    lots = np.clip(np.round(falling / lot), np.ceil(limits_kwh[:, :1] / lot), np.floor(limits_kwh[:, 1:] / lot))

    # Each curve gets a point at the floor and one at the cap. Then all curves' points are put in one row.
    one = np.ones((len(price), 1), bool)
    is_point = np.hstack([one, is_first_at_price, one])
    product, place = np.nonzero(is_point)
    price = np.hstack([one * auction.floor_eur_per_mwh, price, one * auction.cap_eur_per_mwh])[is_point]
    volume = np.hstack([lots[:, :1], lots, lots[:, -1:]])[is_point] * lot
    volume = volume.round(6) + 0.0  # Adding zero turns -0.0 into 0.0.

    # Drop the points inside flat stretches, and thin the rest evenly if there are more than the auction allows.
    is_kept = (place == 0) | (place == is_point.shape[1] - 1)
    is_kept[1:-1] |= volume[:-2] != volume[2:]
    for crowded in np.flatnonzero(np.bincount(product[is_kept]) > auction.most_points):
        points = np.flatnonzero(is_kept & (product == crowded))
        selected = np.linspace(0, len(points) - 1, auction.most_points).round().astype(int)
        is_kept[np.delete(points, selected)] = False
    return product[is_kept], price[is_kept], volume[is_kept]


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
    first_steps, first_rows = np.unique(steps[order], return_index=True)
    for step, rows in zip(first_steps.tolist(), np.split(order, first_rows)[1:], strict=True):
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
