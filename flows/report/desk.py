"""A day's bid in MW, ready to hand to a trading desk. Positive volumes buy."""

import json
from datetime import date
from typing import Literal

import pandas as pd

from flows.books.day import workspace_of
from flows.books.ledger import Ledger
from flows.books.run import Run
from storage.errors import InputError
from storage.workspace import open_workspace


def desk_export(run: Run, day: date, strategy: str, form: Literal["csv", "json"] = "csv") -> str:
    """CSV has a row for each curve point. JSON is laid out as a curve order, with starts as contract ids."""
    workspace = open_workspace(run.workspace)
    market, bid = workspace.settings.market, workspace.lake.read("bids", day, day, run.mode, strategy)
    if workspace_of(workspace, Ledger(workspace.lake, run.mode, strategy), day).settings.tariff is not None:
        raise InputError("A site on a tariff makes no bids. `flexbid export setpoints` gives its plan.")
    if bid.empty:
        raise InputError(
            f"There is no {run.mode} bid of {strategy} for {day}. Make one with `flexbid run --day {day}`."
        )
    bid = bid.sort_values(["start", "price_eur_per_mwh"])
    table = pd.DataFrame(
        {
            **{edge: bid[edge].dt.strftime("%Y-%m-%dT%H:%M:%SZ") for edge in ("start", "end")},
            "price_eur_per_mwh": bid.price_eur_per_mwh,
            "volume_mw": (bid.volume_kwh / ((bid.end - bid.start) / pd.Timedelta(hours=1)) / 1000).round(6) + 0.0,
        }
    )
    if form == "csv":
        return table.assign(volume_mw=table.volume_mw.map("{:.6f}".format)).to_csv(index=False, lineterminator="\n")
    points = table.rename(columns={"price_eur_per_mwh": "price", "volume_mw": "volume"})
    order = {
        "auctionId": market.desk_auction_id or day.isoformat(),
        "portfolio": market.desk_portfolio,
        "areaCode": market.desk_area_code or market.zone,
        "curves": [
            {"contractId": start, "curvePoints": curve[["price", "volume"]].to_dict("records")}
            for start, curve in points.groupby("start")
        ],
    }
    return json.dumps(order, indent=1) + "\n"
