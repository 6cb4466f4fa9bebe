"""Documents of the ENTSO-E Transparency Platform: prices (A44), imbalance prices (A85), and forecasts (A65, A69).

All have this structure:

    <TimeSeries>
      <curveType>A03</curveType>
      <Period>
        <timeInterval><start>2024-02-29T23:00Z</start><end>2024-03-01T23:00Z</end></timeInterval>
        <resolution>PT60M</resolution>
        <Point><position>1</position><price.amount>62.04</price.amount></Point>
"""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import pandas as pd

from storage.readers.replies.markup import RefusalError, ReplyError, text_of, with_utc_intervals

# ENTSO-E's codes. Their meaning depends on the field that holds them.
DAY_AHEAD_CONTRACT = "A01"
INTRADAY_CONTRACT = "A07"
_PROVISIONAL_STATUS = "A01"
_CURVE_WITHOUT_REPEATS = "A03"
_EXCESS_CATEGORY = "A04"
_INSUFFICIENT_CATEGORY = "A05"
# The field that numbers the auctions for one delivery period.
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"

_MAX_PERIOD = pd.Timedelta(days=400)
_RESOLUTIONS = {
    **{f"PT{minutes}M": pd.Timedelta(minutes=minutes) for minutes in (5, 15, 30, 60)},
    "PT1H": pd.Timedelta(hours=1),
}

# An interval's start and end in Unix seconds, and its value.
Point = tuple[int, int, float]


def day_ahead_prices(documents: list[Element]) -> pd.DataFrame:
    """Return the prices of the coupled day-ahead auction.

    Where a time is given at two resolutions, the coarser is taken: until that auction traded quarter hours itself, the
    finer series beside it was another exchange's.
    """
    return auction_prices(documents, DAY_AHEAD_CONTRACT, sequences=("", "1"))


def auction_prices(documents: list[Element], contract: str, sequences: tuple[str, ...]) -> pd.DataFrame:
    """Return the prices of one type of contract and of the given sequences. A series with no type is day-ahead."""
    wanted = [
        series
        for series in _time_series(documents, "A44")
        if text_of(series, SEQUENCE) in sequences
        and (text_of(series, "contract_MarketAgreement.type") or DAY_AHEAD_CONTRACT) == contract
    ]
    return _at_coarsest_resolution(wanted, value_tag="price.amount", column="price_eur_per_mwh")


def imbalance_prices(documents: list[Element], long_category: str = _EXCESS_CATEGORY) -> pd.DataFrame:
    """Return the short and long prices, with the flag `provisional`. A final price replaces a provisional one."""
    provisional = [root for root in documents if text_of(root, "docStatus/value") == _PROVISIONAL_STATUS]
    final = [root for root in documents if root not in provisional]
    tables = [
        _short_and_long_prices(provisional, long_category).assign(provisional=True),
        _short_and_long_prices(final, long_category).assign(provisional=False),
    ]
    return pd.concat(tables).drop_duplicates(["start", "end"], keep="last").sort_values("start", ignore_index=True)


def hourly_mw(documents: list[Element], document_type: str, fuels: tuple[str, ...] = ("",)) -> pd.Series:
    """Return a forecast's hourly means, summed over the `fuels` that it has. An incomplete hour is left out."""
    by_fuel = []
    for fuel in fuels:
        wanted = [
            series for series in _time_series(documents, document_type) if text_of(series, "MktPSRType/psrType") == fuel
        ]
        rows = _at_coarsest_resolution(wanted, value_tag="quantity", column="mw")
        hours = (rows.end - rows.start) / pd.Timedelta(hours=1)
        sums = pd.DataFrame({"mwh": rows.mw * hours, "hours": hours}).groupby(rows.start.dt.floor("h")).sum()
        by_fuel.append(sums.mwh[sums.hours.round(6) == 1])
    present = [hourly for hourly in by_fuel if len(hourly)] or by_fuel
    return pd.concat(present, axis=1, sort=True).dropna().sum(axis=1)


