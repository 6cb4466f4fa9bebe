"""The imbalance prices that TenneT and Elia publish themselves, and what holds for those of any publisher."""

import io
from typing import Any

import pandas as pd

from storage.readers.replies.markup import RefusalError, ReplyError, parse_json
from storage.settings.market import AUCTION_TIMEZONE

_QUARTER = pd.Timedelta(minutes=15)


def tennet_prices(body: bytes) -> pd.DataFrame:
    """From its CSV. Times are local, so a quarter hour is placed by its number within the day."""
    try:
        table = pd.read_csv(io.BytesIO(body))
        days = pd.to_datetime(table["Timeinterval Start Loc"].astype("str").str[:10], format="%Y-%m-%d")
        starts = days.dt.tz_localize(AUCTION_TIMEZONE) + (table["Isp"].astype(int) - 1) * _QUARTER
        rows = _rows(starts, table["Price Shortage"], table["Price Surplus"])
    except (KeyError, ValueError, TypeError, OverflowError):
        raise ReplyError("is not a table of TenneT's settlement prices") from None
    if foreign := set(table.filter(like="Currency").stack().dropna().astype("str").str.upper()) - {"EUR"}:
        raise RefusalError(f"has prices in {min(foreign)[:20]}, not in euros")
    return rows


def elia_prices(body: bytes) -> pd.DataFrame:
    """From its JSON records. One price holds for both directions, and is provisional until it is validated."""
    records: Any = parse_json(body)
    try:
        table = pd.DataFrame(
            [(record["datetime"], record["imbalanceprice"], record.get("qualitystatus")) for record in records],
            columns=["start", "price", "status"],
        )
        rows = _rows(pd.to_datetime(table.start, format="ISO8601", utc=True), table.price, table.price)
    except (KeyError, ValueError, TypeError, OverflowError):
        raise ReplyError("is not a list of Elia's imbalance prices") from None
    return rows.assign(provisional=table.status[rows.index] != "Validated")


def without_days_of_zeros(rows: pd.DataFrame) -> pd.DataFrame:
    """A day that is not yet computed can come filled with zeros."""
    has_price = (rows.filter(like="_eur_per_mwh").fillna(0) != 0).any(axis=1)
    return rows[has_price.groupby(rows["start"].dt.tz_convert(AUCTION_TIMEZONE).dt.date).transform("any").astype(bool)]


def _rows(starts: pd.Series, short: pd.Series, long: pd.Series) -> pd.DataFrame:
    starts = starts.dt.tz_convert("UTC").dt.as_unit("us")
    prices = {"short_price_eur_per_mwh": short.astype(float), "long_price_eur_per_mwh": long.astype(float)}
    return pd.DataFrame({"start": starts, "end": starts + _QUARTER, **prices}).dropna()
