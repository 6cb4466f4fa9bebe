"""A trading desk's confirmations: a row for each fill, in any unit, and signed or with a side."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import (
    UnitParser,
    build_table,
    has_any_value,
    numeric_headings,
    read_with_unit,
    row_contents,
)
from storage.readers.kinds.prices import read_price
from storage.readers.sheet import Cells, Floats, Sheet
from storage.readers.times.columns import TimeColumns, find_time_columns, zone_or_default
from storage.readers.times.intervals import TimeDefaults, read_intervals
from storage.readers.times.localize import RowContents, earlier_and_later_instant, to_local_clock
from storage.readers.units import energy_unit, price_unit
from storage.readers.vocabulary import keywords, mentions
from storage.text import quote, snake_case

_BUY = keywords("b buy buys bought purchase purchased kauf koop achat compra")
_SELL = keywords("s sell sells sold sale verkauf verkoop vente venta")
_VOLUME = keywords("volume volumen quantity qty menge")
_CANCELLED = keywords("cancelled canceled rejected storniert")
_ID_ALIASES = ("fill_id", "deal_id", "execution_id", "trade_no", "trade_number", "deal_no", "deal_number")
_SIDE_ALIASES = ("buy_sell", "buy_or_sell", "b_s", "direction", "kauf_verkauf", "richtung")
_STATES_OFFSET = re.compile(r"(?:Z|UTC|CES?T|:\d\d\s?[+-]\d\d(?::?\d\d)?)$")
_HOUR_SECONDS = 3600


def read_trades(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read confirmations. A bought volume is positive."""
    auctions = _label_column(sheet, sheet.required_heading("auction", "market"))
    auctions = auctions.with_texts(["day-ahead" if text.upper() == "DA" else text for text in auctions.texts])
    labels = {"auction": auctions.deduplicated()}
    if heading := sheet.heading_for("trade_id", *_ID_ALIASES):
        labels["trade_id"] = _label_column(sheet, heading)
    side = _read_side(sheet)

    columns = find_time_columns(sheet)
    numeric = numeric_headings(sheet, excluding=[*columns.headings, *sheet.handled])
    price_heading = sheet.heading_for("price_eur_per_mwh") or _price_heading(sheet, numeric)
    price = read_price(_with_unit_of(sheet, price_unit), price_heading, "price_eur_per_mwh")
    volume, is_power = _read_volume(sheet, [each for each in numeric if each != price_heading], side)
    if status := sheet.heading_for("status"):
        volume = np.where(sheet.cells(status).mentioning(_CANCELLED), 0.0, volume)

    contents = row_contents({"volume": volume, "price": price}, labels["auction"].codes)
    if "trade_id" in labels:  # Its id explains why a time comes again, so no other column needs to.
        contents = RowContents(contents.series, contents.is_blank, (np.zeros(len(sheet)),))
    times = read_intervals(sheet, columns, contents, defaults)
    _refuse_fills_in_repeated_hour(sheet, columns, times["start"], labels["auction"])
    if is_power:
        volume = (volume * _product_hours(sheet, columns, times)).round(9)
    values = {"volume_kwh": volume, "price_eur_per_mwh": price}
    return build_table(sheet, times, {**labels, **values}, has_any_value(values.values()))


def _with_unit_of(sheet: Sheet, parse_unit: UnitParser) -> Sheet:
    """Return the sheet with --unit only if that is of this sort, since it may be the volumes' or the prices'."""
    unit = sheet.options.unit
    if not unit or bool(price_unit(unit)) == (parse_unit is price_unit):
        return sheet
    return replace(sheet, options=sheet.options.model_copy(update={"unit": None}))


def _label_column(sheet: Sheet, heading: str) -> Cells:
    sheet.handled.add(heading)
    return sheet.cells(heading)


def _read_side(sheet: Sheet) -> Floats | None:
    """Return 1 for each row that buys and -1 for each that sells, or None if no column says so."""

    def names_sides(heading: str) -> bool:
        texts = sheet.sample(heading)
        return any(len(text) > 1 and (_BUY.fullmatch(text.lower()) or _SELL.fullmatch(text.lower())) for text in texts)

    heading = sheet.heading_for("side", *_SIDE_ALIASES) or next(filter(names_sides, sheet.columns), None)
    if heading is None:
        return None
    cells = _label_column(sheet, heading)
    signs = []
    for code, text in enumerate(cells.texts):
        word = snake_case(text)
        if not _BUY.fullmatch(word) and not _SELL.fullmatch(word):
            raise sheet.error(f"{quote(heading)} is {quote(text)}. Write buy or sell.", cells.first_row(code))
        signs.append(1.0 if _BUY.fullmatch(word) else -1.0)
    sheet.inform("column", f"Buy or sell: {quote(heading)}")
    return np.array(signs)[cells.codes]


