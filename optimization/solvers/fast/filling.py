"""Fills the tables that the kernels read."""

import numpy as np

from optimization.arrays import Floats, Ints, cut, take
from optimization.problem import Problem
from optimization.sites import RELIEF_EUR_PER_KWH
from optimization.solvers.fast.kernels.lanes import LANES
from optimization.solvers.fast.kernels.tables import HARD, HOME_ROWS, SEGMENT_ROWS, STORE_ROWS, TERM_ROWS, Store, Tables
from optimization.solvers.fast.layout import Layout, aligned_zeros
from optimization.solvers.fast.rows import Rows
from optimization.solvers.tight import within_reach

EMPTY_LANE = np.zeros(STORE_ROWS)
"""A store that can do nothing, and whose parameters divide by no zero."""
EMPTY_LANE[
    [Store.TO_CHARGE, Store.FROM_DISCHARGE, Store.KEPT, Store.EXPONENT, Store.LEVEL_COMPLIANCE, Store.MOVE_COMPLIANCE]
] = 1
EMPTY_LANE[[Store.FLOW_COMPLIANCE, Store.END_COMPLIANCE, Store.DECAY]] = 1e-6, 1e-6, (3 - 5**0.5) / 2


def exact_tables(problem: Problem, stores: Rows, layout: Layout, table: Floats) -> Tables:
    """The tables for plans and bounds, as yet without segments."""
    steps, blocks = problem.shape[1], layout.blocks.copy()
    parts, rows = [np.zeros((steps, LANES)), np.ones((steps, LANES))], 2 * steps
    blocks["rise"] = blocks["fall"] = blocks["dear"] = steps
    for part, named in zip(stores.parts, stores.series, strict=True):
        packs, own = np.unique(layout.pack[part], return_inverse=True)
        place = np.full(len(layout.member), -1)
        place[packs] = np.arange(len(packs))
        ours, place = place[blocks["pack"]] >= 0, place[blocks["pack"]]
        for name, values in named.items():
            variants, length = values.shape[1], values.shape[2] if name == "past" else steps
            series = np.full((len(packs), variants, length, LANES), float(name == "dear"))
            series[own, :, :, layout.lane[part]] = values
            start = rows + (place * variants + layout.block_scenario % variants) * length + blocks["first"]
            blocks[name][ours] = start[ours]
            parts.append(series.reshape(-1, LANES))
            rows += len(parts[-1])
        blocks["points"][ours] = stores.past_kwh.shape[1] * ("past" in named)
        if "fall" not in named:
            blocks["fall"][ours] = blocks["rise"][ours]
    return Tables(
        blocks,
        layout.groups,
        layout.units,
        layout.packed(table, EMPTY_LANE),
        np.zeros((len(layout.member), 0, SEGMENT_ROWS, LANES)),
        np.concatenate(parts),
        *_homes(problem, layout.connected),
        layout.group_count,
        RELIEF_EUR_PER_KWH,
        float(min(problem.unserved_eur_per_kwh, HARD)),
    )


def _homes(problem: Problem, connected: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    (scenarios, steps), count = problem.shape, len(connected)
    homes, terms, pool_fee = np.zeros((HOME_ROWS, count)), np.zeros((steps, TERM_ROWS, count)), np.zeros(problem.shape)
    own = aligned_zeros((scenarios, -(-count // LANES), steps, 2), np.float32)
    if problem.sites is None or not count:
        return _by_eights(homes), _by_eights(terms), own, pool_fee
    finite = within_reach(problem.sites, problem.stores)
    for scenario in range(scenarios):
        sites = take(cut(finite, scenarios=scenario), connected)
        own[scenario] = _by_eights(np.hstack([sites.net_kwh, sites.pv_kwh]).T)
    on_import, on_export = sites.import_fee_eur_per_kwh, sites.export_fee_eur_per_kwh
    pooled = sites.curtailable[:, None, None] & (on_export == 0) & (on_import >= 0)
    pool_fee[:] = np.where(pooled, on_import, HARD).min(0)
    terms[:] = np.hstack(np.broadcast_arrays(sites.import_limit_kwh, sites.export_limit_kwh, on_import, on_export)).T
    homes[:] = sites.curtailable, sites.exports_only_pv, sites.stores_only_pv, sites.peak_eur_per_kwh, sites.peak_kwh
    return _by_eights(homes), _by_eights(terms), own, pool_fee


def _by_eights(values: Floats) -> Floats:
    """From [..., connected home] to [group of homes, ..., lane]."""
    *shape, count = values.shape
    padded = np.zeros((*shape, -(-count // LANES), LANES))
    padded.reshape(*shape, -1)[..., :count] = values
    return np.ascontiguousarray(np.moveaxis(padded, -2, 0))


def narrowed(values: Floats) -> Floats:
    """A copy in single precision."""
    result = aligned_zeros(values.shape[:-1], np.float32)
    result[...] = values
    return result


def quick_tables(exact: Tables) -> Tables:
    """The tables for the rounds. They share their blocks with the exact ones."""
    stores, series, homes, terms = map(narrowed, (exact.stores, exact.series, exact.homes, exact.terms))
    return exact._replace(stores=stores, series=series, homes=homes, terms=terms)