def area_of(documents: list[Element]) -> str:
    """Return the EIC code of the first series' bidding zone, or "" if there is no series."""
    return next((text_of(series, "in_Domain.mRID") for root in documents for series in root.findall("TimeSeries")), "")


def says_no_data(acknowledgement: Element) -> bool:
    """Return whether an acknowledgement means that nothing is published yet, and not that the request is wrong."""
    return text_of(acknowledgement, "Reason/text").lower().startswith("no matching data")


def _at_coarsest_resolution(all_series: list[Element], value_tag: str, column: str) -> pd.DataFrame:
    points = []
    for series in all_series:
        for period in series.findall("Period"):
            points += _read_points(series, period, period.findall("Point"), value_tag)
    # With the longer of two intervals first, the shorter ones start before an earlier row ends.
    rows = _to_table(points, column).sort_values(["start", "end"], ascending=[True, False])
    is_covered = rows["start"] < rows["end"].cummax().shift()
    return rows[~is_covered].reset_index(drop=True)


def _short_and_long_prices(documents: list[Element], long_category: str) -> pd.DataFrame:
    """Return both imbalance prices of each interval. A price with no category holds for both directions."""
    short_category = _INSUFFICIENT_CATEGORY if long_category == _EXCESS_CATEGORY else _EXCESS_CATEGORY
    by_category: dict[str, list[Point]] = {"": [], _EXCESS_CATEGORY: [], _INSUFFICIENT_CATEGORY: []}
    for series in _time_series(documents, "A85"):
        for period in series.findall("Period"):
            for category, points in by_category.items():
                elements = [
                    point for point in period.findall("Point") if text_of(point, "imbalance_Price.category") == category
                ]
                points.extend(_read_points(series, period, elements, "imbalance_Price.amount"))
    short = _to_table(by_category[""] + by_category[short_category], "short_price_eur_per_mwh")
    long = _to_table(by_category[""] + by_category[long_category], "long_price_eur_per_mwh")
    return short.merge(long, how="outer", on=["start", "end"])


def _time_series(documents: list[Element], document_type: str) -> Iterator[Element]:
    """Yield the series of all documents. Raise for a refusal, another type of document, or another currency."""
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


def _read_points(series: Element, period: Element, elements: list[Element], value_tag: str) -> list[Point]:
    """Return the intervals of a period that have a value.

    Curve type A03 omits a value that repeats, so each value holds until the next one or the end of the period.
    """
    if not elements:
        return []
    try:
        start = pd.to_datetime(text_of(period, "timeInterval/start"), utc=True)
        end = pd.to_datetime(text_of(period, "timeInterval/end"), utc=True)
        step = _RESOLUTIONS[text_of(period, "resolution")]
        values = {int(text_of(point, "position")): float(text_of(point, value_tag) or "nan") for point in elements}
    except (ValueError, KeyError):
        raise ReplyError("has a period whose times, resolution or prices cannot be read") from None
    length = end - start
    if not pd.Timedelta(0) < length <= _MAX_PERIOD or min(values) < 1 or max(values) > length / step:
        raise ReplyError("has a period that its points do not fit")
    omits_repeats = text_of(series, "curveType") == _CURVE_WITHOUT_REPEATS
    start_seconds = int(start.timestamp())
    step_seconds = int(step.total_seconds())
    points = []
    value = math.nan
    for index in range(length // step):
        value = values.get(index + 1, value if omits_repeats else math.nan)
        if math.isfinite(value):
            point_start = start_seconds + index * step_seconds
            points.append((point_start, point_start + step_seconds, value))
    return points


def _to_table(points: list[Point], column: str) -> pd.DataFrame:
    table = pd.DataFrame(points, columns=["start", "end", column])
    table = table.astype({"start": "int64", "end": "int64", column: float})
    return with_utc_intervals(table.drop_duplicates(["start", "end"], keep="last"))
