"""Finds and reads a meter file's registers. A register is one series that a meter records, such as import at night.

Each register has a column of its own:

    Time;Import T1 (kWh);Import T2 (kWh);Export (kWh)

or rows of its own, which a column of labels tells apart:

    Time;Register;Volume;Unit
    01.03.2024 00:00;Afname Nacht;0,12;kWh
    01.03.2024 00:00;Injectie Nacht;0,00;kWh
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from storage.input_kinds import METER_COLUMNS
from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import numeric_headings, read_with_unit, unit_heading
from storage.readers.kinds.quantities import (
    RegisterChooser,
    preamble_says_export,
    preamble_says_import,
    typed_meter_columns,
)
from storage.readers.numbers import has_fractions, holds_numbers, nonzero_rows, peek_numbers, read_numbers
from storage.readers.questions import Answer
from storage.readers.sheet import Cells, Floats, Mask, Origin, Sheet, as_written
from storage.readers.times.parsing import has_date
from storage.readers.units import Unit, energy_unit
from storage.readers.vocabulary import RegisterRole, mentions, role_of
from storage.text import listed, quote, snake_case

# A column with more distinct texts does not label registers.
_MAX_REGISTERS = 24


@dataclass(frozen=True)
class Register:
    """One register's readings, and the quantity that they add to."""

    name: str
    """Its heading, or the label of its rows."""
    quantity: str
    values: Floats
    """One for each row of the sheet, in kWh, or in kW if the unit is a power."""
    unit: Unit
    """The unit in the file."""
    is_named: bool
    """Whether an option or flexbid's own column name gave the quantity."""
    heading: str
    """The column that the values came from."""


@dataclass(frozen=True)
class RegisterSet:
    """The registers that are read from a file."""

    registers: list[Register]
    row_labels: Cells | None = None
    """Each row's register, if the registers have rows of their own."""
    unread: list[str] = field(default_factory=list)
    """The other columns that may hold energy."""
    estimated: Mask | None = None
    """The rows whose values are not measured, if the file says."""

    def take(self, rows: Mask) -> "RegisterSet":
        return replace(
            self,
            registers=[replace(register, values=register.values[rows]) for register in self.registers],
            row_labels=None if self.row_labels is None else self.row_labels.take(rows),
            estimated=None if self.estimated is None else self.estimated[rows],
        )


def find_registers(sheet: Sheet, taken: list[str]) -> RegisterSet:
    """Find and read the registers. `taken` are the columns of times and ids."""
    numeric = numeric_headings(sheet, excluding=taken)
    # A register whose cells are mostly invalid must be refused, and not passed over.
    numeric += [
        heading for heading in sheet.columns if heading not in taken + numeric and _is_damaged_register(sheet, heading)
    ]
    uses_flexbid_names = any(_heading_named(sheet, quantity) for quantity in METER_COLUMNS)
    label_heading, labels = (None, None) if uses_flexbid_names else _find_row_labels(sheet, taken, numeric)
    possible = _possible_energy(sheet, [heading for heading in numeric if heading != label_heading])
    likely = _likely_energy(possible)

    # Several columns of values overrule a column of labels if they have different roles, or an option names one.
    roles_in_headings = {role_of(heading) for heading in likely} - {RegisterRole.UNKNOWN}
    option_names_column = any(
        sheet.resolve(typed, quantity) for quantity in METER_COLUMNS for typed in sheet.options.headings(quantity)
    )
    if len(roles_in_headings) > 1 or (option_names_column and len(likely) > 1):
        labels = None
    if labels is None:
        registers = _read_register_columns(sheet, possible, likely)
    else:
        registers = _read_register_rows(sheet, labels, likely)

    read = {register.heading for register in registers}
    unread = [heading for heading in possible if heading not in read]
    sheet.report_left_out(
        heading for heading in unread if heading in likely or role_of(heading) or has_fractions(sheet, heading)
    )
    return RegisterSet(registers, labels, unread, _estimated_rows(sheet, registers))


# Columns that may hold energy


def _heading_named(sheet: Sheet, quantity: str) -> str | None:
    """Return the heading that is flexbid's own name for a quantity, in any style: "Import (kWh)" for import_kwh."""
    return next((heading for heading in sheet.columns if snake_case(heading) == quantity), None)


def _is_damaged_register(sheet: Sheet, heading: str) -> bool:
    if not (energy_unit(heading) and role_of(heading)) or mentions(heading, vocab.STATUS):
        return False
    return any(text[0].isdigit() and not has_date(text) for text in sheet.sample(heading))


