"""What the readers of all kinds share: ids, units, and the finished table."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from storage import limits
from storage.readers import vocabulary as words
from storage.readers.numbers import check_complete, holds_numbers, read_numbers
from storage.readers.sheet import Cells, Floats, Ints, Mask, Sheet, quote
from storage.readers.times.clock import Rows
from storage.readers.times.columns import issue_heading
from storage.readers.units import Unit, energy_unit, is_unit, price_unit
from storage.readers.vocabulary import says, snake_case

# Above the auction's cap, so a higher price in euros is per MWh.
_MOST_EUR_PER_KWH = 5.0
_ALIASES = {
    "home_id": ("home", "house_id", "household", "household_id"),
    "device_id": ("device", "ev_id", "vehicle", "vehicle_id"),
}


def read_ids(sheet: Sheet, name: str, given: str | None = None, option: str = "") -> Cells:
    """The file's own column of ids, or else the one id that `option` has `given`."""
    heading = sheet.heading(name, *(() if given else _ALIASES.get(name, ())))
    if heading is None:
        if given is None:
            raise sheet.missing(name, f"{option} ID or " if option else "")
        return Cells(np.zeros(len(sheet), dtype=np.int32), [given])
    ids = sheet.cells(heading)
    sheet.accounted.add(heading)
    if "" in ids.texts:
        check_complete(sheet, heading)
        raise sheet.error(f"{quote(heading)} is empty. Fill it in.", ids.first_row(ids.texts.index("")))
    if given and given not in ids.texts:
        raise sheet.error(
            f"{quote(heading)} is {quote(ids.texts[0])}, not {quote(given)}. Leave out {option}, or mend the column.", 0
        )
    return ids


def number_headings(sheet: Sheet, taken: list[str]) -> list[str]:
    taken = [*taken, issue_heading(sheet) or ""]
    taken += [heading for heading in sheet.columns if snake_case(heading) == "end"]
    return [heading for heading in sheet.columns if heading not in taken and holds_numbers(sheet, heading)]


def rows_of(values: Mapping[str, Floats], series: Ints | None = None) -> Rows:
    blank = np.logical_and.reduce([np.isnan(column) | (column == 0) for column in values.values()])
    return Rows(np.zeros(len(blank), dtype=np.int32) if series is None else series, blank, tuple(values.values()))


def read_measured(
    sheet: Sheet, heading: str, parse: Callable[[str], Unit | None], name: str = ""
) -> tuple[Floats, Unit]:
    """A column in kWh, kW or EUR/MWh, and its unit by the option, the cells, the heading or the preamble."""
    numbers = read_numbers(sheet, heading)
    examples = "EUR/MWh or ct/kWh, if the prices are in euros" if parse is price_unit else "kWh, Wh, kW or W"
    if sheet.options.unit or numbers.unit:
        stated = sheet.options.unit or numbers.unit
        unit = parse(stated) or (parse(heading) if stated in ("€", "EUR") else None)
        if unit is None:
            raise sheet.error(f"{quote(heading)} cannot be in {quote(stated)}. Pass --unit with {examples}.")
        if sheet.options.unit and (own := parse(numbers.unit) or parse(heading)) and own != unit:
            sheet.note(f"Warning: {quote(heading)} says {own.name}, but is taken in {unit.name}, as --unit says")
    else:
        unit = parse(name) or parse(heading) or _unit_of_column(sheet, parse) or _unit_of_preamble(sheet, parse)
        if (
            unit is None
            and parse is price_unit
            and _is_in_euros(sheet, heading)
            and (numbers.values > _MOST_EUR_PER_KWH).any()
        ):
            unit = parse("EUR/MWh")
        if unit is None:
            raise sheet.error(f"the file does not state the unit of {quote(heading)}. Pass --unit with {examples}.")
    return (numbers.values if unit.factor == 1 else numbers.values * unit.factor), unit


def _is_in_euros(sheet: Sheet, heading: str) -> bool:
    currencies = [text for column in sheet.columns if says(words.CURRENCY, column) for text in sheet.sample(column)]
    return any(says(words.EURO, text) for text in (heading, *currencies)) and not says(words.CENT, heading)


def unit_heading(sheet: Sheet) -> str | None:
    """The column that gives each row's unit, known by its heading or by its cells."""
    for heading in sheet.columns:
        texts = [] if holds_numbers(sheet, heading) else sheet.sample(heading)
        if any(len(text) > 1 and is_unit(text) and energy_unit(text) for text in texts):
            return heading
    return next((heading for heading in sheet.columns if says(words.UNIT, heading)), None)


def _unit_of_column(sheet: Sheet, parse: Callable[[str], Unit | None]) -> Unit | None:
    heading = unit_heading(sheet)
    if heading is None:
        return None
    cells = sheet.cells(heading)
    stated = [(code, parse(text)) for code, text in enumerate(cells.texts) if text]
    for code, unit in stated:
        if unit != stated[0][1]:
            text, pick = quote(cells.texts[code]), quote(f"{heading}={cells.texts[stated[0][0]]}")
            raise sheet.error(f"the unit changes to {text}. Pick one, as in --where {pick}.", cells.first_row(code))
    return stated[0][1] if stated else None


def _unit_of_preamble(sheet: Sheet, parse: Callable[[str], Unit | None]) -> Unit | None:
    """The one unit that the preamble names. A lone W counts only as a whole cell: it may be part of an address."""
    units = {
        unit
        for row in sheet.preamble
        for cell in row
        if (unit := parse(cell))
        and not (parse is energy_unit and (price_unit(cell) or any(letter.isdigit() for letter in cell)))
        and (unit.name != "W" or snake_case(cell).removeprefix("unit_") == "w" or "(W)" in cell or "[W]" in cell)
    }
    return units.pop() if len(units) == 1 else None


def finish(
    sheet: Sheet, times: Mapping[str, Floats], others: Mapping[str, Floats | Cells], keep: Mask | None = None
) -> pd.DataFrame:
    """The table, without the rows that have no time."""
    leading = next(iter(times.values()))
    keep = ~np.isnan(leading) if keep is None else keep & ~np.isnan(leading)
    if not keep.any():
        raise sheet.error("the table has no values. Export it again, or remove the file.")
    rows = slice(None) if keep.all() else keep
    if np.nanmax(leading) - np.nanmin(leading) > limits.SPAN_YEARS * 366 * 86_400:
        raise sheet.error(
            f"the times span more than the limit of {limits.SPAN_YEARS} years. Correct the dates, or split the file."
        )
    table: dict[str, object] = {name: _timestamps(seconds[rows]) for name, seconds in times.items()}
    for name, column in others.items():
        table[name] = (
            pd.Categorical.from_codes(column.codes[rows], column.texts) if isinstance(column, Cells) else column[rows]
        )
    return pd.DataFrame({**table, "line": sheet.lines[rows]}, copy=False)


def _timestamps(seconds: Floats) -> pd.DatetimeIndex:
    with np.errstate(invalid="ignore"):
        microseconds = seconds.astype(np.int64)
    microseconds *= 1_000_000
    microseconds[np.isnan(seconds)] = pd.NaT.value
    return pd.DatetimeIndex(microseconds, dtype="datetime64[us, UTC]", copy=False)