def _price_heading(sheet: Sheet, numeric: list[str]) -> str:
    found = [heading for heading in numeric if price_unit(heading)]
    found = found or [heading for heading in numeric if mentions(heading, vocab.PRICE)]
    if len(found) != 1:
        raise sheet.missing_column("price_eur_per_mwh")
    return found[0]


def _read_volume(sheet: Sheet, numeric: list[str], side: Floats | None) -> tuple[Floats, bool]:
    """Return the signed volumes in kWh or kW, and whether they are in kW."""
    if named := sheet.heading_for("volume_kwh"):
        found = [named]
    else:
        found = [each for each in numeric if (energy_unit(each) or mentions(each, _VOLUME)) and not price_unit(each)]
    bought = [heading for heading in found if mentions(heading, _BUY) and not mentions(heading, _SELL)]
    sold = [heading for heading in found if mentions(heading, _SELL) and not mentions(heading, _BUY)]
    if side is None and len(bought) == len(sold) == 1:
        purchases, is_power = _read_quantity(sheet, bought[0])
        sales, sales_are_power = _read_quantity(sheet, sold[0])
        if is_power != sales_are_power:
            raise sheet.error(f"only one of {quote(bought[0])} and {quote(sold[0])} is a power. Use one unit.")
        net = np.nan_to_num(_with_side(sheet, purchases, np.ones(len(sheet)))) - np.nan_to_num(np.abs(sales))
        return np.where(has_any_value([purchases, sales]), net, np.nan), is_power

    if len(found) > 1:  # Of the same volume in MW and in MWh, the energy needs no product length.
        found = [heading for heading in found if (unit := energy_unit(heading)) and not unit.is_power]
    if len(found) != 1:
        raise sheet.missing_column("volume_kwh")
    volume, is_power = _read_quantity(sheet, found[0])
    if side is None and found == sold and not named:
        side = -np.ones(len(sheet))
    return (volume if side is None else _with_side(sheet, volume, side)), is_power


def _read_quantity(sheet: Sheet, heading: str) -> tuple[Floats, bool]:
    """Return a column in kWh or kW, and whether it is in kW."""
    values, unit = read_with_unit(_with_unit_of(sheet, energy_unit), heading, energy_unit)
    sheet.inform("column", f"volume_kwh: {quote(heading)}, in {unit.name}")
    return (values if unit.factor == 1 else values.round(9)), unit.is_power


def _with_side(sheet: Sheet, volume: Floats, side: Floats) -> Floats:
    """Give each volume its side's sign. A sale may have its minus already."""
    contradicts = (volume < 0) & (side > 0)
    if contradicts.any():
        raise sheet.error("the row buys a negative volume. Correct its side or its sign.", int(contradicts.argmax()))
    return np.abs(volume) * side + 0.0  # Adding zero turns -0.0 into 0.0.


def _product_hours(sheet: Sheet, columns: TimeColumns, times: dict[str, Floats]) -> Floats:
    """Return each product's length, by which a power is multiplied."""
    hours = (times["end"] - times["start"]) / _HOUR_SECONDS
    if columns.ends or columns.periods or sheet.options.step_minutes:
        return hours
    if np.nanmax(hours) > 1:
        raise sheet.error("the volumes are powers, and no product has an end. Add that, or pass --step-minutes.")
    sheet.inform("assumed", f"Assumed: each product lasts {60 * np.nanmax(hours):g} minutes")
    return hours


def _refuse_fills_in_repeated_hour(sheet: Sheet, columns: TimeColumns, start: Floats, auctions: Cells) -> None:
    """Refuse clock times in the hour that autumn repeats, if a second row with one may as well be a second fill."""
    zone = zone_or_default(sheet, columns.zone)
    has_several_fills = pd.DataFrame({"start": start, "auction": auctions.codes}).duplicated().any()
    if zone is None or not has_several_fills:
        return
    earlier, later = earlier_and_later_instant(to_local_clock(start, zone), zone)
    for row in np.flatnonzero(earlier < later).tolist():
        if not any(_STATES_OFFSET.search(sheet.cells(heading).text_at(row)) for heading in columns.headings):
            raise sheet.error("the clock shows this time twice on that day. Add its offset, such as +02:00.", row)
