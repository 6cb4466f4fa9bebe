"""Day-ahead and imbalance prices, from files that may hold several bidding zones, auctions and currencies."""

import re

import numpy as np
import pandas as pd

from storage.errors import InputError
from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import (
    build_table,
    has_any_value,
    numeric_headings,
    read_with_unit,
    row_contents,
    stated_currencies,
)
from storage.readers.numbers import holds_numbers, is_missing
from storage.readers.questions import Answer
from storage.readers.sheet import Floats, Sheet
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import TimeDefaults, read_intervals
from storage.readers.units import price_unit
from storage.readers.vocabulary import mentions
from storage.text import quote
from storage.zones import serves, zone_named

_PRICE = "price_eur_per_mwh"
_SHORT = "short_price_eur_per_mwh"
_LONG = "long_price_eur_per_mwh"
# ENTSO-E's older export names its zone in the heading of an empty column, as in "BZN|DE-LU".
_ZONE_MARKER = "BZN|"


def read_prices(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    sheet = _select_coupled_auction(_select_zone_rows(sheet))
    columns = find_time_columns(sheet)
    named = sheet.heading_for(_PRICE)
    headings = [named] if named else _day_ahead_headings(sheet, _price_candidates(sheet, columns.headings, _PRICE))
    prices = read_price(sheet, headings[0], _PRICE)
    for former_zone in headings[1:]:
        prices = np.where(np.isnan(prices), read_price(sheet, former_zone, _PRICE), prices)
    times = read_intervals(sheet, columns, row_contents({_PRICE: prices}), defaults)
    return build_table(sheet, times, {_PRICE: prices}, keep=~np.isnan(prices))


def read_imbalance(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    sheet = _select_zone_rows(sheet)
    columns = find_time_columns(sheet)
    prices = {}
    for name, heading in _imbalance_headings(sheet, columns.headings).items():
        if heading is None:
            raise sheet.missing_column(name)
        prices[name] = read_price(sheet, heading, name)
    times = read_intervals(sheet, columns, row_contents(prices), defaults)
    return build_table(sheet, times, prices, keep=has_any_value(prices.values()))


def read_price(sheet: Sheet, heading: str, name: str) -> Floats:
    """Return a column of prices in EUR/MWh. `name` is flexbid's name for it."""
    _refuse_other_currency(sheet, heading, name)
    values, unit = read_with_unit(sheet, heading, price_unit)
    sheet.inform("column", f"{name}: {quote(heading)}, in {unit.name}")
    return values if unit.factor == 1 else np.round(values, 9)


def _refuse_other_currency(sheet: Sheet, heading: str, name: str) -> None:
    """Raise if the file names a currency other than the euro for this column, whatever --unit says."""
    evidence = [heading, *sheet.sample(heading)[:3]]
    # Widen the search until something says euros: first to text columns and the preamble, then to all headings.
    if not mentions(heading, vocab.EURO):
        samples = [sheet.sample(other) for other in sheet.columns if not holds_numbers(sheet, other)]
        evidence += [text for sample in samples if len(sample) < 10 for text in sample]
        evidence += sheet.preamble_cells
        if not any(mentions(text, vocab.EURO) for text in evidence):
            evidence += list(sheet.columns)
    foreign = [text for text in (sheet.options.unit or "", *evidence) if mentions(text, vocab.OTHER_CURRENCY)]
    foreign += [text for text in stated_currencies(sheet) if not mentions(text, vocab.EURO) and not is_missing(text)]
    if foreign:
        raise sheet.error(
            f"{quote(foreign[0])} is not in euros, and flexbid converts no currency. Export the prices in euros, or "
            f"convert them and head them {name}."
        )


# Choosing columns


def _price_candidates(sheet: Sheet, time_headings: list[str], name: str) -> list[str]:
    """Return the columns that may hold a price, preferring those in euros and those headed as a price."""
    found = [
        heading
        for heading in numeric_headings(sheet, excluding=time_headings)
        if not mentions(heading, vocab.NOT_PRICE, vocab.SEQUENCE, vocab.IDENTIFIER)
    ]
    found = [heading for heading in found if not mentions(heading, vocab.OTHER_CURRENCY)] or found
    found = [heading for heading in found if price_unit(heading) or mentions(heading, vocab.PRICE)] or found
    if not found:
        raise sheet.missing_column(name)
    return found


def _day_ahead_headings(sheet: Sheet, candidates: list[str]) -> list[str]:
    """Return the column of the market's zone, and then that of a zone that it was once part of."""
    wanted = sheet.options.zone
    zones = {heading: zone for heading in candidates if (zone := zone_named(heading))}
    if wanted and zones and (len(zones) > 1 or len(candidates) == 1):
        candidates = [heading for heading, zone in zones.items() if serves(zone, wanted)]
        if not candidates:
            raise _wrong_zone(sheet, list(zones.values()))
        has_one_column_per_zone = len({zones[heading] for heading in candidates}) == len(candidates)
        if has_one_column_per_zone:
            return sorted(candidates, key=lambda heading: zones[heading] == "DE-AT-LU")
    candidates = [heading for heading in candidates if mentions(heading, vocab.DAY_AHEAD)] or candidates
    if any(not sheet.columns[other].equals(sheet.columns[candidates[0]]) for other in candidates[1:]):
        raise sheet.question(
            f"{', '.join(map(quote, candidates[:3]))} may each be the price. "
            f"Choose with --zone ZONE or --column {_PRICE}=HEADING.",
            Answer("column", f"{_PRICE}={sheet.option_text(candidates[0])}", placeholder=f"{_PRICE}=HEADING"),
        )
    return candidates[:1]


def _imbalance_headings(sheet: Sheet, time_headings: list[str]) -> dict[str, str | None]:
    """Return the columns of the short and the long price. A single price holds for both."""
    headings = {name: sheet.heading_for(name) for name in (_SHORT, _LONG)}
    if all(headings.values()):
        return headings
    candidates = _price_candidates(sheet, time_headings, name=_LONG if headings[_SHORT] else _SHORT)
    candidates = [heading for heading in candidates if not mentions(heading, vocab.DAY_AHEAD)]
    candidates = [heading for heading in candidates if mentions(heading, vocab.IMBALANCE)] or candidates
    for name, pattern in ((_SHORT, vocab.SHORT), (_LONG, vocab.LONG)):
        found = [heading for heading in candidates if mentions(heading, pattern)]
        if not headings[name] and len(found) == 1:
            headings[name] = found[0]
    if not any(headings.values()) and len(candidates) == 1:
        return dict.fromkeys(headings, candidates[0])
    return headings


# Choosing rows


def _select_zone_rows(sheet: Sheet) -> Sheet:
    """Keep the rows of the market's bidding zone, if a column names each row's zone."""
    wanted = sheet.options.zone
    for marker in sheet.columns:
        zone = marker.removeprefix(_ZONE_MARKER)
        if zone != marker and not sheet.sample(marker) and wanted and not serves(zone, wanted):
            raise _wrong_zone(sheet, [zone])
    area_headings = [
        heading
        for heading in sheet.columns
        if mentions(heading, vocab.AREA) and not mentions(heading, vocab.TIMEZONE) and sheet.sample(heading)
    ]
    if not area_headings or not any(map(zone_named, sheet.sample(area_headings[0]))):
        return sheet
    areas = sheet.cells(area_headings[0])
    if wanted is None and len(areas.texts) == 1:
        return sheet
    is_wanted = [wanted is not None and serves(text, wanted) for text in areas.texts]
    if not any(is_wanted):
        raise _wrong_zone(sheet, [zone_named(text) or text for text in areas.texts])
    sheet.inform("zone", f"Zone: {quote(areas.texts[is_wanted.index(True)])}")
    return sheet.take(areas.rows_where(is_wanted))


def _wrong_zone(sheet: Sheet, zones: list[str]) -> InputError:
    market = f", but the market is {sheet.options.zone}" if sheet.options.zone else ""
    return sheet.error(
        f"the prices are those of {', '.join(map(quote, zones[:20]))}{market}. "
        "Export your market's prices, or take one of these with --zone ZONE."
    )


def _select_coupled_auction(sheet: Sheet) -> Sheet:
    """Drop the rows of ENTSO-E's "Sequence 2", which is another exchange's auction."""
    heading = next((heading for heading in sheet.columns if mentions(heading, vocab.SEQUENCE)), None)
    if heading is None:
        return sheet
    is_other_auction = sheet.cells(heading).mentioning(re.compile("[2-9]"))
    if is_other_auction.all():
        raise sheet.error("the prices are not those of the coupled auction. Export sequence 1.")
    if is_other_auction.any():
        sheet.inform("rows_selected", "Only sequence 1, the coupled auction, is taken")
    return sheet.take(~is_other_auction)
