"""The ENTSO-E Transparency Platform."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import pandas as pd

from storage import limits
from storage.connectors.client import Reply, ServiceError, body_of
from storage.connectors.request import Request
from storage.errors import InputError
from storage.readers.formats.source import Source, unpack
from storage.readers.replies import entsoe
from storage.readers.replies.markup import RefusalError, ReplyError, TooLargeError, parse_xml, text_of
from storage.zones import area_code

_PAGE_SERIES = 100
_LAST_OFFSET = 4800
_TOO_LARGE = re.compile(r"exceeds (the )?allowed limit|larger than (the )?maximum", re.IGNORECASE)
_WIND, _SOLAR = ("B18", "B19"), ("B16",)


def day_ahead_prices(request: Request) -> pd.DataFrame:
    return entsoe.day_ahead_prices(_prices(request, _own_area(request), entsoe.DAY_AHEAD_CONTRACT))


def intraday_prices(auction: str, request: Request) -> pd.DataFrame:
    sequence = auction.removeprefix("ida")
    documents = _prices(request, _own_area(request), entsoe.INTRADAY_CONTRACT, sequence)
    return entsoe.auction_prices(documents, entsoe.INTRADAY_CONTRACT, (sequence,)).assign(auction=auction)


def imbalance_prices(request: Request) -> pd.DataFrame:
    settings = request.client.settings
    area = settings.entsoe_imbalance_area or _own_area(request)
    documents = _documents(request, {"documentType": "A85", "controlArea_Domain": area})
    return entsoe.imbalance_prices(documents, settings.entsoe_long_category)


def exaa_prices(zone: str, column: str, request: Request) -> pd.DataFrame:
    """The second sequence of Germany's or Austria's day-ahead prices."""
    documents = _prices(request, _area(zone), entsoe.DAY_AHEAD_CONTRACT, "2")
    prices = entsoe.auction_prices(documents, entsoe.DAY_AHEAD_CONTRACT, ("2",))
    return prices.rename(columns={"price_eur_per_mwh": column})


def load_forecast(zone: str, column: str, request: Request) -> pd.DataFrame:
    query = {"documentType": "A65", "processType": "A01", "outBiddingZone_Domain": _area_of(zone, request)}
    return _hourly({column: entsoe.hourly_mw(_documents(request, query), "A65")})


def wind_and_solar_forecast(zone: str, wind: str, solar: str, request: Request) -> pd.DataFrame:
    documents = _documents(request, {"documentType": "A69", "processType": "A01", "in_Domain": _area_of(zone, request)})
    return _hourly({wind: entsoe.hourly_mw(documents, "A69", _WIND), solar: entsoe.hourly_mw(documents, "A69", _SOLAR)})


def _hourly(columns: dict[str, pd.Series]) -> pd.DataFrame:
    rows = pd.DataFrame(columns, dtype=float).rename_axis("start").reset_index()
    return rows.assign(end=rows.start + pd.Timedelta(hours=1))


def _own_area(request: Request) -> str:
    return request.client.settings.entsoe_area or _area(request.settings.market.zone)


def _area_of(zone: str, request: Request) -> str:
    return _own_area(request) if zone == request.settings.market.zone else _area(zone, "services.regressor_zones")


def _area(zone: str, setting: str = "market.zone") -> str:
    if code := area_code(zone):
        return code
    other_way = ", or set services.entsoe_area" * (setting == "market.zone")
    raise ServiceError(f'{setting} "{zone}" has no known code; correct it{other_way}')


def _prices(request: Request, area: str, contract: str, sequence: str = "") -> list[Element]:
    query = {"documentType": "A44", "in_Domain": area, "out_Domain": area, "contract_MarketAgreement.type": contract}
    return _documents(request, query | {"offset": "0"} | ({entsoe.SEQUENCE: sequence} if sequence else {}))


def _documents(request: Request, query: dict[str, str]) -> list[Element]:
    """Those of all pages."""
    client = request.client
    query = query | {"periodStart": f"{request.start:%Y%m%d%H%M}", "periodEnd": f"{request.end:%Y%m%d%H%M}"}
    documents: list[Element] = []
    seen: set[bytes] = set()
    for offset in range(0, _LAST_OFFSET + 1, _PAGE_SERIES):
        paging = {"offset": str(offset)} if offset else {}
        page = client.get(client.settings.entsoe_url, query | paging | {"securityToken": client.token}, _read)
        series = [tostring(each) for root in page for each in root.findall("TimeSeries")]
        documents += page
        if len(series) < _PAGE_SERIES or seen.issuperset(series):
            break
        seen.update(series)
    return documents


def _read(reply: Reply) -> list[Element]:
    """No documents if the platform has no data. Its refusals come as documents too."""
    explained = reply.status == 400 and b"Acknowledgement_MarketDocument" in reply.body
    body = reply.body if explained else body_of(reply)
    try:
        files = unpack(Source(Path("reply"), len(body), body), limit=limits.REPLY_BYTES)
    except InputError:
        raise ReplyError("is an archive that is damaged, empty or too large") from None
    documents = [parse_xml(file.head(-1)) for file in files]
    for root in documents:
        if root.tag == "Acknowledgement_MarketDocument":
            if entsoe.says_no_data(root):
                return []
            reason = text_of(root, "Reason/text")
            raise (TooLargeError if _TOO_LARGE.search(reason) else RefusalError)(f"is a refusal: {reason}")
        if not root.tag.endswith("_MarketDocument"):
            raise ReplyError("is not an ENTSO-E document")
    return documents
