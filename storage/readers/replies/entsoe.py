"""The ENTSO-E Transparency Platform's documents: prices (A44), imbalance prices (A85), and forecasts (A65, A69)."""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import pandas as pd

from storage.readers.replies.markup import RefusalError, ReplyError, text_of

_LONGEST_PERIOD = pd.Timedelta(days=400)
_STEPS = {f"PT{minutes}M": pd.Timedelta(minutes=minutes) for minutes in (5, 15, 30, 60)} | {
    "PT1H": pd.Timedelta(hours=1)
}
DAY_AHEAD_CONTRACT, INTRADAY_CONTRACT = "A01", "A07"
_PROVISIONAL = "A01"
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"

Point = tuple[int, int, float]


def day_ahead_prices(documents: list[Element]) -> pd.DataFrame:
    """The coupled auction's prices. Where a time is given at two resolutions, the auction is the coarser.

    Until it traded quarter hours itself, the finer series beside it was another exchange's.
    """
    return auction_prices(documents, DAY_AHEAD_CONTRACT, ("", "1"))


def auction_prices(documents: list[Element], contract: str, sequences: tuple[str, ...]) -> pd.DataFrame:
    """The prices of one type of contract and of the given sequences. A series with no type is a day-ahead one."""
    wanted = [
        series
        for series in _series(documents, "A44")
        if text_of(series, SEQUENCE) in sequences
        and (text_of(series, "contract_MarketAgreement.type") or DAY_AHEAD_CONTRACT) == contract
    ]
    return _coarsest(wanted, "price.amount", "price_eur_per_mwh")


def imbalance_prices(documents: list[Element], long_category: str = "A04") -> pd.DataFrame:
    """With the flag `provisional`. A final price goes before a provisional one."""
    tables = []
    for provisional in (True, False):
        alike = [root for root in documents if (text_of(root, "docStatus/value") == _PROVISIONAL) == provisional]
        tables.append(_imbalance(alike, long_category).assign(provisional=provisional))
    return pd.concat(tables).drop_duplicates(["start", "end"], keep="last").sort_values("start", ignore_index=True)


def hourly_mw(documents: list[Element], document_type: str, fuels: tuple[str, ...] = ("",)) -> pd.Series:
    """A forecast by the hour, summed over the `fuels` that are there. An hour that lacks a part is left out."""
    parts = []
    for fuel in fuels:
        wanted = [each for each in _series(documents, document_type) if text_of(each, "MktPSRType/psrType") == fuel]
        rows = _coarsest(wanted, "quantity", "mw")
        hours = (rows.end - rows.start) / pd.Timedelta(hours=1)
        sums = pd.DataFrame({"mwh": rows.mw * hours, "hours": hours}).groupby(rows.start.dt.floor("h")).sum()
        parts.append(sums.mwh[sums.hours.round(6) == 1])
    return pd.concat([part for part in parts if len(part)] or parts, axis=1, sort=True).dropna().sum(axis=1)


def area_of(documents: list[Element]) -> str:
    """The EIC code of the first bidding zone that day-ahead prices are given for, if any."""
    return next((text_of(series, "in_Domain.mRID") for root in documents for series in root.findall("TimeSeries")), "")


def says_no_data(acknowledgement: Element) -> bool:
    return text_of(acknowledgement, "Reason/text").lower().startswith("no matching data")


def _coarsest(all_series: list[Element], amount: str, name: str) -> pd.DataFrame:
    periods = [(series, period) for series in all_series for period in series.findall("Period")]
    points = [point for series, period in periods for point in _points(series, period, period.findall("Point"), amount)]
    rows = _table(points, name).sort_values(["start", "end"], ascending=[True, False])
    return rows[~(rows["start"] < rows["end"].cummax().shift())].reset_index(drop=True)


def _imbalance(documents: list[Element], long_category: str) -> pd.DataFrame:
    """A price with no category holds for both directions."""
    short_category = "A05" if long_category == "A04" else "A04"
    found: dict[str, list[Point]] = {"": [], "A04": [], "A05": []}
    for series in _series(documents, "A85"):
        for period in series.findall("Period"):
            for category, points in found.items():
                own = [p for p in period.findall("Point") if text_of(p, "imbalance_Price.category") == category]
                points += _points(series, period, own, "imbalance_Price.amount")
    short = _table(found[""] + found[short_category], "short_price_eur_per_mwh")
    long = _table(found[""] + found[long_category], "long_price_eur_per_mwh")
    return short.merge(long, how="outer", on=["start", "end"])


def _series(documents: list[Element], document_type: str) -> Iterator[Element]:
    for root in documents:
        if root.tag == "Acknowledgement_MarketDocument":
            if not says_no_data(root):
                raise RefusalError(f"is a refusal: {text_of(root, 'Reason/text')}")
        elif text_of(root, "type") != document_type:
            raise ReplyError(f"is not an ENTSO-E document of type {document_type}")
        for series in root.findall("TimeSeries"):
            currency = text_of(series, "currency_Unit.name") or "EUR"
            unit = f"{currency}/{text_of(series, 'price_Measure_Unit.name') or 'MWH'}"
            if unit.upper() != "EUR/MWH":
                raise RefusalError(f"has prices in {unit[:20]}, not in EUR/MWh")
            yield series


def _points(series: Element, period: Element, points: list[Element], amount: str) -> list[Point]:
    """With curve type A03 a price that repeats is left out, and holds until the next or the period's end."""
    if not points:
        return []
    try:
        start, end = (pd.to_datetime(text_of(period, f"timeInterval/{edge}"), utc=True) for edge in ("start", "end"))
        step = _STEPS[text_of(period, "resolution")]
        prices = {int(text_of(point, "position")): float(text_of(point, amount) or "nan") for point in points}
    except (ValueError, KeyError):
        raise ReplyError("has a period whose times, resolution or prices cannot be read") from None
    if not pd.Timedelta(0) < end - start <= _LONGEST_PERIOD or min(prices) < 1 or max(prices) > (end - start) / step:
        raise ReplyError("has a period that its points do not fit")
    repeats = text_of(series, "curveType") == "A03"
    first, seconds = int(start.timestamp()), int(step.total_seconds())
    found, price = [], math.nan
    for index in range((end - start) // step):
        price = prices.get(index + 1, price if repeats else math.nan)
        if math.isfinite(price):
            found.append((first + index * seconds, first + (index + 1) * seconds, price))
    return found


def _table(points: list[Point], name: str) -> pd.DataFrame:
    table = pd.DataFrame(points, columns=["start", "end", name]).astype({"start": "int64", "end": "int64", name: float})
    table = table.drop_duplicates(["start", "end"], keep="last")
    return table.assign(
        **{edge: pd.to_datetime(table[edge], unit="s", utc=True).dt.as_unit("us") for edge in ("start", "end")}
    )
