"""Energy-Charts, which needs no key."""

from datetime import timedelta
from typing import Any

import pandas as pd

from storage.connectors.client import Reply, ServiceError, body_of
from storage.connectors.request import Request
from storage.readers.replies import energy_charts
from storage.readers.replies.markup import parse_json
from storage.zones import zone_named

# Its dates are on the zone's own clock, so there the auction's day reaches into the date before or after.
_WEST, _EAST = ("PT", "IE", "GB"), ("FI", "EE", "LV", "LT", "RO", "BG", "GR")


def day_ahead_prices(request: Request) -> pd.DataFrame:
    client, market = request.client, request.settings.market
    if not market.zone:
        raise ServiceError("market.zone is not set; give the bidding zone, such as DE-LU")
    query = {
        "bzn": zone_named(market.zone.upper()) or market.zone,
        "start": str(request.first_day - timedelta(market.country in _WEST)),
        "end": str(request.last_day + timedelta(market.country in _EAST)),
    }
    prices, content = client.get(f"{client.settings.energy_charts_url}/price", query, _read)
    if licence := " ".join(str(content.get("license_info") or "").split())[:400]:
        client.notes.append(f"Energy-Charts' licence: {licence}")
    if content.get("deprecated"):
        client.notes.append(
            "Warning: Energy-Charts marks its price service as deprecated. Upgrade flexbid, or add entsoe to "
            "services.prices."
        )
    if len(prices) and not energy_charts.states_unit(content):
        client.notes.append("Warning: Energy-Charts names no unit. Its prices are taken as EUR/MWh, as it documents.")
    return prices


def _read(reply: Reply) -> tuple[pd.DataFrame, Any]:
    # Days that it has no prices for yet are "not found".
    content = {"unix_seconds": [], "price": []} if reply.status == 404 else parse_json(body_of(reply))
    return energy_charts.day_ahead_prices(content), content
