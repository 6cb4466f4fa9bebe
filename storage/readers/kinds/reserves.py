"""Capacity prices and confirmed awards of reserves, in flexbid's layout or in that of regelleistung.net.

regelleistung.net gives a row's day in `DATE_FROM`, and its direction and hours in a product such as `POS_04_08`. Its
FCR prices are for the whole block and its aFRR prices for an hour, which only the unit in the heading tells apart.
"""

import re
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from storage.readers.kinds.common import build_table, has_any_value, read_ids, row_contents
from storage.readers.numbers import read_in_heading_unit, read_numbers
from storage.readers.questions import Answer
from storage.readers.sheet import Cells, Floats, Sheet
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import TimeDefaults, read_intervals
from storage.readers.times.localize import earlier_and_later_instant
from storage.readers.times.parsing import DAY_SECONDS, HOUR_SECONDS
from storage.readers.times.timestamps import parse_timestamps
from storage.readers.units import energy_unit
from storage.settings.market import AUCTION_TIMEZONE, MarketSettings
from storage.text import counted, listed, quote, snake_case

PRICE = "price_eur_per_mw_h"
MEAN_PRICE = "mean_price_eur_per_mw_h"

_BLOCK_PRODUCT = re.compile(r"(NEGPOS|POS|NEG)_(\d\d)_(\d\d)", re.IGNORECASE)
_PRODUCT_OF_DIRECTION = {"NEGPOS": "fcr", "POS": "afrr_up", "NEG": "afrr_down"}
_PRICE_HEADING = re.compile(r"(?P<country>\w+?)_(?P<measure>settlement_?|marginal_|average_)capacity_price_.*")
# Older workbooks head a country's columns with its code, and newer ones with its name.
_COUNTRY_CODES = {
    "austria": "at",
    "belgium": "be",
    "czech_republic": "cz",
    "denmark": "dk",
    "france": "fr",
    "germany": "de",
    "netherlands": "nl",
    "slovenia": "si",
    "switzerland": "ch",
}
# Units in snake case, such as "(EUR/MW)/h", "EUR/MWh" and "EUR/MW".
_PER_HOUR = re.compile(r"(?:^|_)eur_(?:per_)?mw_?(?:per_)?(?:h|hour)$")
_PER_BLOCK = re.compile(r"(?:^|_)eur_(?:per_)?mw$")


