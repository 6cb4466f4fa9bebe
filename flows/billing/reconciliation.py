"""Compares the balance responsible party's invoices with flexbid's own settlement, interval by interval.

Every difference is the invoice's figure less flexbid's, so a positive one in EUR is what the invoice asks for more.
"""

from datetime import date

import numpy as np
import pandas as pd

from flows.billing.period import drivers
from flows.day.parameters import day_range
from optimization import costs
from storage.errors import InputError
from storage.export import export_input
from storage.input_kinds import KINDS
from storage.inputs.instants import instants, timestamps
from storage.markets import markets_of
from storage.workspace import OpenedWorkspace

ITEMS = ["day_ahead_eur", "intraday_eur", "imbalance_eur"]
TOLERANCES = {
    "volume_difference_kwh": 0.01,
    "position_difference_kwh": 0.01,
    "price_difference_eur_per_mwh": 0.01,
    "imbalance_price_difference_eur_per_mwh": 0.01,
    "difference_eur": 0.01,
}
"""A smaller difference is taken for the invoice's rounding."""

# The values of the column `status`.
AGREES = "agrees"
DIFFERS = "differs"
NOT_INVOICED = "not invoiced"
NOT_SETTLED = "not settled"


def reconcile(workspace: OpenedWorkspace, first: date, last: date, mode: str, strategy: str | None) -> pd.DataFrame:
    """Return `differences` for these days. In live mode, `strategy` defaults to the one that drove the devices."""
    day_range(first, last)  # Refuses an invalid range.
    if not markets_of(workspace.settings).main.takes_orders:
        raise InputError("flexbid.toml: this portfolio does not trade, so it has no balance responsible party.")
    invoices = export_input(workspace, "invoices", first, last)
    if invoices.empty:
        raise InputError(f"There is no invoice from {first} to {last}. Add them with `flexbid ingest invoices FILE`.")
    return differences(_settled_steps(workspace, first, last, mode, strategy), invoices)


