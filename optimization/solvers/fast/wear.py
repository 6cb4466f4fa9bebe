"""Depth segments: secants of the wear curve for the rounds, and tangents for the bound."""

import numpy as np

from optimization.arrays import Floats
from optimization.solvers.fast.kernels.tables import Store
from optimization.solvers.fast.rows import Rows


def useful_depth(stores: Rows, price_range: float) -> Floats:
    """The share of each store's capacity beyond which a cycle is seldom worth its wear, or is out of reach."""
    table = stores.table
    capacity, exponent = np.maximum(table[Store.CAPACITY], 1e-9), table[Store.EXPONENT]
    deepest_wear = np.maximum(table[Store.WEAR] * exponent * capacity ** (exponent - 1), 1e-12)
    paying = np.minimum(0.7 * price_range / deepest_wear, 1) ** (1 / np.maximum(exponent - 1, 1e-3))
    needed = (table[Store.TARGET] - table[Store.START]) / capacity
    reach = np.maximum(table[Store.UP], table[Store.DOWN]) * (stores.end - stores.first) / capacity
    return np.clip(np.minimum(np.maximum(paying, 1.25 * needed), reach), 0.02, 1)


def _knots(depth: Floats, count: int, spacing: float) -> Floats:
    """[knot, store], from 0 to 1. They crowd where the curve bends most, and few lie beyond `depth`."""
    even = np.arange(count + 1)[:, None] / count
    return even**spacing * (depth + (1 - depth) * even**11)


def secants(stores: Rows, depth: Floats, count: int) -> Floats:
    """[segment, Segment, store]"""
    exponent, knots = stores.table[Store.EXPONENT], _knots(depth, count, 1.65)
    return _segments(stores, knots, np.diff(knots**exponent, axis=0) / np.diff(knots, axis=0))


def tangents(stores: Rows, depth: Floats, count: int) -> Floats:
    """The same, but nowhere above the curve."""
    exponent, touch = stores.table[Store.EXPONENT], _knots(depth, count - 1, 1.4)
    slope = exponent * touch ** (exponent - 1)
    rise = np.diff(slope, axis=0)
    crossing = np.diff((1 - 1 / exponent) * slope * touch, axis=0) / np.maximum(rise, 1e-300)
    knots = np.vstack([touch[:1], np.clip(crossing, touch[:-1], touch[1:]), touch[-1:]])
    return _segments(stores, knots, slope)


def _segments(stores: Rows, knots: Floats, slope: Floats) -> Floats:
    capacity = np.maximum(stores.table[Store.CAPACITY], 1e-9)
    wear = 0.5 * stores.table[Store.WEAR] * capacity ** (stores.table[Store.EXPONENT] - 1) * slope
    # Shallow segments move first, so those up to any knot together act as one small store that clips the trace.
    held, shares = knots * stores.table[Store.START] / capacity, np.diff(knots, axis=0)
    if stores.past_kwh.size:
        within, small = np.zeros_like(held[:, stores.parts.cycling]), knots[:, stores.parts.cycling]
        for change in np.diff(stores.past_kwh, prepend=0).T / capacity[stores.parts.cycling]:
            within = np.minimum(np.maximum(within + change, 0), small)
        held[:, stores.parts.cycling] = within
    return np.stack([shares, wear, np.clip(np.diff(held, axis=0) / np.maximum(shares, 1e-300), 0, 1)], axis=1)
