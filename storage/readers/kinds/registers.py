"""Finds a meter file's registers, whether each has a column or rows of its own."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from storage.readers import vocabulary as words
from storage.readers.kinds.columns import number_headings, read_measured, unit_heading
from storage.readers.kinds.roles import QUANTITIES, Candidates, direction_of_preamble, role_of
from storage.readers.numbers import has_fractions, holds_numbers, nonzero_rows, peek_numbers, read_numbers
from storage.readers.sheet import Cells, Floats, Mask, Origin, Sheet, listed, quote
from storage.readers.times.spelling import has_date
from storage.readers.units import Unit, energy_unit
from storage.readers.vocabulary import says, snake_case

_MOST_REGISTERS = 24


@dataclass(frozen=True)
class Register:
    """`values` are in kWh, or in kW if the unit is a power. `is_named` if the file or an option gave flexbid's name.

    `heading` is the column that the values came from.
    """

    name: str
    quantity: str
    values: Floats
    unit: Unit
    is_named: bool
    heading: str


@dataclass(frozen=True)
class Registers:
    """`labels` tells the registers' rows apart if they have rows of their own. `spare` columns of energy are unread."""

    chosen: list[Register]
    labels: Cells | None = None
    spare: list[str] = field(default_factory=list)
    estimated: Mask | None = None


def find_registers(sheet: Sheet, taken: list[str]) -> Registers:
    numeric = number_headings(sheet, taken)
    # A register whose cells are mostly faulty is to be refused, not passed over.
    headed = [h for h in sheet.columns if h not in (*taken, *numeric) and energy_unit(h) and role_of(h)]
    numeric += [
        h
        for h in headed
        if not says(words.STATUS, h) and any(t[0].isdigit() and not has_date(t) for t in sheet.sample(h))
    ]
    labels = None if any(_spelt(sheet, name) for name in QUANTITIES) else _label_column(sheet, taken, numeric)
    possible = _possible(sheet, [heading for heading in numeric if not labels or heading != labels[0]])
    directed = {role_of(heading) for heading in _likely(possible)} - {""}
    by_heading = any(sheet.find(heading, name) for name in QUANTITIES for heading in sheet.options.headings(name))
    if labels and len(directed) < 2 and not (by_heading and len(_likely(possible)) > 1):
        found = _in_rows(sheet, labels[1], possible)
    else:
        found = _in_columns(sheet, possible)
    spare = [heading for heading in possible if heading not in (register.heading for register in found.chosen)]
    sheet.leave_out(h for h in spare if h in _likely(possible) or role_of(h) or has_fractions(sheet, h))
    return replace(found, spare=spare, estimated=_estimated(sheet, found.chosen))


def _in_columns(sheet: Sheet, possible: list[str]) -> Registers:
    named = {heading: name for name in QUANTITIES for heading in sheet.headings(name)}
    is_idle = cache(lambda heading: not nonzero_rows(sheet, heading).any())
    likely = _likely(possible)
    if not any(map(energy_unit, likely)):  # With no unit to go by, any column of fractions may be energy.
        likely += [h for h in possible if h not in likely and has_fractions(sheet, h)]
    rest = [heading for heading in likely if heading not in named and not _is_copy(sheet, heading)]
    if shares := [heading for heading in rest if says(words.SHARE, heading)]:
        metered = {_is_outward(heading) for heading in rest if heading not in shares and not is_idle(heading)}
        rest = [heading for heading in rest if heading not in shares or _is_outward(heading) not in metered]
    if len(rest) > 1 or named:
        rest = [heading for heading in rest if role_of(heading) or not is_idle(heading)] or rest[: not named]
    chosen = Candidates(sheet, {h: role_of(h) for h in rest}, is_idle, sheet.address).choose(set(named.values()))
    if not chosen and not named:
        raise sheet.missing("load_kwh", "--column import_kwh=HEADING or ")
    registers = []
    for heading, quantity in (named | chosen).items():
        own = heading in named
        values, unit = read_measured(sheet, heading, energy_unit, quantity * (_spelt(sheet, quantity) == heading))
        registers.append(
            Register(heading, quantity, values if own else _completed(sheet, values, unit), unit, own, heading)
        )
        _note_origin(sheet, registers[-1], role_of(heading))
    used = {register.quantity for register in registers}
    for heading in rest:
        same = role_of(heading) in used or ("import_kwh" in used and role_of(heading) in ("", "consumption"))
        if heading not in chosen and same and says(words.TARIFF, heading) and not says(words.COUNTER, heading):
            _warn_of_tariff(sheet, heading, is_idle)
    return Registers(registers)


