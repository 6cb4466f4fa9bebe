"""One auction's orders in MW, ready to hand to a trading desk. Positive volumes buy."""

import json
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

import pandas as pd

from flows.day.ledger import Ledger
from flows.day.loading import workspace_for_day
from flows.report.spreadsheet import as_text
from flows.runtime.context import RunContext
from optimization.market.orders import BLOCKS
from storage.calendar import DAY_AHEAD, gate_closure
from storage.contracts import FILE, contracts_of
from storage.errors import InputError
from storage.settings.market import AUCTION_TIMEZONE
from storage.workspace import OpenedWorkspace, open_workspace

UNTRIED = "This follows the shape of Nord Pool's auction orders, and has not been tried on the exchange."


@dataclass(frozen=True)
class _Ids:
    auction: str
    contracts: dict[pd.Timestamp, str]
    """By start. Empty if the user has given none."""


def desk_export(
    run: RunContext, day: date, strategy: str, form: Literal["csv", "json"] = "csv", auction: str = DAY_AHEAD
) -> str:
    """CSV has a row for each curve point, and then for each block and product."""
    workspace = open_workspace(run.workspace)
    ledger = Ledger(workspace.lake, run.mode, strategy)
    if workspace_for_day(workspace, ledger, day).settings.tariff is not None:
        raise InputError("A site on a tariff makes no bids. `flexbid export setpoints` gives its plan.")
    curves = stored_curves(ledger, day, auction)
    if curves.empty:
        command = "run" if auction == DAY_AHEAD else f"trade {auction}"
        raise InputError(
            f"There is no {run.mode} bid of {strategy} for {day}{f' in {auction}' * (auction != DAY_AHEAD)}. "
            f"Make one with `flexbid {command} --day {day}`."
        )
    orders = curves.sort_values(["start", "price_eur_per_mwh"]).assign(order="curve")
    if auction == DAY_AHEAD and len(blocks := ledger.read(BLOCKS, day)):
        blocks = blocks[blocks.volume_kwh != 0].rename(columns={"limit_eur_per_mwh": "price_eur_per_mwh"})
        orders = pd.concat([orders, blocks.sort_values(["group", "block", "start"]).assign(order="block")])
        orders = orders.astype({"group": "Int64", "block": "Int64"}).reset_index(drop=True)
    orders["volume_mw"] = (orders.volume_kwh / ((orders.end - orders.start) / pd.Timedelta(hours=1)) / 1000).round(
        6
    ) + 0.0
    ids = _ids(workspace, day, auction, curves[["start", "end"]].drop_duplicates().sort_values("start"))
    return _csv(orders, ids) if form == "csv" else json.dumps(_json(workspace, day, orders, ids), indent=1) + "\n"


def stored_curves(ledger: Ledger, day: date, auction: str) -> pd.DataFrame:
    rows = ledger.read("bids" if auction == DAY_AHEAD else "intraday_bids", day)
    return rows if auction == DAY_AHEAD or rows.empty else rows[rows.auction == auction]


def _ids(workspace: OpenedWorkspace, day: date, auction: str, products: pd.DataFrame) -> _Ids:
    """The file of contracts goes before the settings."""
    market = workspace.settings.market
    trading_day = gate_closure(day, market, auction).tz_convert(AUCTION_TIMEZONE)
    days = {"delivery_day": f"{day:%Y%m%d}", "trading_day": f"{trading_day:%Y%m%d}"}
    pattern = dict([*market.desk_intraday_ids.items(), (DAY_AHEAD, market.desk_auction_id)]).get(auction, "")
    name = _filled(pattern, days) or f"{day}{f'-{auction}' * (auction != DAY_AHEAD)}"
    if (listed := contracts_of(workspace, auction, products)) is not None:
        return _Ids(max(listed.auction_id) or name, listed.contract_id.to_dict())
    numbered = enumerate(products.start if market.desk_contract_id else (), 1)
    parts = {start: days | {"auction_id": name, "number": f"{number:02}"} for number, start in numbered}
    return _Ids(name, {start: _filled(market.desk_contract_id, each) for start, each in parts.items()})


def _filled(pattern: str, parts: dict[str, str]) -> str:
    for name, value in parts.items():
        pattern = pattern.replace(f"{{{name}}}", value)
    return pattern


def _in_utc(times: pd.Series) -> pd.Series:
    return times.dt.strftime("%Y-%m-%dT%H:%M:%SZ")


def _csv(orders: pd.DataFrame, ids: _Ids) -> str:
    table = orders.assign(start=_in_utc(orders.start), end=_in_utc(orders.end))
    table["volume_mw"] = table.volume_mw.map("{:.6f}".format)
    columns = ["start", "end", "price_eur_per_mwh", "volume_mw", *["order", "group", "block"] * ("block" in orders)]
    if ids.contracts:
        table["contract_id"] = orders.start.map({start: as_text(name) for start, name in ids.contracts.items()})
        columns.append("contract_id")
    return table[columns].to_csv(index=False, lineterminator="\n")


def _json(workspace: OpenedWorkspace, day: date, orders: pd.DataFrame, ids: _Ids) -> dict[str, Any]:
    market = workspace.settings.market
    contract = orders.start.map(ids.contracts) if ids.contracts else _in_utc(orders.start)
    orders = orders.assign(contractId=contract, price=orders.price_eur_per_mwh, volume=orders.volume_mw)
    stand_ins = f" Start times stand in for the contracts' ids: give them in {FILE}, or set desk_contract_id."
    order: dict[str, Any] = {
        "note": UNTRIED + stand_ins * (not ids.contracts),
        "auctionId": ids.auction,
        "portfolio": market.desk_portfolio,
        "areaCode": market.desk_area_code or market.zone,
        "curves": [
            {"contractId": name, "curvePoints": curve[["price", "volume"]].to_dict("records")}
            for name, curve in orders[orders.order == "curve"].groupby("contractId", sort=False)
        ],
    }
    if "block" in orders:
        order["blocks"] = [
            {
                "name": f"{day:%Y%m%d}-{group}-{block:02}",
                "price": rows.price.iloc[0],
                "minimumAcceptanceRatio": 1,
                "linkedTo": None,
                "exclusiveGroup": f"{day:%Y%m%d}-{group}",
                "periods": rows[["contractId", "volume"]].to_dict("records"),
            }
            for (group, block), rows in orders.groupby(["group", "block"])
        ]
    return order
