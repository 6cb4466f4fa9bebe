"""Fetches prices and the grid operators' forecasts from the ENTSO-E Transparency Platform."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import pandas as pd

from storage import limits
from storage.connectors.client import Reply, Request, ServiceError, body_of
from storage.errors import InputError
from storage.readers.replies import entsoe
from storage.readers.replies.markup import RefusalError, ReplyError, TooLargeError, parse_xml, text_of
from storage.readers.sources import SourceFile, unpack
from storage.zones import area_code

# The platform returns at most this many time series in one reply, and pages up to this offset.
_PAGE_SERIES = 100
_LAST_OFFSET = 4800
# The platform words its limits in several ways: "The amount of requested data exceeds allowed limit", "The number of
# instances (120) exceeds the allowed maximum (100)", "Provided time interval is larger than maximum allowed period".
_TOO_LARGE = re.compile(r"(exceed|larger than|longer than|more than).*\b(limit|max)|must not span", re.IGNORECASE)

# The platform's codes for document types, for the day-ahead process, and for production types.
_PRICE_DOCUMENT = "A44"
_LOAD_DOCUMENT = "A65"
_WIND_AND_SOLAR_DOCUMENT = "A69"
_IMBALANCE_DOCUMENT = "A85"
_DAY_AHEAD_PROCESS = "A01"
_WIND = ("B18", "B19")  # Offshore and onshore.
_SOLAR = ("B16",)


def day_ahead_prices(request: Request) -> pd.DataFrame:
    return entsoe.day_ahead_prices(_price_documents(request, _own_area(request), entsoe.DAY_AHEAD_CONTRACT))


def intraday_prices(auction: str, request: Request) -> pd.DataFrame:
    sequence = auction.removeprefix("ida")  # The platform numbers the three auctions 1 to 3.
    documents = _price_documents(request, _own_area(request), entsoe.INTRADAY_CONTRACT, sequence)
    return entsoe.auction_prices(documents, entsoe.INTRADAY_CONTRACT, (sequence,)).assign(auction=auction)


def imbalance_prices(request: Request) -> pd.DataFrame:
    settings = request.client.settings
    area = settings.entsoe_imbalance_area or _own_area(request)
    documents = _fetch_documents(request, {"documentType": _IMBALANCE_DOCUMENT, "controlArea_Domain": area})
    return entsoe.imbalance_prices(documents, settings.entsoe_long_category)


def exaa_prices(zone: str, column: str, request: Request) -> pd.DataFrame:
    """Fetch EXAA's prices, which are the second sequence of Germany's or Austria's day-ahead prices."""
    documents = _price_documents(request, _area(zone), entsoe.DAY_AHEAD_CONTRACT, "2")
    prices = entsoe.auction_prices(documents, entsoe.DAY_AHEAD_CONTRACT, ("2",))
    return prices.rename(columns={"price_eur_per_mwh": column})


def load_forecast(zone: str, column: str, request: Request) -> pd.DataFrame:
    area = _area_of(zone, request)
    query = {"documentType": _LOAD_DOCUMENT, "processType": _DAY_AHEAD_PROCESS, "outBiddingZone_Domain": area}
    return _hourly_rows({column: entsoe.hourly_mw(_fetch_documents(request, query), _LOAD_DOCUMENT)})


def wind_and_solar_forecast(zone: str, wind_column: str, solar_column: str, request: Request) -> pd.DataFrame:
    area = _area_of(zone, request)
    query = {"documentType": _WIND_AND_SOLAR_DOCUMENT, "processType": _DAY_AHEAD_PROCESS, "in_Domain": area}
    documents = _fetch_documents(request, query)
    wind_mw = entsoe.hourly_mw(documents, _WIND_AND_SOLAR_DOCUMENT, _WIND)
    solar_mw = entsoe.hourly_mw(documents, _WIND_AND_SOLAR_DOCUMENT, _SOLAR)
    return _hourly_rows({wind_column: wind_mw, solar_column: solar_mw})


def _hourly_rows(columns: dict[str, pd.Series]) -> pd.DataFrame:
    rows = pd.DataFrame(columns, dtype=float).rename_axis("start").reset_index()
    return rows.assign(end=rows.start + pd.Timedelta(hours=1))


def _own_area(request: Request) -> str:
    return request.client.settings.entsoe_area or _area(request.settings.market.zone)


def _area_of(zone: str, request: Request) -> str:
    return _own_area(request) if zone == request.settings.market.zone else _area(zone, "services.regressor_zones")


def _area(zone: str, setting: str = "market.zone") -> str:
    """Return a bidding zone's EIC code. `setting` is where the zone was named, for the message."""
    code = area_code(zone)
    if not code:
        alternative = ", or set services.entsoe_area" if setting == "market.zone" else ""
        raise ServiceError(f'{setting} "{zone}" has no known code; correct it{alternative}')
    return code


def _price_documents(request: Request, area: str, contract: str, sequence: str = "") -> list[Element]:
    query = {
        "documentType": _PRICE_DOCUMENT,
        "in_Domain": area,
        "out_Domain": area,
        "contract_MarketAgreement.type": contract,
        "offset": "0",
    }
    if sequence:
        query[entsoe.SEQUENCE] = sequence
    return _fetch_documents(request, query)


def _fetch_documents(request: Request, query: dict[str, str]) -> list[Element]:
    """Fetch the XML documents of all pages of a query."""
    client = request.client
    query = query | {"periodStart": f"{request.start:%Y%m%d%H%M}", "periodEnd": f"{request.end:%Y%m%d%H%M}"}
    documents: list[Element] = []
    seen: set[bytes] = set()
    for offset in range(0, _LAST_OFFSET + 1, _PAGE_SERIES):
        paging = {"offset": str(offset)} if offset else {}
        page = client.get(client.settings.entsoe_url, query | paging | {"securityToken": client.token}, _parse_reply)
        series = [tostring(each) for root in page for each in root.findall("TimeSeries")]
        documents += page
        # A query that the platform does not page returns the same series again.
        if len(series) < _PAGE_SERIES or seen.issuperset(series):
            break
        seen.update(series)
    return documents


def _parse_reply(reply: Reply) -> list[Element]:
    """Parse a reply, which may be zipped, into documents: none if the platform has no data."""
    # Refusals come as documents too, and give their reason.
    is_explained = reply.status == 400 and b"Acknowledgement_MarketDocument" in reply.body
    body = reply.body if is_explained else body_of(reply)
    try:
        files = unpack(SourceFile(Path("reply"), len(body), body), limit=limits.REPLY_BYTES)
    except InputError:
        raise ReplyError("is an archive that is damaged, empty or too large") from None
    documents = [parse_xml(file.head(-1)) for file in files]
    for root in documents:
        if root.tag == "Acknowledgement_MarketDocument":
            if entsoe.says_no_data(root):
                return []
            reason = text_of(root, "Reason/text")
            error_type = TooLargeError if _TOO_LARGE.search(reason) else RefusalError
            raise error_type(f"is a refusal: {reason}")
        if not root.tag.endswith("_MarketDocument"):
            raise ReplyError("is not an ENTSO-E document")
    return documents