def differences(settled: pd.DataFrame, invoices: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each interval that the two tables have in common, or that only one of them has.

    `settled` has the columns of `settlements`, and `end`. Where one table has shorter rows, they are combined.
    `difference_eur` is split into what the volumes explain, what the prices explain, and the rest.
    """
    edges = _common_edges(settled, invoices)
    own = _combine(settled.drop(columns=["delivery_day", "mode", "strategy"], errors="ignore"), edges)
    stated = _combine(invoices.reindex(columns=["start", "end", *KINDS["invoices"].values]), edges)

    own_position = own["position_kwh"] + own["intraday_kwh"]
    position = stated["position_kwh"].fillna(own_position)
    called = own.get("called_kwh", 0.0)  # Called aFRR is paid with the reserves, and is no imbalance.
    imbalance = stated["allocated_kwh"].fillna(own["metered_kwh"]) - position - called
    own_imbalance = own["metered_kwh"] - own_position - called
    short = own["short_price_eur_per_mwh"] / 1000
    long = own["long_price_eur_per_mwh"] / 1000
    # Prices are compared in the invoice's direction. A change of direction is an effect of the volume.
    own_price = 1000 * costs.imbalance_price(short, long, imbalance)
    volume_effect = costs.imbalance_eur(short, long, imbalance) - costs.imbalance_eur(short, long, own_imbalance)

    price_difference = stated["price_eur_per_mwh"] - own["price_eur_per_mwh"]
    imbalance_price_difference = stated["imbalance_price_eur_per_mwh"] - own_price
    # An amount with no price implies one, but only for a single step whose volume is stated.
    excess = stated["imbalance_eur"] - own["imbalance_eur"] - volume_effect
    excess = excess.mask(excess.abs() < TOLERANCES["difference_eur"], 0.0)
    is_single_step = (own["rows"] == 1) & (stated["rows"] == 1) & stated["allocated_kwh"].notna()
    has_imbalance = imbalance.abs() >= TOLERANCES["volume_difference_kwh"]
    implied_difference = 1000 * excess / imbalance.where(is_single_step & has_imbalance)
    imbalance_price_difference = imbalance_price_difference.fillna(implied_difference)

    # Only the items that the invoice states are compared. With no amount at all, its volumes and prices are valued.
    has_no_item = stated[ITEMS].isna().all(axis=1)
    is_compared = stated[ITEMS].notna().apply(lambda is_stated: is_stated | stated["total_eur"].notna() | has_no_item)
    settled_eur = (own[ITEMS] * is_compared).sum(axis=1, min_count=1)
    invoiced_eur = stated["total_eur"].fillna(stated[ITEMS].sum(axis=1, min_count=1))
    position_effect = (position - own_position) * own["price_eur_per_mwh"] / 1000
    day_ahead_price_effect = price_difference.fillna(0) * (position - own["intraday_kwh"]) / 1000
    imbalance_price_effect = imbalance_price_difference.fillna(0) * imbalance / 1000
    by_volume = volume_effect * is_compared["imbalance_eur"] + position_effect * is_compared["day_ahead_eur"]
    by_price = imbalance_price_effect * is_compared["imbalance_eur"]
    by_price += day_ahead_price_effect * is_compared["day_ahead_eur"]
    difference_eur = (invoiced_eur - settled_eur).fillna(by_volume + by_price)

    columns = {
        "metered_kwh": own["metered_kwh"],
        "allocated_kwh": stated["allocated_kwh"],
        "volume_difference_kwh": stated["allocated_kwh"] - own["metered_kwh"],
        "position_difference_kwh": stated["position_kwh"] - own_position,
        "price_difference_eur_per_mwh": price_difference,
        "imbalance_price_difference_eur_per_mwh": imbalance_price_difference,
        "settled_eur": settled_eur,
        "invoiced_eur": invoiced_eur,
        "difference_eur": difference_eur,
        "by_volume_eur": by_volume,
        "by_price_eur": by_price,
        "unexplained_eur": difference_eur - by_volume - by_price,
    }
    rows = pd.DataFrame(columns).round(6) + 0.0
    differs = (rows[list(TOLERANCES)].abs() >= pd.Series(TOLERANCES)).any(axis=1)
    status = np.select(
        [own["rows"].isna(), stated["rows"].isna(), differs], [NOT_SETTLED, NOT_INVOICED, DIFFERS], AGREES
    )
    is_one_sided = np.isin(status, [NOT_SETTLED, NOT_INVOICED])
    rows.loc[is_one_sided, ["difference_eur", "by_volume_eur", "by_price_eur", "unexplained_eur"]] = np.nan
    intervals = pd.DataFrame({"start": timestamps(edges[:-1]), "end": timestamps(edges[1:]), "status": status})
    has_rows = own["has_rows"] | stated["has_rows"]
    return intervals.join(rows)[has_rows].reset_index(drop=True)


def _common_edges(*tables: pd.DataFrame) -> np.ndarray:
    """Return the instants at which a row of some table begins or ends, and that lie inside no row of any."""
    starts = np.sort(np.concatenate([instants(table["start"]) for table in tables]))
    ends = np.sort(np.concatenate([instants(table["end"]) for table in tables]))
    edges = np.union1d(starts, ends)
    rows_under_way = np.searchsorted(starts, edges, "left") - np.searchsorted(ends, edges, "right")
    return edges[rows_under_way == 0]


def _combine(rows: pd.DataFrame, edges: np.ndarray) -> pd.DataFrame:
    """Sum energies and amounts over each interval between the edges, and average prices.

    A value that lacks for a part of its interval is NaN. So is the count `rows`, if the rows do not fill the interval.
    """
    start = instants(rows["start"])
    interval = np.searchsorted(edges, start, "right") - 1
    share = pd.Series((instants(rows["end"]) - start) / np.diff(edges)[interval], rows.index)
    values = rows.drop(columns=["start", "end"]).astype(float).assign(rows=1.0)
    prices = [name for name in values if name.endswith("_per_mwh")]
    values[prices] = values[prices].mul(share, axis=0)
    covered = values.notna().mul(share, axis=0).groupby(interval).sum()
    combined = values.groupby(interval).sum().where(covered > 1 - 1e-9).reindex(range(len(edges) - 1))
    return combined.assign(has_rows=combined.index.isin(interval))


def _settled_steps(
    workspace: OpenedWorkspace, first: date, last: date, mode: str, strategy: str | None
) -> pd.DataFrame:
    steps = workspace.lake.read("settlements", first, last, mode, strategy)
    if len(steps) and strategy is None:
        driving = drivers(workspace.lake.read("evaluations", first, last, mode))
        steps = steps.merge(driving[["delivery_day", "strategy"]])
    if steps.empty:
        subject = f"{mode} day" if strategy is None else f"{mode} day of {strategy}"
        raise InputError(f"No {subject} from {first} to {last} is settled. `flexbid export evaluations` lists them.")
    steps = steps.reindex(columns=steps.columns.union(["intraday_kwh", "called_kwh", *ITEMS]))
    steps = steps.fillna({"intraday_kwh": 0.0, "called_kwh": 0.0})

    # A live day keeps the step that it was bid with.
    length = steps.groupby("delivery_day")["start"].transform(lambda starts: starts.diff().min())
    # Earlier releases stored no amounts by step. Those of the intraday trades cannot be told from the other columns.
    imbalance_kwh = steps["metered_kwh"] - steps["position_kwh"] - steps["intraday_kwh"]
    short = steps["short_price_eur_per_mwh"] / 1000
    long = steps["long_price_eur_per_mwh"] / 1000
    derived = {
        "day_ahead_eur": costs.energy_eur(steps["price_eur_per_mwh"] / 1000, steps["position_kwh"]),
        "intraday_eur": steps["intraday_kwh"].where(steps["intraday_kwh"] == 0),
        "imbalance_eur": costs.imbalance_eur(short, long, imbalance_kwh),
    }
    return steps.fillna(derived).assign(end=steps["start"] + length)
