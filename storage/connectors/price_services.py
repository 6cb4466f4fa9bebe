"""Fetches day-ahead prices from Energy-Charts, and imbalance prices from TenneT (NL) and Elia (BE)."""

from datetime import timedelta
from typing import Any

import pandas as pd

from storage.connectors.client import Reply, Request, ServiceError, body_of
from storage.notices import Notice
from storage.readers.replies import energy_charts, imbalance
from storage.readers.replies.markup import RefusalError, parse_json
from storage.settings.market import AUCTION_TIMEZONE
from storage.zones import zone_named

# Energy-Charts' dates are on the zone's own clock. West of Central European time the auction's day begins on the
# previous date, and east of it the day ends on the next.
_WEST_OF_CET = ("PT", "IE", "GB")
_EAST_OF_CET = ("FI", "EE", "LV", "LT", "RO", "BG", "GR")
_MAX_LICENCE_LENGTH = 400

_TENNET_WAIT_SECONDS = 61.0
_EMPTY_TENNET_TABLE = b"Timeinterval Start Loc,Isp,Price Shortage,Price Surplus\n"


def energy_charts_prices(request: Request) -> pd.DataFrame:
    """Fetch day-ahead prices. The service needs no key."""
    client = request.client
    market = request.settings.market
    if not market.zone:
        raise ServiceError("market.zone is not set; give the bidding zone, such as DE-LU")
    query = {
        "bzn": zone_named(market.zone.upper()) or market.zone,
        "start": str(request.first_day - timedelta(1 if market.country in _WEST_OF_CET else 0)),
        "end": str(request.last_day + timedelta(1 if market.country in _EAST_OF_CET else 0)),
    }
    prices, content = client.get(f"{client.settings.energy_charts_url}/price", query, _parse_energy_charts)

    licence = " ".join(str(content.get("license_info") or "").split())[:_MAX_LICENCE_LENGTH]
    if licence:
        client.notices.append(Notice.info("licence", f"Energy-Charts' licence: {licence}"))
    if content.get("deprecated"):
        text = "Energy-Charts marks its price service as deprecated. Upgrade flexbid, or add entsoe to services.prices."
        client.notices.append(Notice.warning("service_deprecated", text))
    if len(prices) and not energy_charts.states_unit(content):
        text = "Energy-Charts names no unit. Its prices are taken as EUR/MWh, as it documents."
        client.notices.append(Notice.warning("unit_assumed", text))
    return prices


def tennet_prices(request: Request) -> pd.DataFrame:
    """Fetch Dutch imbalance prices."""
    client = request.client
    _check_country(request, "NL")
    query = {
        "date_from": f"{request.start.tz_convert(AUCTION_TIMEZONE):%d-%m-%Y %H:%M:%S}",
        "date_to": f"{request.end.tz_convert(AUCTION_TIMEZONE):%d-%m-%Y %H:%M:%S}",
    }
    url = f"{client.settings.tennet_url}/publications/v1/settlement-prices"
    headers = {"apikey": client.token, "Accept": "text/csv"}
    waits: list[float] = []

    def wait_when_limited(_: Reply) -> float:
        # Another run may have used up the minute's requests. If waiting does not help, it is the day's limit.
        if waits:
            raise RefusalError("is HTTP 429 after a minute's wait, so the key's 25 requests of the day are used up")
        waits.append(_TENNET_WAIT_SECONDS)
        return _TENNET_WAIT_SECONDS

    return client.get(url, query, _parse_tennet, headers, wait_when_limited)


def elia_prices(request: Request) -> pd.DataFrame:
    """Fetch Belgian imbalance prices."""
    _check_country(request, "BE")
    query = {
        "select": "datetime,imbalanceprice,qualitystatus",
        "where": f"datetime >= date'{request.start.isoformat()}' and datetime < date'{request.end.isoformat()}'",
    }
    url = f"{request.client.settings.elia_url}/api/explore/v2.1/catalog/datasets/ods134/exports/json"
    return request.client.get(url, query, lambda reply: imbalance.elia_prices(body_of(reply)))


def _parse_energy_charts(reply: Reply) -> tuple[pd.DataFrame, Any]:
    """Return the prices and the whole JSON content. The service answers 404 for days that it has no prices for yet."""
    content = {"unix_seconds": [], "price": []} if reply.status == 404 else parse_json(body_of(reply))
    return energy_charts.day_ahead_prices(content), content


def _parse_tennet(reply: Reply) -> pd.DataFrame:
    return imbalance.tennet_prices(_EMPTY_TENNET_TABLE if reply.status == 204 else body_of(reply))


def _check_country(request: Request, country: str) -> None:
    market = request.settings.market
    if market.country != country:
        raise ServiceError(
            f'its prices are those of {country}, but market.zone is "{market.zone}"; correct services.imbalance'
        )
