"""Imbalance prices from TenneT for the Netherlands, and from Elia for Belgium."""

import pandas as pd

from storage.calendar import AUCTION_TIMEZONE
from storage.connectors.client import Reply, ServiceError, body_of
from storage.connectors.request import Request
from storage.readers.replies import imbalance

_NO_TENNET_ROWS = b"Timeinterval Start Loc,Isp,Price Shortage,Price Surplus\n"


def tennet_prices(request: Request) -> pd.DataFrame:
    client = request.client
    _check_country(request, "NL")
    first, end = (f"{edge.tz_convert(AUCTION_TIMEZONE):%d-%m-%Y %H:%M:%S}" for edge in (request.start, request.end))

    def read(reply: Reply) -> pd.DataFrame:
        return imbalance.tennet_prices(_NO_TENNET_ROWS if reply.status == 204 else body_of(reply))

    url = f"{client.settings.tennet_url}/publications/v1/settlement-prices"
    return client.get(url, {"date_from": first, "date_to": end}, read, {"apikey": client.token, "Accept": "text/csv"})


def elia_prices(request: Request) -> pd.DataFrame:
    _check_country(request, "BE")
    query = {
        "select": "datetime,imbalanceprice,qualitystatus",
        "where": f"datetime >= date'{request.start.isoformat()}' and datetime < date'{request.end.isoformat()}'",
    }
    url = f"{request.client.settings.elia_url}/api/explore/v2.1/catalog/datasets/ods134/exports/json"
    return request.client.get(url, query, lambda reply: imbalance.elia_prices(body_of(reply)))


def _check_country(request: Request, country: str) -> None:
    if (market := request.settings.market).country != country:
        raise ServiceError(
            f'its prices are those of {country}, but market.zone is "{market.zone}"; correct services.imbalance'
        )