def read_reserve_prices(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read the highest accepted price of each block, and the mean one if the file has it."""
    sheet = _first_tender(sheet)
    headings = _price_headings(sheet)
    prices = {name: read_numbers(sheet, heading).values for name, heading in headings.items()}
    products, times = _read_blocks(sheet, prices, defaults)
    hourly = {name: _per_hour(sheet, name, headings[name], prices[name], times) for name in headings}
    return build_table(sheet, times, {"product": products, **hourly}, has_any_value([hourly[PRICE]]))


def read_reserve_awards(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read the provider's confirmations. The rows of one block add up."""
    volume_heading = sheet.required_heading("volume_kw", "volume_mw")
    unit = energy_unit(volume_heading)
    if unit is None or not unit.is_power:
        raise sheet.error(f"{quote(volume_heading)} does not name a power. Head it volume_kw or volume_mw.")
    sheet.inform("column", f"volume_kw: {quote(volume_heading)}, in {unit.name}")
    volume = (read_in_heading_unit(sheet, volume_heading) * unit.factor).round(9)
    price_heading = sheet.required_heading(PRICE, "price_eur_per_mw")
    price = read_numbers(sheet, price_heading).values
    labels = {}
    if heading := sheet.heading_for("award_id"):
        sheet.handled.add(heading)
        labels["award_id"] = sheet.cells(heading)

    # A block may come several times with other values, so the values must not be compared.
    products, times = _read_blocks(sheet, {"rows": np.ones(len(sheet))}, defaults)
    values = {"volume_kw": volume, PRICE: _per_hour(sheet, PRICE, price_heading, price, times)}
    return build_table(sheet, times, {"product": products, **labels, **values}, has_any_value(values.values()))


# Prices


def _price_headings(sheet: Sheet) -> dict[str, str]:
    """Return the heading of the price, and that of the mean price if there is one."""
    price = sheet.heading_for(PRICE, "price_eur_per_mw")
    mean_price = sheet.heading_for(MEAN_PRICE, "mean_price_eur_per_mw")
    if price is None:
        by_measure = _headings_of_country(sheet)
        price = by_measure.get("settlement") or by_measure.get("marginal")
        mean_price = mean_price or by_measure.get("average")
    if price is None:
        raise sheet.missing_column(PRICE)
    return {PRICE: price, MEAN_PRICE: mean_price} if mean_price else {PRICE: price}


def _headings_of_country(sheet: Sheet) -> dict[str, str]:
    """Return the price columns of the zone's country by their measure: settlement, marginal or average."""
    by_country: dict[str, dict[str, str]] = {}
    for heading in sheet.columns:
        if match := _PRICE_HEADING.fullmatch(snake_case(heading)):
            code = _COUNTRY_CODES.get(match["country"], match["country"])
            if len(code) == 2:  # The totals and the cross-border price are no country's own.
                by_country.setdefault(code.upper(), {})[match["measure"].strip("_")] = heading
    if not by_country:
        return {}
    zone = sheet.options.zone or ""
    if not zone and len(by_country) == 1:
        return next(iter(by_country.values()))
    country = MarketSettings(zone=zone).country
    if country not in by_country:
        lack = f"and none of {zone}" if zone else "and market.zone is not set"
        raise sheet.error(f"the file has prices of {listed(by_country, 12)}, {lack}. Name a country with --zone.")
    sheet.handled.update(sheet.columns)  # The other countries' columns need no mention.
    return by_country[country]


def _per_hour(sheet: Sheet, name: str, heading: str, prices: Floats, times: dict[str, Floats]) -> Floats:
    """Return prices in EUR per MW and hour. A price per MW alone is for its whole block."""
    in_file = [snake_case(read_numbers(sheet, heading).unit), snake_case(heading)]
    stated = [unit for unit in in_file if _PER_HOUR.search(unit) or _PER_BLOCK.search(unit)]
    unit = snake_case(sheet.options.unit or "") or next(iter(stated), "")
    if not _PER_HOUR.search(unit) and not _PER_BLOCK.search(unit):
        raise sheet.question(
            f"the file does not say whether {quote(heading)} is for an hour or for a whole block. "
            "Pass --unit EUR/MW/h or --unit EUR/MW.",
            Answer("unit", "EUR/MW/h", placeholder="UNIT"),
        )
    is_hourly = bool(_PER_HOUR.search(unit))
    if any(bool(_PER_HOUR.search(other)) != is_hourly for other in stated):
        raise sheet.error(f"{quote(heading)} is stated both for an hour and for a block. Correct it, or --unit.")
    if is_hourly:
        sheet.inform("column", f"{name}: {quote(heading)}, for an hour")
        return prices
    sheet.inform("column", f"{name}: {quote(heading)}, divided by the hours of its block")
    return np.asarray(prices / ((times["end"] - times["start"]) / HOUR_SECONDS))


def _first_tender(sheet: Sheet) -> Sheet:
    """Leave out a day's further tenders, which fill what the first left open and have another gate."""
    heading = sheet.heading_for("tender_number")
    if heading is None:
        return sheet
    is_further = read_numbers(sheet, heading).values > 1
    if is_further.all():
        raise sheet.error(f"no row has {quote(heading)} 1, and only a day's first tender is read. Export that.")
    if is_further.any():
        sheet.inform("left_out", f"Left out: {counted(int(is_further.sum()), 'row')} of a second or later tender")
    return sheet.take(~is_further)


# Products and times


def _read_blocks(sheet: Sheet, values: dict[str, Floats], defaults: TimeDefaults) -> tuple[Cells, dict[str, Floats]]:
    """Return each row's product, and its start and end."""
    if day_heading := sheet.heading_for("date_from"):
        return _read_named_blocks(sheet, day_heading)
    products = read_ids(sheet, "product")
    columns = find_time_columns(sheet)
    if not columns.ends and not sheet.options.step_minutes:
        raise sheet.missing_column("end")
    return products, read_intervals(sheet, columns, row_contents(values, products.codes), defaults)


def _read_named_blocks(sheet: Sheet, day_heading: str) -> tuple[Cells, dict[str, Floats]]:
    """Read a day and a product such as POS_04_08, whose hours are on the Central European clock."""
    _refuse_other_reserves(sheet)
    product_heading = sheet.required_heading("product", "productname")
    names = sheet.cells(product_heading)
    products = []
    hours = []
    for code, text in enumerate(names.texts):
        match = _BLOCK_PRODUCT.fullmatch(text)
        if match is None or not int(match[2]) < int(match[3]) <= 24:
            raise sheet.error(
                f"{quote(text)} is not a block such as NEGPOS_00_04 or POS_04_08. Use the capacity market's results.",
                names.first_row(code),
            )
        products.append(_PRODUCT_OF_DIRECTION[match[1].upper()])
        hours.append((int(match[2]), int(match[3])))

    midnights = _read_days(sheet, day_heading)
    clock = midnights[:, None] + HOUR_SECONDS * np.array(hours)[names.codes]
    zone = ZoneInfo(AUCTION_TIMEZONE)
    start, _ = earlier_and_later_instant(clock[:, 0], zone)
    end, _ = earlier_and_later_instant(clock[:, 1], zone)
    sheet.inform("times", f"Times: {quote(day_heading)} with the hours in {quote(product_heading)}, in {zone}")
    return names.with_texts(products).deduplicated(), {"start": start, "end": end}


def _read_days(sheet: Sheet, day_heading: str) -> Floats:
    """Return each row's midnight on the clock, and refuse a product that lasts several days."""
    headings = {"start": day_heading, "end": sheet.heading_for("date_to") or day_heading}
    sheet.handled.update(headings.values())
    stamps = parse_timestamps(sheet, {name: sheet.cells(heading) for name, heading in headings.items()})
    first_day, last_day = (stamps[name].clock_by_row() // DAY_SECONDS for name in headings)
    if (first_day != last_day).any():
        row = int((first_day != last_day).argmax())
        raise sheet.error("the product lasts several days, and only daily auctions are read. Remove the row.", row)
    return np.asarray(first_day * DAY_SECONDS)


def _refuse_other_reserves(sheet: Sheet) -> None:
    """Refuse mFRR, whose workbook has the same products and columns as that of aFRR."""
    heading = sheet.heading_for("type_of_reserves", "product_type", "reserve_type")
    if heading is None:
        return
    types = sheet.cells(heading)
    for code, text in enumerate(types.texts):
        if text.lower() not in ("fcr", "afrr", "prl", "srl"):
            raise sheet.error(
                f"{quote(heading)} is {quote(text)}, and only FCR and aFRR are sold. Export one of those, or pick "
                f'its rows with --where "{heading}=aFRR".',
                types.first_row(code),
            )
