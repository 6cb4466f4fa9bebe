"""The imbalance prices that the grid operators TenneT and Elia publish, and a check for those of any publisher."""

import io
from typing import Any

import pandas as pd

from storage.readers.replies.markup import RefusalError, ReplyError, parse_json
from storage.settings.market import AUCTION_TIMEZONE

_QUARTER_HOUR = pd.Timedelta(minutes=15)


def tennet_prices(body: bytes) -> pd.DataFrame:
    """Parse TenneT's CSV of settlement prices.

    Its times are local, and ambiguous in autumn. So each quarter hour is placed by `Isp`, its number within the day.
    """
    try:
        table = pd.read_csv(io.BytesIO(body))
        days = pd.to_datetime(table["Timeinterval Start Loc"].astype("str").str[:10], format="%Y-%m-%d")
        starts = days.dt.tz_localize(AUCTION_TIMEZONE) + (table["Isp"].astype(int) - 1) * _QUARTER_HOUR
        prices = _quarter_hour_prices(starts, short=table["Price Shortage"], long=table["Price Surplus"])
    except (KeyError, ValueError, TypeError, OverflowError):
        raise ReplyError("is not a table of TenneT's settlement prices") from None
    currencies = set(table.filter(like="Currency").stack().dropna().astype("str").str.upper())
    if foreign := currencies - {"EUR"}:
        raise RefusalError(f"has prices in {min(foreign)[:20]}, not in euros")
    return prices


def elia_prices(body: bytes) -> pd.DataFrame:
    """Parse Elia's JSON records. One price holds for both directions, and is provisional until it is validated."""
    records: Any = parse_json(body)
    try:
        table = pd.DataFrame(
            [(record["datetime"], record["imbalanceprice"], record.get("qualitystatus")) for record in records],
            columns=["start", "price", "status"],
        )
        starts = pd.to_datetime(table.start, format="ISO8601", utc=True)
        prices = _quarter_hour_prices(starts, short=table.price, long=table.price)
    except (KeyError, ValueError, TypeError, OverflowError):
        raise ReplyError("is not a list of Elia's imbalance prices") from None
    return prices.assign(provisional=table.status[prices.index] != "Validated")


def without_days_of_zeros(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the days on which every price is zero, which is how a day that is not yet computed can arrive."""
    has_price = (rows.filter(like="_eur_per_mwh").fillna(0) != 0).any(axis=1)
    days = rows["start"].dt.tz_convert(AUCTION_TIMEZONE).dt.date
    return rows[has_price.groupby(days).transform("any").astype(bool)]


def _quarter_hour_prices(starts: pd.Series, short: pd.Series, long: pd.Series) -> pd.DataFrame:
    starts = starts.dt.tz_convert("UTC").dt.as_unit("us")
    columns = {
        "start": starts,
        "end": starts + _QUARTER_HOUR,
        "short_price_eur_per_mwh": short.astype(float),
        "long_price_eur_per_mwh": long.astype(float),
    }
    return pd.DataFrame(columns).dropna()
