"""What the readers of all kinds share: columns of ids, values with their units, and the finished table."""

from collections.abc import Callable, Iterable, Mapping
from itertools import takewhile

import numpy as np
import pandas as pd

from storage import limits
from storage.readers import vocabulary as vocab
from storage.readers.numbers import Numbers, holds_numbers, read_numbers, refuse_truncated_lines
from storage.readers.questions import Answer
from storage.readers.sheet import Cells, Floats, Ints, Mask, Sheet
from storage.readers.times.columns import available_at_heading
from storage.readers.times.localize import RowContents
from storage.readers.times.parsing import DAY_SECONDS
from storage.readers.units import Unit, energy_unit, is_unit, price_unit
from storage.readers.vocabulary import RegisterRole, mentions, role_of
from storage.text import counted, listed, quote, snake_case

UnitParser = Callable[[str], Unit | None]

ID_ALIASES = {
    "home_id": ("home", "house_id", "household", "household_id"),
    "device_id": ("device", "ev_id", "vehicle", "vehicle_id"),
}
# The option that supplies an id to a file with no such column.
_ID_OPTIONS = {"home_id": "home", "device_id": "device"}
# No auction price per kWh exceeds this, so a higher price in euros must be per MWh.
_MAX_EUR_PER_KWH = 5.0
# Medians that leave one plausible unit. Between the two for prices lie both ct/kWh and cheap days in EUR/MWh.
_TYPICAL_EUR_PER_KWH_BELOW = 0.5
_TYPICAL_EUR_PER_MWH_ABOVE = 50.0
_TYPICAL_KWH_BELOW = 5.0


def read_ids(sheet: Sheet, name: str) -> Cells:
    """Return the file's column of ids, or else the one id that --home or --device gives."""
    option = _ID_OPTIONS.get(name)
    given: str | None = getattr(sheet.options, option) if option else None
    aliases = () if given else ID_ALIASES.get(name, ())
    heading = sheet.heading_for(name, *aliases)
    if heading is None:
        if given is None:
            if option is None:
                raise sheet.missing_column(name)
            raise sheet.question(
                f"no column holds {name}; the columns are {listed(sheet.columns, 12)}. Add it, or pass --{option} ID "
                f"or --column {name}=HEADING.",
                Answer(option, "any", placeholder=f"{option.upper()}_ID"),
            )
        return Cells.constant(given, len(sheet))
    ids = sheet.cells(heading)
    sheet.handled.add(heading)
    if "" in ids.texts:
        refuse_truncated_lines(sheet, heading)
        raise sheet.error(f"{quote(heading)} is empty. Fill it in.", ids.first_row(ids.texts.index("")))
    if given and given not in ids.texts:
        raise sheet.error(
            f"{quote(heading)} is {quote(ids.texts[0])}, not {quote(given)}. Leave out --{option}, or fix the column.",
            row=0,
        )
    return ids


def numeric_headings(sheet: Sheet, excluding: Iterable[str] = ()) -> list[str]:
    """Return the columns of numbers. An end or a time of publication is not among them, even as a Unix time."""
    excluded = {*excluding, available_at_heading(sheet)}
    return [
        heading
        for heading in sheet.columns
        if heading not in excluded and snake_case(heading) != "end" and holds_numbers(sheet, heading)
    ]


def row_contents(values: Mapping[str, Floats], series: Ints | None = None) -> RowContents:
    """Describe the rows for the interpretation of their times. With no `series`, all rows form one."""
    is_blank = np.logical_and.reduce([np.isnan(column) | (column == 0) for column in values.values()])
    if series is None:
        series = np.zeros(len(is_blank), dtype=np.int32)
    return RowContents(series, is_blank, tuple(values.values()))


def has_any_value(columns: Iterable[Floats]) -> Mask:
    """Return the rows in which at least one column is not NaN."""
    return np.asarray(np.logical_or.reduce([~np.isnan(column) for column in columns]))


# Units


def read_with_unit(sheet: Sheet, heading: str, parse_unit: UnitParser, register: str = "") -> tuple[Floats, Unit]:
    """Return a column in kWh, kW or EUR/MWh, and the unit that it was written in.

    The unit comes from the first of these to have one: --unit, the cells, the name of the `register`, the heading, a
    column of units, the preamble.
    """
    numbers = read_numbers(sheet, heading)
    stated = sheet.options.unit or numbers.unit
    if stated:
        unit = _stated_unit(sheet, heading, numbers, stated, parse_unit)
    else:
        unit = _implied_unit(sheet, heading, numbers, register, parse_unit)
    values = numbers.values if unit.factor == 1 else numbers.values * unit.factor
    return _without_invalid_values(sheet, heading, values), unit


