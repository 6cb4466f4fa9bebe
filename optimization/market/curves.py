"""Bid curves: how they are drawn from a plan, and how the auction clears them."""

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints
from optimization.fleet import Fleet
from optimization.market.terms import Auction, Terms


def on_ticks(auction: Auction, price_eur_per_mwh: Floats) -> Floats:
    """Prices on the auction's ticks, strictly inside its limits."""
    tick = auction.price_tick_eur_per_mwh
    inside = np.clip(price_eur_per_mwh, auction.floor_eur_per_mwh + tick, auction.cap_eur_per_mwh - tick)
    return (np.round(inside / tick) * tick).round(6) + 0.0


def price_classes(price_eur_per_mwh: Floats, count: int) -> Ints:
    """Split each step's scenarios into `count` classes by price, and once more at zero, where curtailing starts to pay.

    Equal prices share a class, since no curve can tell them apart. A count of zero gives a plain quantity.
    """
    scenarios = len(price_eur_per_mwh)
    cheaper = (price_eur_per_mwh[None] < price_eur_per_mwh[:, None]).sum(1)
    label = cheaper * count // scenarios + (price_eur_per_mwh >= 0) * (count > 0)
    used = (label[None] == np.arange(count + 1)[:, None, None]).any(1)
    return np.take_along_axis(used.cumsum(0) - 1, label, 0)


def quantity_bid(terms: Terms, fleet: Fleet, volume_kwh: Floats) -> pd.DataFrame:
    """A bid that ignores the price, from a volume for each of the day's steps."""
    volume = terms.by_product(volume_kwh)[None]
    return curve_bid(terms, fleet, np.zeros_like(volume), volume)


def curve_bid(
    terms: Terms, fleet: Fleet, price_eur_per_mwh: Floats, volume_kwh: Floats, held_kwh: Floats | None = None
) -> pd.DataFrame:
    """The curves through these [point, step] prices and positions, flat beyond them. Tariffs have no bid.

    Their volumes are what that takes, beyond the position that is already held.
    """
    auction, size = terms.trade, terms.steps_per_product
    firsts = range(0, len(terms.starts), size) if isinstance(auction, Auction) else range(0)
    held = np.zeros(len(terms.starts)) if held_kwh is None else held_kwh
    limits = np.multiply(fleet.bid_limits_kw(terms.step_hours), terms.step_hours)
    curves = [
        _points(
            auction, (limits - held[step]) * size, price_eur_per_mwh[:, step], (volume_kwh[:, step] - held[step]) * size
        )
        for step in firsts
        if isinstance(auction, Auction)
    ]
    start = terms.starts[firsts].repeat([len(curve) for curve in curves])
    points = np.vstack([np.zeros((0, 2)), *curves])
    end = start + pd.Timedelta(hours=terms.step_hours * size)
    return pd.DataFrame({"start": start, "end": end, "price_eur_per_mwh": points[:, 0], "volume_kwh": points[:, 1]})


def _points(auction: Auction, limits_kwh: Floats, price: Floats, volume: Floats) -> Floats:
    hours, (least, most) = auction.product_minutes / 60, limits_kwh
    tick = 1e-6 if auction.volume_tick_mw is None else auction.volume_tick_mw * 1000 * hours
    price, first = np.unique(on_ticks(auction, price), return_index=True)
    ticks = np.clip(np.round(np.minimum.accumulate(volume[first]) / tick), np.ceil(least / tick), np.floor(most / tick))
    price = np.r_[auction.floor_eur_per_mwh, price, auction.cap_eur_per_mwh]
    volume = (np.r_[ticks[0], ticks, ticks[-1]] * tick).round(6) + 0.0
    bends = np.r_[True, volume[:-2] != volume[2:], True]
    points = np.column_stack([price, volume])[bends]
    return points[np.linspace(0, len(points) - 1, min(len(points), auction.most_points)).round().astype(int)]


def cleared_kwh(terms: Terms, bid: pd.DataFrame, price_eur_per_mwh: Floats) -> Floats:
    """The position in each of the day's steps: its product's volume at the auction's price, spread evenly."""
    position, size = np.zeros(len(terms.starts)), terms.steps_per_product
    steps = terms.starts.get_indexer(pd.DatetimeIndex(bid.start))
    if (steps < 0).any():
        raise KeyError(bid.start[steps < 0].iloc[0])
    price, volume = (bid[name].to_numpy(float) for name in ("price_eur_per_mwh", "volume_kwh"))
    order = np.lexsort((price, steps))
    for step in np.unique(steps):
        rows = order[steps[order] == step]
        position[step : step + size] = np.interp(price_eur_per_mwh[step], price[rows], volume[rows]) / size
    return position