def _possible_energy(sheet: Sheet, numeric: list[str]) -> list[str]:
    """Return the columns of numbers that nothing marks as something other than energy."""
    possible = [heading for heading in numeric if not _holds_something_else(sheet, heading)]
    if possible:
        return possible
    # If nothing was used or measured, the column of values may be empty throughout.
    return [
        heading
        for heading in sheet.columns
        if not sheet.sample(heading)
        and role_of(heading) != RegisterRole.NOT_ENERGY
        and (energy_unit(heading) or mentions(heading, vocab.AMOUNT))
    ]


def _holds_something_else(sheet: Sheet, heading: str) -> bool:
    if role_of(heading) == RegisterRole.NOT_ENERGY:
        return True
    if all(text.isdigit() and len(text) > 10 for text in sheet.sample(heading)):  # A meter's number.
        return True
    is_named_as_register = energy_unit(heading) and role_of(heading)
    is_named_otherwise = mentions(heading, vocab.STATUS, vocab.SUBSTITUTE, vocab.IDENTIFIER, vocab.DURATION)
    return is_named_otherwise and not is_named_as_register


def _likely_energy(possible: list[str]) -> list[str]:
    """Narrow the possible columns by their headings.

    If some have a unit, take those, and any for import or export that they lack. Otherwise take those with a word for
    energy, or else all.
    """
    with_unit = [heading for heading in possible if energy_unit(heading)]
    if with_unit:
        lacking = {RegisterRole.IMPORT, RegisterRole.EXPORT} - {role_of(heading) for heading in with_unit}
        return [heading for heading in possible if heading in with_unit or role_of(heading) in lacking]
    with_word = [
        heading for heading in possible if role_of(heading) or mentions(heading, vocab.AMOUNT, vocab.TARIFF_OR_PHASE)
    ]
    return with_word or list(possible)


# A column for each register


def _read_register_columns(sheet: Sheet, possible: list[str], likely: list[str]) -> list[Register]:
    named = {heading: quantity for quantity in METER_COLUMNS for heading in sheet.headings_for(quantity)}

    @cache
    def is_idle(heading: str) -> bool:
        return not nonzero_rows(sheet, heading).any()

    candidates = _candidate_columns(sheet, possible, likely, named, is_idle)
    roles = {heading: role_of(heading) for heading in candidates}
    chosen = RegisterChooser(sheet, roles, set(named.values()), is_idle, sheet.option_value).choose()
    if not chosen and not named:
        raise sheet.missing_column("load_kwh", "--column import_kwh=HEADING or ")

    registers = []
    for heading, quantity in (named | chosen).items():
        is_named = heading in named
        own_name = quantity if heading == _heading_named(sheet, quantity) else ""
        values, unit = read_with_unit(sheet, heading, energy_unit, register=own_name)
        if not is_named:
            values = _fill_explained_gaps(sheet, values, unit)
        registers.append(Register(heading, quantity, values, unit, is_named, heading))
        _record_origin(sheet, heading, quantity, is_named, role_of(heading))

    read_quantities = {register.quantity for register in registers}
    if "import_kwh" in read_quantities:
        read_quantities |= {RegisterRole.UNKNOWN, RegisterRole.CONSUMPTION}
    for heading, role in roles.items():
        if heading not in chosen and role in read_quantities and not mentions(heading, vocab.COUNTER):
            _warn_if_part_left_out(sheet, heading, is_idle)
    return registers


def _candidate_columns(
    sheet: Sheet, possible: list[str], likely: list[str], named: dict[str, str], is_idle: Callable[[str], bool]
) -> list[str]:
    """Return the columns to choose from: not named already, no copy, no part of another, and not empty."""
    if not any(map(energy_unit, likely)):  # With no unit to go by, any column of fractions may be energy.
        likely = likely + [heading for heading in possible if heading not in likely and has_fractions(sheet, heading)]
    candidates = [heading for heading in likely if heading not in named and not _is_copy(sheet, heading)]

    # An energy community's shares count only in a direction for which there is no metered value.
    shares = [heading for heading in candidates if mentions(heading, vocab.COMMUNITY_SHARE)]
    if shares:
        metered = {_is_outgoing(heading) for heading in candidates if heading not in shares and not is_idle(heading)}
        candidates = [
            heading for heading in candidates if heading not in shares or _is_outgoing(heading) not in metered
        ]

    if len(candidates) < 2 and not named:
        return candidates
    in_use = [heading for heading in candidates if role_of(heading) or not is_idle(heading)]
    return in_use if in_use or named else candidates[:1]


def _is_outgoing(heading: str) -> bool:
    return role_of(heading) in (RegisterRole.EXPORT, RegisterRole.PRODUCTION)


