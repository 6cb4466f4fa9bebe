"""What a strategy traded and earned in each market."""

import pandas as pd

from flows.report.table import Table, number
from storage.calendar import INTRADAY_AUCTIONS
from storage.workspace import OpenedWorkspace


def markets(site: OpenedWorkspace, evaluations: pd.DataFrame, mode: str, strategy: str, against: str | None) -> Table:
    """On the days of `evaluations`. What the markets earned adds up to the saving in what was paid in them.

    The day-ahead auction earns by what the metered energy costs at its prices. Any other market earns by how its
    prices differ from those.
    """
    if site.settings.tariff or evaluations.empty or strategy not in set(evaluations["strategy"]):
        return Table([], [])
    own = _books(site, evaluations, mode, strategy)
    if against in set(evaluations["strategy"]):
        own["earned"] = _books(site, evaluations, mode, str(against))["cost"].sub(own["cost"], fill_value=0)
    own.loc["All"] = own.sum()
    rows = [
        [name, number(row["bought"], 0), number(row["sold"], 0), number(row["paid"]), number(row.get("earned"))]
        for name, row in own.iterrows()
    ]
    headings = ["Market", "Bought, kWh", "Sold, kWh", "Paid, EUR", f"Earned over {against}, EUR"]
    return Table(headings, rows).without_empty_columns()


def _books(site: OpenedWorkspace, evaluations: pd.DataFrame, mode: str, strategy: str) -> pd.DataFrame:
    days = evaluations[evaluations["strategy"] == strategy]
    span = days["delivery_day"].min(), days["delivery_day"].max()
    steps = site.lake.read("settlements", *span, mode, strategy)
    steps = steps[steps["delivery_day"].isin(days["delivery_day"])].set_index("start")
    price, traded = steps["price_eur_per_mwh"] / 1000, {"Day-ahead": (steps["position_kwh"], days["day_ahead_eur"])}
    results = site.lake.read("positions", *span, mode, strategy, ["start", "auction", "volume_kwh", "cost_eur"])
    for auction, rows in results[results["auction"].isin(INTRADAY_AUCTIONS)].groupby("auction"):
        own = rows.set_index("start")[["volume_kwh", "cost_eur"]].reindex(steps.index, fill_value=0.0)
        traded[str(auction).upper()] = own["volume_kwh"], own["cost_eur"]
    traded["Imbalance"] = steps["metered_kwh"] - sum(kwh for kwh, _ in traded.values()), days["imbalance_eur"]
    rows = {
        name: (kwh.clip(lower=0).sum(), -kwh.clip(upper=0).sum(), eur.sum(), eur.sum() - (kwh * price).sum())
        for name, (kwh, eur) in traded.items()
    }
    books = pd.DataFrame.from_dict(rows, orient="index", columns=["bought", "sold", "paid", "cost"])
    books.loc["Day-ahead", "cost"] += (steps["metered_kwh"] * price).sum()
    return books