def _without_invalid_values(sheet: Sheet, heading: str, values: Floats) -> Floats:
    """Turn the values that the file itself marks as invalid or missing into gaps."""
    for flags in _quality_headings(sheet, heading):
        says_yes_or_no = mentions(flags, vocab.VALIDITY)
        is_invalid = sheet.cells(flags).mentioning(vocab.NO if says_yes_or_no else vocab.INVALID) & ~np.isnan(values)
        if is_invalid.any():
            values = np.where(is_invalid, np.nan, values)
            count = counted(int(is_invalid.sum()), "value")
            first = sheet.location(int(is_invalid.argmax()))
            sheet.warn("invalid_values", f"{quote(flags)} marks {count} as invalid, from {first} on. Each is a gap")
    return values


def _quality_headings(sheet: Sheet, heading: str) -> list[str]:
    """Return the columns of quality flags that apply to a column of values.

    Where flags stand between the columns of values, each column has those that follow it. Otherwise all flags apply,
    except those that name another direction, as "Export status" does for import.
    """
    flags = [name for name in sheet.columns if name != heading and mentions(name, vocab.STATUS, vocab.VALIDITY)]
    if len(flags) > 1:
        names = list(sheet.columns)
        positions = [names.index(name) for name in flags]
        if any(holds_numbers(sheet, name) for name in names[positions[0] : positions[-1]] if name not in flags):
            following = names[names.index(heading) + 1 :]
            until_next_values = takewhile(lambda name: name in flags or not holds_numbers(sheet, name), following)
            return [name for name in until_next_values if name in flags]
    role = role_of(heading)
    return [name for name in flags if not role or role_of(name) in (role, RegisterRole.UNKNOWN)]


def _unit_advice(parse_unit: UnitParser) -> str:
    examples = "EUR/MWh, EUR/kWh or ct/kWh, if the prices are in euros"
    if parse_unit is not price_unit:
        examples = "kWh, Wh, kW or W"
    return f"Pass --unit with {examples}."


def _likely_unit(heading: str, values: Floats, parse_unit: UnitParser) -> Answer:
    """Suggest the unit that the size of the values and the words of the heading point to, if they point to one."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    typical = float(np.median(sizes)) if len(sizes) else np.nan
    if parse_unit is price_unit:
        if typical < _TYPICAL_EUR_PER_KWH_BELOW and sizes.max() < _MAX_EUR_PER_KWH:
            return Answer("unit", "EUR/kWh")
        return Answer("unit", "EUR/MWh", placeholder="" if typical > _TYPICAL_EUR_PER_MWH_ABOVE else "UNIT")
    is_power = mentions(heading, vocab.POWER)
    says_what_it_is = is_power or mentions(heading, vocab.ENERGY)
    unit = "kW" if is_power else "kWh"
    return Answer("unit", unit, placeholder="" if says_what_it_is and typical < _TYPICAL_KWH_BELOW else "UNIT")


def _stated_unit(sheet: Sheet, heading: str, numbers: Numbers, stated: str, parse_unit: UnitParser) -> Unit:
    unit = parse_unit(stated)
    if unit is None and stated in ("€", "EUR"):  # Cells such as "€ 0.25" under the heading "EUR/kWh".
        unit = parse_unit(heading)
    if unit is None:
        raise sheet.error(f"{quote(heading)} cannot be in {quote(stated)}. {_unit_advice(parse_unit)}")
    sizes = np.abs(numbers.values[np.isfinite(numbers.values)])
    if sheet.options.unit and unit.name == "ct/kWh" and len(sizes) >= 12 and 0 < sizes.max() < 1:
        sheet.warn(
            "doubtful_price_unit",
            f"{quote(heading)} is never above {sizes.max():g}, which looks like EUR/kWh. It is taken in ct/kWh, as "
            "--unit says. If that is wrong, ingest it again with --unit EUR/kWh",
        )
    in_file = parse_unit(numbers.unit) or parse_unit(heading)
    if sheet.options.unit and in_file and in_file != unit:
        sheet.warn(
            "unit_overridden", f"{quote(heading)} says {in_file.name}, but is taken in {unit.name}, as --unit says"
        )
    return unit


def _implied_unit(sheet: Sheet, heading: str, numbers: Numbers, register: str, parse_unit: UnitParser) -> Unit:
    unit = (
        parse_unit(register)
        or parse_unit(heading)
        or _unit_from_column(sheet, parse_unit)
        or _unit_from_preamble(sheet, parse_unit)
    )
    is_price_in_euros = unit is None and parse_unit is price_unit and _is_in_euros(sheet, heading)
    if is_price_in_euros and (numbers.values > _MAX_EUR_PER_KWH).any():
        unit = price_unit("EUR/MWh")
    if unit is None:
        raise sheet.question(
            f"the file does not state the unit of {quote(heading)}. {_unit_advice(parse_unit)}",
            _likely_unit(heading, numbers.values, parse_unit),
        )
    return unit


def stated_currencies(sheet: Sheet) -> list[str]:
    """Return the texts of any column headed "currency"."""
    return [text for heading in sheet.columns if mentions(heading, vocab.CURRENCY) for text in sheet.sample(heading)]


def _is_in_euros(sheet: Sheet, heading: str) -> bool:
    names_euros = any(mentions(text, vocab.EURO) for text in (heading, *stated_currencies(sheet)))
    about_file = [text for name in sheet.columns if len(sheet.sample(name)) == 1 for text in sheet.sample(name)]
    names_euros |= any(mentions(text, vocab.PUBLISHES_IN_EUROS) for text in (*about_file, *sheet.preamble_cells))
    return names_euros and not mentions(heading, vocab.CENT)


def unit_heading(sheet: Sheet) -> str | None:
    """Return the column that gives each row's unit, recognized by its cells or else by its heading."""
    for heading in sheet.columns:
        texts = [] if holds_numbers(sheet, heading) else sheet.sample(heading)
        if any(len(text) > 1 and is_unit(text) and energy_unit(text) for text in texts):
            return heading
    return next((heading for heading in sheet.columns if mentions(heading, vocab.UNIT)), None)