def _is_outward(heading: str) -> bool:
    return role_of(heading) in ("export_kwh", "production")


def _warn_of_tariff(sheet: Sheet, name: str, is_idle: Callable[[str], bool]) -> None:
    if sheet.options.columns and not is_idle(name):
        sheet.note(f"Warning: the tariff or phase {quote(name)} is left out. To add it, give --column for it too")


def _note_origin(sheet: Sheet, register: Register, role: str) -> None:
    origin = Origin(register.name, "words" if role or direction_of_preamble(sheet) else "assumed")
    if register.is_named:
        origin = replace(origin, basis="option" if sheet.options.headings(register.quantity) else "name")
    sheet.origins.setdefault(register.quantity, origin)


def _spelt(sheet: Sheet, name: str) -> str | None:
    return next((heading for heading in sheet.columns if snake_case(heading) == name), None)


def _is_copy(sheet: Sheet, heading: str) -> bool:
    first = heading.split(" #")[0]
    return first != heading and first in sheet.columns and heading not in sheet.twins(first)


def _possible(sheet: Sheet, numeric: list[str]) -> list[str]:
    """The columns of numbers that nothing marks as something other than energy."""
    marks = (words.STATUS, words.SUBSTITUTE, words.IDENTIFIER, words.DURATION)
    possible = [
        heading
        for heading in numeric
        if role_of(heading) != "other"
        and not all(text.isdigit() and len(text) > 10 for text in sheet.sample(heading))  # A meter's number.
        and not (any(says(mark, heading) for mark in marks) and not (energy_unit(heading) and role_of(heading)))
    ]
    if possible:
        return possible
    # Where nothing was used or measured, the column of values may be empty throughout.
    empty = [heading for heading in sheet.columns if not sheet.sample(heading) and role_of(heading) != "other"]
    return [heading for heading in empty if energy_unit(heading) or says(words.AMOUNT, heading)]


def _likely(possible: list[str]) -> list[str]:
    """Those with a telling word, but where some have a unit, only those with a unit or a direction."""
    if any(map(energy_unit, possible)):
        roles = {role_of(heading) for heading in possible if energy_unit(heading)}
        grid = {"import_kwh", "export_kwh"} - roles
        return [heading for heading in possible if energy_unit(heading) or role_of(heading) in grid]
    telling = [h for h in possible if role_of(h) or says(words.AMOUNT, h) or says(words.TARIFF, h)]
    return telling or list(possible)


def _label_column(sheet: Sheet, taken: list[str], numeric: list[str]) -> tuple[str, Cells] | None:
    """The column that names a direction or a tariff in most of its values, with the tariffs of another beside."""
    wanted = {text.lower() for name in QUANTITIES for text in sheet.options.headings(name) if not sheet.find(text)}
    scores, tariffs, units = {}, [], unit_heading(sheet)
    for heading in sheet.columns:
        texts = sheet.sample(heading)
        is_code = all(says(words.OBIS, text) for text in texts)
        if len(texts) > _MOST_REGISTERS or says(words.STATUS, heading) or heading == units:
            continue
        if (heading in taken or heading in numeric) and not is_code:
            scores[heading] = 100.0 * len(wanted & {text.lower() for text in texts})
            continue
        texts = [text for text in sheet.cells(heading).texts if text]
        directed = sum(role_of(text) not in ("", "other") and not says(words.NOTHING_USED, text) for text in texts)
        if len(texts) > 1 and all(says(words.TARIFF, text) for text in texts):
            tariffs.append(heading)
        scores[heading] = 100 * len(wanted & {text.lower() for text in texts}) + directed + (heading in tariffs) / 2
        if texts and (is_code or says(words.REGISTER_CODE, heading)):  # A code that is not known is no import.
            scores[heading] += 0.25
    best = max(scores, key=scores.__getitem__, default="")
    if not scores.get(best):
        return None
    sheet.accounted.add(best)
    if tariffs and best not in tariffs and not wanted:
        return best, sheet.cells(best).joined(sheet.cells(tariffs[0]))
    return best, sheet.cells(best)


