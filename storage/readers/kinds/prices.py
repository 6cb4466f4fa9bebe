"""Day-ahead and imbalance prices."""

import re

import numpy as np
import pandas as pd

from storage.errors import InputError
from storage.readers import vocabulary as words
from storage.readers.kinds.columns import finish, number_headings, read_measured, rows_of
from storage.readers.numbers import NO_VALUE, holds_numbers
from storage.readers.sheet import Floats, Sheet, quote
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import Habit, read_intervals
from storage.readers.units import price_unit
from storage.readers.vocabulary import says
from storage.zones import serves, zone_named

PRICE, SHORT, LONG = "price_eur_per_mwh", "short_price_eur_per_mwh", "long_price_eur_per_mwh"


def read_prices(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    sheet = _coupled_auction(_rows_of_zone(sheet))
    columns = find_time_columns(sheet)
    heading = sheet.heading(PRICE)
    headings = [heading] if heading else _price_headings(sheet, _candidates(sheet, columns.headings, PRICE))
    prices = read_price(sheet, headings[0], PRICE)
    for earlier_zone in headings[1:]:
        prices = np.where(np.isnan(prices), read_price(sheet, earlier_zone, PRICE), prices)
    times = read_intervals(sheet, columns, rows_of({PRICE: prices}), habit)
    return finish(sheet, times, {PRICE: prices}, keep=~np.isnan(prices))


def read_imbalance(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    sheet = _rows_of_zone(sheet)
    columns = find_time_columns(sheet)
    headings = {name: sheet.heading(name) for name in (SHORT, LONG)}
    if not all(headings.values()):
        candidates = _candidates(sheet, columns.headings, LONG if headings[SHORT] else SHORT)
        candidates = [heading for heading in candidates if not says(words.DAY_AHEAD, heading)]
        candidates = [heading for heading in candidates if says(words.IMBALANCE, heading)] or candidates
        for name, pattern in ((SHORT, words.SHORT), (LONG, words.LONG)):
            found = [heading for heading in candidates if says(pattern, heading)]
            headings[name] = headings[name] or (found[0] if len(found) == 1 else None)
        if not any(headings.values()) and len(candidates) == 1:
            headings = dict.fromkeys(headings, candidates[0])
    prices = {}
    for name, heading in headings.items():
        if heading is None:
            raise sheet.missing(name)
        prices[name] = read_price(sheet, heading, name)
    times = read_intervals(sheet, columns, rows_of(prices), habit)
    return finish(sheet, times, prices, keep=~np.isnan(prices[SHORT]) | ~np.isnan(prices[LONG]))


def read_price(sheet: Sheet, heading: str, name: str) -> Floats:
    _refuse_other_currency(sheet, heading, name)
    values, unit = read_measured(sheet, heading, price_unit)
    sheet.note(f"{name}: {quote(heading)}, in {unit.name}")
    return values if unit.factor == 1 else np.round(values, 9)


def _refuse_other_currency(sheet: Sheet, heading: str, name: str) -> None:
    """Whatever --unit says. Only a heading in euros goes before what the other columns and the preamble state."""
    said = [sheet.options.unit or "", heading, *sheet.sample(heading)[:3]]
    if not says(words.EURO, heading):
        texts = [sheet.sample(other) for other in sheet.columns if not holds_numbers(sheet, other)]
        above = [cell for row in sheet.preamble for cell in row]
        said += [text for sample in texts if len(sample) < 10 for text in sample] + above
        if not any(says(words.EURO, text) for text in said[1:]):
            said += list(sheet.columns)
    stated = [text for column in sheet.columns if says(words.CURRENCY, column) for text in sheet.sample(column)]
    foreign = [text for text in said if says(words.OTHER_CURRENCY, text)]
    foreign += [text for text in stated if not says(words.EURO, text) and text.lower() not in NO_VALUE]
    if foreign:
        raise sheet.error(
            f"{quote(foreign[0])} is not in euros, and flexbid converts no currency. Export the prices in euros, or "
            f"convert them and head them {name}."
        )


def _candidates(sheet: Sheet, taken: list[str], name: str) -> list[str]:
    others = (words.NOT_PRICE, words.SEQUENCE, words.IDENTIFIER)
    found = [h for h in number_headings(sheet, taken) if not any(says(pattern, h) for pattern in others)]
    found = [heading for heading in found if not says(words.OTHER_CURRENCY, heading)] or found
    found = [heading for heading in found if price_unit(heading) or says(words.PRICE, heading)] or found
    if not found:
        raise sheet.missing(name)
    return found


def _price_headings(sheet: Sheet, candidates: list[str]) -> list[str]:
    """The market's column, then that of a zone that it was once part of."""
    wanted = sheet.options.zone
    zones = {heading: zone for heading in candidates if (zone := zone_named(heading))}
    if wanted and zones and (len(zones) > 1 or len(candidates) == 1):
        candidates = [heading for heading, zone in zones.items() if serves(zone, wanted)]
        if not candidates:
            raise _other_zone(sheet, list(zones.values()))
        if len({zones[heading] for heading in candidates}) == len(candidates):
            return sorted(candidates, key=lambda heading: zones[heading] == "DE-AT-LU")
    candidates = [heading for heading in candidates if says(words.DAY_AHEAD, heading)] or candidates
    if any(not sheet.columns[other].equals(sheet.columns[candidates[0]]) for other in candidates[1:]):
        raise sheet.error(
            f"{', '.join(map(quote, candidates[:3]))} may each be the price. "
            f"Choose with --zone ZONE or --column {PRICE}=HEADING."
        )
    return candidates[:1]


def _rows_of_zone(sheet: Sheet) -> Sheet:
    wanted = sheet.options.zone
    for mark in sheet.columns:
        if mark.startswith("BZN|") and not sheet.sample(mark) and wanted and not serves(mark[4:], wanted):
            raise _other_zone(sheet, [mark[4:]])
    heading = next(
        (h for h in sheet.columns if says(words.AREA, h) and not says(words.TIMEZONE, h) and sheet.sample(h)), None
    )
    if heading is None or not any(map(zone_named, sheet.sample(heading))):
        return sheet
    cells = sheet.cells(heading)
    if wanted is None and len(cells.texts) == 1:
        return sheet
    ours = np.array([wanted is not None and serves(text, wanted) for text in cells.texts])
    if not ours.any():
        raise _other_zone(sheet, [zone_named(text) or text for text in cells.texts])
    sheet.note(f"Zone: {quote(cells.texts[int(ours.argmax())])}")
    return sheet.take(ours[cells.codes])


def _other_zone(sheet: Sheet, zones: list[str]) -> InputError:
    market = f", but the market is {sheet.options.zone}" if sheet.options.zone else ""
    return sheet.error(
        f"the prices are those of {', '.join(map(quote, zones[:20]))}{market}. "
        "Export your market's prices, or take one of these with --zone ZONE."
    )


def _coupled_auction(sheet: Sheet) -> Sheet:
    """Without the rows of a second sequence, which is another exchange's auction."""
    heading = next((heading for heading in sheet.columns if says(words.SEQUENCE, heading)), None)
    if heading is None:
        return sheet
    other = sheet.cells(heading).where(re.compile("[2-9]"))
    if other.all():
        raise sheet.error("the prices are not those of the coupled auction. Export sequence 1.")
    if other.any():
        sheet.note("Only sequence 1, the coupled auction, is taken")
    return sheet.take(~other)