def _is_copy(sheet: Sheet, heading: str) -> bool:
    """Return whether an earlier column has the same heading and the same contents."""
    original = as_written(heading)
    return original != heading and original in sheet.columns and heading not in sheet.differing_namesakes(original)


# Rows for each register


def _find_row_labels(sheet: Sheet, taken: list[str], numeric: list[str]) -> tuple[str | None, Cells | None]:
    """Return the heading and the cells of the column that names each row's register, if there is one.

    A column scores 100 for each register that --column names, 1 for each text with a role, 0.5 for holding tariffs and
    0.25 for holding register codes. A separate column of tariffs is joined to the labels.
    """
    typed_labels = {typed.lower() for typed in typed_meter_columns(sheet) if not sheet.resolve(typed)}
    units = unit_heading(sheet)
    scores: dict[str, float] = {}
    tariff_headings = []
    for heading in sheet.columns:
        sample = sheet.sample(heading)
        if len(sample) > _MAX_REGISTERS or mentions(heading, vocab.STATUS) or heading == units:
            continue
        holds_obis_codes = all(mentions(text, vocab.OBIS) for text in sample)
        if (heading in taken or heading in numeric) and not holds_obis_codes:
            scores[heading] = 100 * len(typed_labels & {text.lower() for text in sample})
            continue
        texts = [text for text in sheet.cells(heading).texts if text]
        scores[heading] = 100 * len(typed_labels & {text.lower() for text in texts}) + sum(map(_names_flow, texts))
        if len(texts) > 1 and all(mentions(text, vocab.TARIFF_OR_PHASE) for text in texts):
            tariff_headings.append(heading)
            scores[heading] += 0.5
        # Even unknown codes count, so that their rows are refused and do not pass for import.
        if texts and (holds_obis_codes or mentions(heading, vocab.REGISTER_CODE)):
            scores[heading] += 0.25
    best = max(scores, key=scores.__getitem__, default="")
    if not scores.get(best):
        return None, None
    sheet.handled.add(best)
    labels = sheet.cells(best)
    if tariff_headings and best not in tariff_headings and not typed_labels:
        labels = labels.joined(sheet.cells(tariff_headings[0]))
    return best, labels


def _names_flow(label: str) -> bool:
    has_role = role_of(label) not in (RegisterRole.UNKNOWN, RegisterRole.NOT_ENERGY)
    return has_role and not mentions(label, vocab.NOTHING_USED)


def _read_register_rows(sheet: Sheet, labels: Cells, likely: list[str]) -> list[Register]:
    heading = _value_heading(sheet, likely)
    named = _labels_named_by_options(sheet, labels, heading)

    @cache
    def nonzero() -> Mask:
        return nonzero_rows(sheet, heading)

    @cache
    def is_idle(label: str) -> bool:
        return not nonzero()[labels.codes == labels.texts.index(label)].any()

    roles = _roles_of_labels(sheet, labels, heading, named, is_idle)
    chosen = named | RegisterChooser(sheet, roles, set(named.values()), is_idle, quote).choose()
    if not chosen:
        raise sheet.error(f"none of {listed(labels.texts)} is electricity. Name one with --column import_kwh=NAME.")

    registers = []
    for label, quantity in chosen.items():
        rows = labels.codes == labels.texts.index(label)
        own_rows = sheet.take(rows)
        own_values, unit = read_with_unit(own_rows, heading, energy_unit, register=label)
        values = np.full(len(sheet), np.nan)
        values[rows] = _fill_explained_gaps(own_rows, own_values, unit)
        registers.append(Register(label, quantity, values, unit, is_named=False, heading=heading))
        _record_origin(sheet, label, quantity, is_named=label in named, role=role_of(label) or role_of(heading))
    sheet.report_left_out(label for label in labels.texts if label not in chosen)
    for label in roles.keys() - chosen.keys():
        _warn_if_part_left_out(sheet, label, is_idle)
    return registers


def _value_heading(sheet: Sheet, likely: list[str]) -> str:
    likely = [heading for heading in likely if not mentions(heading, vocab.COUNTER)] or likely
    if len(likely) == 1 and "value" not in sheet.options.columns:
        return likely[0]
    return sheet.required_heading("value")


def _labels_named_by_options(sheet: Sheet, labels: Cells, value_heading: str) -> dict[str, str]:
    """Return the quantity of each label that --column names. If there is one label, naming the values names it."""
    by_snake_case = {snake_case(label): label for label in labels.texts}
    named = {}
    for quantity in METER_COLUMNS:
        sheet.looked_up.add(quantity)
        for typed in sheet.options.headings(quantity):
            if typed in labels.texts:
                named[typed] = quantity
            elif snake_case(typed) in by_snake_case:
                named[by_snake_case[snake_case(typed)]] = quantity
            elif sheet.resolve(typed) != value_heading:
                raise sheet.error(f"there is no register {quote(typed)}. Give --column one of {listed(labels.texts)}.")
            elif len(labels.texts) == 1:
                named[labels.texts[0]] = quantity
    return named


