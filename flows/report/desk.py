"""Format one auction's orders for a trading desk, as CSV or JSON. Volumes are in MW, and positive volumes buy."""

import json
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

import pandas as pd

from flows.day.ledger import Ledger
from flows.day.loading import workspace_or_todays
from flows.report.formatting import escape_formula
from flows.runtime.context import RunContext
from optimization.market.orders import BLOCKS
from storage.contracts import FILE, contracts_of
from storage.errors import InputError
from storage.markets import DAY_AHEAD, Market, markets_of
from storage.settings.market import AUCTION_TIMEZONE, MarketSettings
from storage.workspace import OpenedWorkspace
from storage.zones import zone_named

DeskFormat = Literal["csv", "json"]

UNTESTED_NOTE = "This follows the shape of Nord Pool's auction orders, and has not been tried on the exchange."
TWO_REQUESTS_NOTE = (
    "Send the blocks first, and the curves only once the blocks are accepted: these curves alone sell more than the "
    "homes can deliver. If the second request fails, repeat it. If it still fails, cancel the blocks before the gate. "
    "With no blocks in place, send only `fallback`, whose curves are complete, and ingest the confirmed trades."
)

GERMAN_AREAS = ("50Hz", "AMP", "TTG", "TBW")
ZONES_THAT_ARE_AREAS = (
    *("AT", "BE", "BG", "DK1", "DK2", "EE", "FI", "FR", "LT", "LV", "NL", "PL"),
    *("NO1", "NO2", "NO3", "NO4", "NO5", "SE1", "SE2", "SE3", "SE4"),
)


@dataclass(frozen=True)
class _ExchangeIds:
    auction: str
    contracts: dict[pd.Timestamp, str]
    """By the product's start. Empty if the user has given none."""


def bids_table(market: Market) -> str:
    """Return the name of the table that holds a market's bid curves."""
    return "bids" if market.is_main else "intraday_bids"


def bid_command(market: Market) -> str:
    """Return the command that bids in a market."""
    return "flexbid run" if market.is_main else f"flexbid trade {market.name}"


def desk_export(
    context: RunContext, day: date, strategy: str, file_format: DeskFormat = "csv", auction: str = DAY_AHEAD
) -> str:
    """Return a stored bid as text. CSV has a row for each curve point, and then one for each block and product."""
    workspace = context.open_workspace()
    ledger = Ledger(workspace.lake, context.mode, strategy)
    if not markets_of(workspace_or_todays(workspace, ledger, day).settings).main.takes_orders:
        raise InputError("A site that does not trade makes no bids. `flexbid export setpoints` gives its plan.")
    market = markets_of(workspace.settings)[auction]
    curves = _stored_curves(ledger, day, market)
    if curves.empty:
        where = "" if market.is_main else f" in {market.name}"
        raise InputError(
            f"There is no {context.mode} bid of {strategy} for {day}{where}. "
            f"Make one with `{bid_command(market)} --day {day}`."
        )
    orders = _orders_in_mw(curves, blocks=ledger.orders(BLOCKS, day) if market.is_main else pd.DataFrame())
    products = curves[["start", "end"]].drop_duplicates().sort_values("start")
    ids = _exchange_ids(workspace, day, market, products)
    if file_format == "csv":
        return _as_csv(orders, ids)
    return json.dumps(_as_json(workspace, day, orders, ids), indent=1) + "\n"


def orders_csv(curves: pd.DataFrame, blocks: pd.DataFrame) -> str:
    """Return orders that are not stored in the desk's CSV format, without the exchange's ids."""
    return _as_csv(_orders_in_mw(curves, blocks), _ExchangeIds("", {}))


def _stored_curves(ledger: Ledger, day: date, market: Market) -> pd.DataFrame:
    if market.is_main:
        return ledger.orders("bids", day)
    return ledger.secondary_bids(day).get(market.name, pd.DataFrame())


def _orders_in_mw(curves: pd.DataFrame, blocks: pd.DataFrame) -> pd.DataFrame:
    """Return the curve points and then the blocks' rows, with the column `order` to tell them apart."""
    orders = curves.sort_values(["start", "price_eur_per_mwh"]).assign(order="curve")
    if len(blocks):
        blocks = blocks.rename(columns={"limit_eur_per_mwh": "price_eur_per_mwh"})
        orders = pd.concat([orders, blocks.sort_values(["group", "block", "start"]).assign(order="block")])
        orders = orders.astype({"group": "Int64", "block": "Int64"}).reset_index(drop=True)
    hours = (orders.end - orders.start) / pd.Timedelta(hours=1)
    orders["volume_mw"] = (orders.volume_kwh / hours / 1000).round(6) + 0.0  # Adding zero turns -0.0 into 0.0.
    # A block lists only the products that it buys. Those are consecutive.
    return orders[(orders.order == "curve") | (orders.volume_mw != 0)].reset_index(drop=True)