def _in_rows(sheet: Sheet, labels: Cells, possible: list[str]) -> Registers:
    heading, texts = _value_heading(sheet, possible), {snake_case(text): text for text in labels.texts}
    named = {}
    for name in QUANTITIES:
        sheet.asked.add(name)
        for typed in sheet.options.headings(name):
            if typed in labels.texts or snake_case(typed) in texts:
                named[typed if typed in labels.texts else texts[snake_case(typed)]] = name
            elif sheet.find(typed) == heading and len(labels.texts) == 1:
                named[labels.texts[0]] = name
            elif sheet.find(typed) != heading:
                raise sheet.error(f"there is no register {quote(typed)}. Give --column one of {listed(labels.texts)}.")
    units = sheet.cells(column) if (column := unit_heading(sheet)) else None
    numbers = cache(lambda: nonzero_rows(sheet, heading))
    is_idle = cache(lambda text: not numbers()[labels.codes == labels.texts.index(text)].any())
    roles = {}
    for code, text in enumerate(labels.texts):
        other_unit = units is not None and role_of(units.texts[units.codes[labels.first_row(code)]]) == "other"
        role = "other" if other_unit else role_of(text)
        if role == "other" or text in named or (not role and not says(words.TARIFF, text) and (named or is_idle(text))):
            continue
        if not role and not says(words.TARIFF, text):
            raise sheet.error(
                f"the register {quote(text)} is not known. Name the registers with --column import_kwh=NAME and "
                f"--column export_kwh=NAME, or pass --ignore {quote(text)}.",
                labels.first_row(code),
            )
        roles[text] = role or role_of(heading)
    chosen = named | Candidates(sheet, roles, is_idle, quote).choose(set(named.values()))
    if not chosen:
        raise sheet.error(f"none of {listed(labels.texts)} is electricity. Name one with --column import_kwh=NAME.")
    registers = []
    for text, quantity in chosen.items():
        rows = labels.codes == labels.texts.index(text)
        own_rows = sheet.take(rows)
        found, unit = read_measured(own_rows, heading, energy_unit, text)
        values = np.full(len(sheet), np.nan)
        values[rows] = _completed(own_rows, found, unit)
        registers.append(Register(text, quantity, values, unit, False, heading))
        _note_origin(sheet, replace(registers[-1], is_named=text in named), role_of(text) or role_of(heading))
    sheet.leave_out(text for text in labels.texts if text not in chosen)
    for text in roles.keys() - chosen.keys():
        if says(words.TARIFF, text):
            _warn_of_tariff(sheet, text, is_idle)
    return Registers(registers, labels)


def _value_heading(sheet: Sheet, possible: list[str]) -> str:
    likely = _likely(possible)
    likely = [heading for heading in likely if not says(words.COUNTER, heading)] or likely
    heading = sheet.heading("value") if "value" in sheet.options.columns or len(likely) != 1 else likely[0]
    if heading is None:
        raise sheet.missing("value")
    return heading


def _completed(sheet: Sheet, values: Floats, unit: Unit) -> Floats:
    """Empty cells that the row explains: as nothing used, or with a substitute value."""
    for heading in sheet.columns:
        if not np.isnan(values).any():
            break
        if says(words.SUBSTITUTE, heading) and holds_numbers(sheet, heading):
            plain = replace(sheet, field_counts=None)
            values = np.where(np.isnan(values), read_numbers(plain, heading).values * unit.factor, values)
            sheet.note(f"Empty readings are taken from {quote(heading)}")
        elif says(words.STATUS, heading) and (unused := sheet.cells(heading).where(words.NOTHING_USED)).any():
            values = np.where(np.isnan(values) & unused, 0.0, values)
            sheet.note(f"Empty readings are zero where {quote(heading)} says that nothing was used")
    return values


def _estimated(sheet: Sheet, registers: list[Register]) -> Mask | None:
    """The rows whose values are not measured. None if the file does not tell."""
    flags = []
    for heading in sheet.columns:
        if snake_case(heading) in ("estimated", "is_estimated"):
            flags.append(sheet.cells(heading).where(words.YES))
        elif says(words.STATUS, heading) and not holds_numbers(sheet, heading):
            flags.append(sheet.cells(heading).where(words.ESTIMATED))
        elif says(words.SUBSTITUTE, heading) and heading in sheet.accounted:
            lacking = np.isnan(peek_numbers(sheet, registers[0].heading))
            flags.append(lacking & ~np.isnan(peek_numbers(sheet, heading)))
        else:
            continue
        sheet.accounted.add(heading)
    return np.logical_or.reduce(flags) if flags else None