def _roles_of_labels(
    sheet: Sheet, labels: Cells, value_heading: str, named: dict[str, str], is_idle: Callable[[str], bool]
) -> dict[str, RegisterRole]:
    """Return the role of each label that may be energy and that no option names.

    An unknown one in use raises, because it may be the missing direction. Beside both directions it is set aside.
    """
    units_heading = unit_heading(sheet)
    units = sheet.cells(units_heading) if units_heading else None
    has_both_directions = {RegisterRole.IMPORT, RegisterRole.EXPORT} <= set(map(role_of, labels.texts))
    roles = {}
    for code, label in enumerate(labels.texts):
        role = role_of(label)
        unit = units.text_at(labels.first_row(code)) if units else ""
        if label in named or RegisterRole.NOT_ENERGY in (role, role_of(unit)):
            continue
        if role or mentions(label, vocab.TARIFF_OR_PHASE):
            roles[label] = role or role_of(value_heading)
        elif named or is_idle(label):
            continue
        elif has_both_directions:
            sheet.warn("register_set_aside", f"the register {quote(label)} is not known, and is set aside")
        else:
            raise sheet.question(
                f"the register {quote(label)} is not known. Name the registers with --column import_kwh=NAME and "
                f"--column export_kwh=NAME, or pass --ignore {quote(label)}.",
                Answer("ignore", label, placeholder="REGISTER_TO_LEAVE_OUT"),
                row=labels.first_row(code),
            )
    return roles


# For both layouts


def _warn_if_part_left_out(sheet: Sheet, name: str, is_idle: Callable[[str], bool]) -> None:
    """Warn if --column options have left out a tariff or a phase that holds energy."""
    if sheet.options.columns and mentions(name, vocab.TARIFF_OR_PHASE) and not is_idle(name):
        sheet.warn(
            "part_left_out", f"the tariff or phase {quote(name)} is left out. To add it, give --column for it too"
        )


def _record_origin(sheet: Sheet, name: str, quantity: str, is_named: bool, role: RegisterRole) -> None:
    if is_named:
        origin = Origin(name, "option" if sheet.options.headings(quantity) else "name")
    else:
        is_stated = role or preamble_says_export(sheet) or preamble_says_import(sheet)
        origin = Origin(name, "words" if is_stated else "assumed")
    sheet.origins.setdefault(quantity, origin)


def _fill_explained_gaps(sheet: Sheet, values: Floats, unit: Unit) -> Floats:
    """Fill the empty cells whose row has a substitute value, or a status that says that nothing was used."""
    for heading in sheet.columns:
        is_gap = np.isnan(values)
        if not is_gap.any():
            break
        if mentions(heading, vocab.SUBSTITUTE) and holds_numbers(sheet, heading):
            substitutes = read_numbers(replace(sheet, field_counts=None), heading)  # A line may end before it.
            values = np.where(is_gap, substitutes.values * unit.factor, values)
            sheet.inform("gaps_filled", f"Empty readings are taken from {quote(heading)}")
        elif mentions(heading, vocab.STATUS):
            nothing_used = sheet.cells(heading).mentioning(vocab.NOTHING_USED)
            if nothing_used.any():
                values = np.where(is_gap & nothing_used, 0.0, values)
                sheet.inform(
                    "gaps_filled", f"Empty readings are zero where {quote(heading)} says that nothing was used"
                )
    return values


def _estimated_rows(sheet: Sheet, registers: list[Register]) -> Mask | None:
    """Return the rows whose values are not measured, or None if the file does not say."""
    flags = []
    for heading in sheet.columns:
        if snake_case(heading) in ("estimated", "is_estimated"):
            flags.append(sheet.cells(heading).mentioning(vocab.YES))
        elif mentions(heading, vocab.STATUS) and not holds_numbers(sheet, heading):
            flags.append(sheet.cells(heading).mentioning(vocab.ESTIMATED))
        elif mentions(heading, vocab.SUBSTITUTE) and heading in sheet.handled:
            lacks_reading = np.isnan(peek_numbers(sheet, registers[0].heading))
            flags.append(lacks_reading & ~np.isnan(peek_numbers(sheet, heading)))
        else:
            continue
        sheet.handled.add(heading)
    return np.logical_or.reduce(flags) if flags else None