def _exchange_ids(workspace: OpenedWorkspace, day: date, market: Market, products: pd.DataFrame) -> _ExchangeIds:
    """Look up the ids in the file of contracts, or else fill in the patterns of the settings."""
    settings = workspace.settings.market
    trading_day = market.gate_closure(day).tz_convert(AUCTION_TIMEZONE)
    dates = {"delivery_day": f"{day:%Y%m%d}", "trading_day": f"{trading_day:%Y%m%d}"}
    if market.is_main:
        auction_id = _fill_pattern(settings.desk_auction_id, dates) or str(day)
    else:
        pattern = {str(name): text for name, text in settings.desk_intraday_ids.items()}.get(market.name, "")
        auction_id = _fill_pattern(pattern, dates) or f"{day}-{market.name}"

    listed = contracts_of(workspace, market.name, products)
    if listed is not None:
        return _ExchangeIds(max(listed.auction_id) or auction_id, listed.contract_id.to_dict())
    contracts = {}
    if settings.desk_contract_id:
        for number, start in enumerate(products.start, 1):
            fields = dates | {"auction_id": auction_id, "number": f"{number:02}"}
            contracts[start] = _fill_pattern(settings.desk_contract_id, fields)
    return _ExchangeIds(auction_id, contracts)


def _fill_pattern(pattern: str, fields: dict[str, str]) -> str:
    """Replace each `{name}`. Unlike `str.format`, this leaves any other braces as they are."""
    for name, value in fields.items():
        pattern = pattern.replace(f"{{{name}}}", value)
    return pattern


def _utc_text(times: pd.Series) -> pd.Series:
    return times.dt.strftime("%Y-%m-%dT%H:%M:%SZ")


def _as_csv(orders: pd.DataFrame, ids: _ExchangeIds) -> str:
    table = orders.assign(
        start=_utc_text(orders.start), end=_utc_text(orders.end), volume_mw=orders.volume_mw.map("{:.6f}".format)
    )
    columns = ["start", "end", "price_eur_per_mwh", "volume_mw"]
    if "block" in orders:
        columns += ["order", "group", "block"]
    if ids.contracts:
        table["contract_id"] = orders.start.map({start: escape_formula(name) for start, name in ids.contracts.items()})
        columns.append("contract_id")
    return table[columns].to_csv(index=False, lineterminator="\n")


def _as_json(workspace: OpenedWorkspace, day: date, orders: pd.DataFrame, ids: _ExchangeIds) -> dict[str, Any]:
    """Return the requests that place the orders, in the order in which to send them."""
    settings = workspace.settings.market
    note = UNTESTED_NOTE
    if ids.contracts:
        contract_ids = orders.start.map(ids.contracts)
    else:
        contract_ids = _utc_text(orders.start)
        note += f" Start times stand in for the contracts' ids: give them in {FILE}, or set desk_contract_id."
    orders = orders.assign(contractId=contract_ids, price=orders.price_eur_per_mwh, volume=orders.volume_mw)
    header = {"auctionId": ids.auction, "portfolio": settings.desk_portfolio, "areaCode": area_code(settings)}
    curves = orders[orders.order == "curve"]
    blocks = orders[orders.order == "block"]

    curve_request = _curve_request(header, curves)
    if blocks.empty:
        # The one request's body also stands at the top level, where programs of earlier releases read it.
        return {"note": note, **curve_request["body"], "requests": [curve_request]}

    first_block = blocks[blocks.block == blocks.block.min()]
    block_volume = curves.contractId.map(first_block.set_index("contractId").volume).fillna(0)
    curves_alone = curves.assign(volume=(curves.volume + block_volume).round(6) + 0.0)
    return {
        "note": f"{note} {TWO_REQUESTS_NOTE}",
        "requests": [_block_request(header, day, blocks), curve_request],
        "fallback": _curve_request(header, curves_alone),
    }


def _curve_request(header: dict[str, str], curves: pd.DataFrame) -> dict[str, Any]:
    by_contract = [
        {"contractId": contract_id, "curvePoints": curve[["price", "volume"]].to_dict("records")}
        for contract_id, curve in curves.groupby("contractId", sort=False)
    ]
    return {"method": "POST", "path": "/curveorders", "body": {**header, "curves": by_contract}}


def _block_request(header: dict[str, str], day: date, blocks: pd.DataFrame) -> dict[str, Any]:
    orders = [
        {
            "name": f"{day:%Y%m%d}-{group}-{block:02}",
            "price": rows.price.iloc[0],
            "minimumAcceptanceRatio": 1,
            "linkedTo": None,
            "exclusiveGroup": f"{day:%Y%m%d}-{group}",
            "periods": rows[["contractId", "volume"]].to_dict("records"),
        }
        for (group, block), rows in blocks.groupby(["group", "block"])
    ]
    return {"method": "POST", "path": "/blockorders", "body": {**header, "blocks": orders}}


def area_code(settings: MarketSettings) -> str:
    """Return Nord Pool's code of the area to bid in, or raise an InputError if the settings give no real one."""
    stated = settings.desk_area_code.strip()
    if settings.country in ("DE", "LU") or MarketSettings(zone=stated).country == "DE":
        for area in GERMAN_AREAS:
            if stated.casefold() == area.casefold():
                return area
        raise InputError(
            "flexbid.toml: Nord Pool takes German orders by control area, and not for DE-LU. Set market.desk_area_code "
            f"to one of: {', '.join(GERMAN_AREAS)}. A portfolio in several control areas needs a workspace for each."
        )
    if stated:
        return stated
    zone = zone_named(settings.zone.upper()) or settings.zone.upper()
    if zone not in ZONES_THAT_ARE_AREAS:
        raise InputError(
            f'flexbid.toml: market.zone "{settings.zone}" is not a known area code at Nord Pool. '
            "Set market.desk_area_code to the code that your desk uses."
        )
    return zone
