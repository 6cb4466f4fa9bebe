"""A reserve market's offers for people and for the provider's desk."""

import json

import pandas as pd

from flows.report.formatting import Table, count, number
from storage.markets import RESERVE_BLOCK_HOURS
from storage.settings.market import AUCTION_TIMEZONE

# The directions, as regelleistung.net names them.
_DIRECTIONS = {"fcr": "NEGPOS", "afrr_up": "POS", "afrr_down": "NEG"}


def offers_for_desk(offers: pd.DataFrame, file_format: str) -> str:
    """Return offers as CSV or JSON, in MW. Each has its price twice: for an hour, and for its whole block."""
    offers = offers.sort_values(["product", "start", "price_eur_per_mw_h"])
    hours = (offers.end - offers.start) / pd.Timedelta(hours=1)
    first_hours = offers.start.dt.tz_convert(AUCTION_TIMEZONE).dt.hour
    table = pd.DataFrame(
        {
            "start": offers.start.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
            "end": offers.end.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
            "product": offers["product"],
            "block": [
                f"{_DIRECTIONS[product]}_{hour:02}_{hour + RESERVE_BLOCK_HOURS:02}"
                for product, hour in zip(offers["product"], first_hours, strict=True)
            ],
            "volume_mw": (offers.volume_kw / 1000).round(6),
            "price_eur_per_mw_h": offers.price_eur_per_mw_h.round(4),
            "block_price_eur_per_mw": (offers.price_eur_per_mw_h * hours).round(4),
        }
    )
    if file_format == "json":
        return json.dumps({"offers": table.to_dict("records")}, indent=1) + "\n"
    return table.assign(volume_mw=table.volume_mw.map("{:.6f}".format)).to_csv(index=False, lineterminator="\n")


def offers_table(offers: pd.DataFrame, timezone: str) -> Table:
    """Return a row for each product and block, with the volume and the range of its offers' prices."""
    rows = []
    for (product, start, end), block in offers.groupby(["product", "start", "end"]):
        hours = f"{start.tz_convert(timezone):%H:%M} to {end.tz_convert(timezone):%H:%M}"
        prices = block.price_eur_per_mw_h
        figures = [number(block.volume_kw.sum(), 1), str(len(block)), number(prices.min()), number(prices.max())]
        rows.append([str(product), hours, *figures])
    headings = ["Product", "Block", "Offered, kW", "Offers", "Lowest price, EUR/MW/h", "Highest price, EUR/MW/h"]
    return Table(headings, rows, text_columns=(0, 1))


def volume_range(table: pd.DataFrame) -> str:
    """Describe offers or awards in words, such as "12.0 to 40.5 kW of fcr in 6 blocks"."""
    parts = []
    for product, rows in table.groupby("product"):
        by_block = rows.groupby("start").volume_kw.sum()
        amounts = " to ".join(dict.fromkeys([number(by_block.min(), 1), number(by_block.max(), 1)]))
        parts.append(f"{amounts} kW of {product} in {count(len(by_block), 'block')}")
    return " and ".join(parts) or "nothing"