def _unit_from_column(sheet: Sheet, parse_unit: UnitParser) -> Unit | None:
    heading = unit_heading(sheet)
    if heading is None:
        return None
    cells = sheet.cells(heading)
    first = next(filter(None, cells.texts), None)
    if first is None:
        return None
    unit = parse_unit(first)
    for code, text in enumerate(cells.texts):
        if text and parse_unit(text) != unit:
            example = quote(f"{heading}={first}")
            raise sheet.error(
                f"the unit changes to {quote(text)}. Pick one, as in --where {example}.", cells.first_row(code)
            )
    return unit


def _unit_from_preamble(sheet: Sheet, parse_unit: UnitParser) -> Unit | None:
    """Return the unit that the preamble names, if it names exactly one."""
    units = set()
    for cell in sheet.preamble_cells:
        unit = parse_unit(cell)
        if unit is None:
            continue
        # "25 ct/kWh" and "Connection: 11 kW" are not about the readings.
        if parse_unit is energy_unit and (price_unit(cell) or any(letter.isdigit() for letter in cell)):
            continue
        # A W among other words may be an initial, or part of an address.
        if unit.name == "W" and not (snake_case(cell) in ("w", "unit_w") or "(W)" in cell or "[W]" in cell):
            continue
        units.add(unit)
    return units.pop() if len(units) == 1 else None


# The finished table


def build_table(
    sheet: Sheet, times: Mapping[str, Floats], others: Mapping[str, Floats | Cells], keep: Mask | None = None
) -> pd.DataFrame:
    """Assemble the times, the other columns and each row's `line`. Rows that lack the first time are dropped."""
    first_time = next(iter(times.values()))
    keep = ~np.isnan(first_time) if keep is None else keep & ~np.isnan(first_time)
    if not keep.any():
        raise sheet.error("the table has no values. Export it again, or remove the file.")
    if np.nanmax(first_time) - np.nanmin(first_time) > limits.SPAN_YEARS * 366 * DAY_SECONDS:
        raise sheet.error(
            f"the times span more than the limit of {limits.SPAN_YEARS} years. Correct the dates, or split the file."
        )
    rows = slice(None) if keep.all() else keep  # A slice copies nothing.
    table: dict[str, object] = {name: _to_datetimes(seconds[rows]) for name, seconds in times.items()}
    for name, column in others.items():
        if isinstance(column, Cells):
            table[name] = pd.Categorical.from_codes(column.codes[rows], column.texts)
        else:
            table[name] = column[rows]
    table["line"] = sheet.lines[rows]
    return pd.DataFrame(table, copy=False)


def _to_datetimes(seconds: Floats) -> pd.DatetimeIndex:
    with np.errstate(invalid="ignore"):
        microseconds = seconds.astype(np.int64)
    microseconds *= 1_000_000
    microseconds[np.isnan(seconds)] = pd.NaT.value
    return pd.DatetimeIndex(microseconds, dtype="datetime64[us, UTC]", copy=False)
