"""Finds a meter file's registers, whether each has a column or rows of its own, and what each one measures."""

from dataclasses import dataclass, replace

import numpy as np

from storage.readers import vocabulary as words
from storage.readers.kinds.columns import number_headings, read_measured, unit_heading
from storage.readers.numbers import holds_numbers, read_numbers
from storage.readers.sheet import Cells, Floats, Sheet, quote
from storage.readers.units import Unit, energy_unit
from storage.readers.vocabulary import says, snake_case

QUANTITIES = ("load_kwh", "pv_kwh", "import_kwh", "export_kwh", "hot_water_kwh", "heat_pump_kwh")
NET = "net_load_kwh"
_PARTNERS = {"load_kwh": "pv_kwh", "pv_kwh": "load_kwh", "import_kwh": "export_kwh", "export_kwh": "import_kwh"}
# The first that matches wins: "solar export" is export, and "net consumption" is net.
_ROLES = (
    (words.HOT_WATER, "hot_water_kwh"),
    (words.NOT_ENERGY, "other"),
    (words.EXPORT, "export_kwh"),
    (words.IMPORT, "import_kwh"),
    (words.PV, "pv_kwh"),
    (words.PRODUCTION, "production"),
    (words.NET, NET),
    (words.LOAD, "load_kwh"),
    (words.CONSUMPTION, "consumption"),
)
_MOST_REGISTERS = 24


@dataclass(frozen=True)
class Register:
    """`values` are in kWh, or in kW if the unit is a power. `is_named` if the file or an option gave flexbid's name."""

    name: str
    quantity: str
    values: Floats
    unit: Unit
    is_named: bool


def role_of(text: str) -> str:
    plain = snake_case(text)
    for phrase in ("load_profile", "load_curve", "courbe_de_charge", "energia_activa", "off_peak"):
        plain = plain.replace(phrase, "")
    return next((role for pattern, role in _ROLES if pattern.search(plain)), "")


def find_registers(sheet: Sheet, taken: list[str]) -> tuple[list[Register], Cells | None]:
    """The registers, and the column that tells their rows apart if they have rows of their own."""
    numeric = number_headings(sheet, taken)
    labels = None if any(_spelt(sheet, name) for name in QUANTITIES) else _label_column(sheet, [*taken, *numeric])
    directed = [heading for heading in _candidates(sheet, numeric) if role_of(heading)]
    if labels and len(directed) < 2:
        return _in_rows(sheet, labels, numeric), labels
    named = {name: heading for name in QUANTITIES if (heading := sheet.heading(name))}
    rest = [heading for heading in _candidates(sheet, numeric) if heading not in named.values() and " #" not in heading]
    chosen = _choose(sheet, {heading: role_of(heading) for heading in rest}, named)
    if not chosen and not named:
        raise sheet.missing("load_kwh", "--column import_kwh=HEADING or ")
    registers = []
    for heading, quantity in [*((heading, name) for name, heading in named.items()), *chosen.items()]:
        sheet.heading(snake_case(heading))  # Refuses a heading that is there twice.
        own = heading in named.values()
        values, unit = read_measured(
            sheet, heading, energy_unit, quantity if _spelt(sheet, quantity) == heading else ""
        )
        registers.append(Register(heading, quantity, values if own else _completed(sheet, values, unit), unit, own))
    if unused := [heading for heading in numeric if heading not in (register.name for register in registers)]:
        sheet.note(f"Not used: {', '.join(map(quote, unused))}")
    return registers, None


def _spelt(sheet: Sheet, name: str) -> str | None:
    return next((heading for heading in sheet.columns if snake_case(heading) == name), None)


def _candidates(sheet: Sheet, numeric: list[str]) -> list[str]:
    """The columns that may hold energy: those with a unit if there are any, then those with a telling word."""
    possible = [
        heading
        for heading in numeric
        if role_of(heading) != "other"
        and not all(text.isdigit() and len(text) > 10 for text in sheet.sample(heading))  # A meter's number.
        and not any(
            says(pattern, heading) for pattern in (words.STATUS, words.SUBSTITUTE, words.IDENTIFIER, words.DURATION)
        )
    ]
    if not possible:  # Where nothing was used or measured, the column of values may be empty throughout.
        empty = [heading for heading in sheet.columns if not sheet.sample(heading) and role_of(heading) != "other"]
        return [heading for heading in empty if energy_unit(heading) or says(words.AMOUNT, heading)]
    if any(map(energy_unit, possible)):
        return [heading for heading in possible if energy_unit(heading)]
    return [heading for heading in possible if role_of(heading) or says(words.AMOUNT, heading)] or possible


def _label_column(sheet: Sheet, taken: list[str]) -> Cells | None:
    """The column of text that names a direction or a tariff in most of its values."""
    best: tuple[float, Cells | None] = (0.0, None)
    for heading in sheet.columns:
        is_code = all(says(words.OBIS, text) for text in sheet.sample(heading))
        if (heading in taken and not is_code) or says(words.STATUS, heading) or heading == unit_heading(sheet):
            continue
        texts = sheet.sample(heading)
        chosen = {text.lower() for text in sheet.options.columns.values()} & {text.lower() for text in texts}
        directed = sum(role_of(text) not in ("", "other") and not says(words.NOTHING_USED, text) for text in texts)
        tariffs = len(texts) > 1 and all(says(words.TARIFF, text) for text in texts)
        score = 100 * len(chosen) + directed + tariffs / 2
        if score > best[0] and len(texts) <= _MOST_REGISTERS:
            best = score, sheet.cells(heading)
    return best[1]


def _in_rows(sheet: Sheet, labels: Cells, numeric: list[str]) -> list[Register]:
    given = {snake_case(text): name for name, text in sheet.options.columns.items() if name in QUANTITIES}
    named = {given[snake_case(text)]: text for text in labels.texts if snake_case(text) in given}
    candidates = _candidates(sheet, numeric)
    heading = sheet.heading("value") if "value" in sheet.options.columns or len(candidates) != 1 else candidates[0]
    if heading is None:
        raise sheet.missing("value")
    units = sheet.cells(column) if (column := unit_heading(sheet)) else None
    roles = {}
    for code, text in enumerate(labels.texts):
        other_unit = units is not None and role_of(units.texts[units.codes[labels.first_row(code)]]) == "other"
        roles[text] = "other" if other_unit else role_of(text)
        if not named and not roles[text] and not says(words.TARIFF, text):
            remedy = "Correct it, or name the registers with --column import_kwh=NAME and --column export_kwh=NAME."
            raise sheet.error(f"the register {quote(text)} is not known. {remedy}", labels.first_row(code))
    rest = {
        text: role or role_of(heading) for text, role in roles.items() if role != "other" and text not in named.values()
    }
    chosen = {text: name for name, text in named.items()} | _choose(sheet, rest, named)
    if not chosen:
        raise sheet.missing("import_kwh")
    registers = []
    for text, quantity in chosen.items():
        rows = labels.codes == labels.texts.index(text)
        own_rows = sheet.take(rows)
        found, unit = read_measured(own_rows, heading, energy_unit, text)
        values = np.full(len(sheet), np.nan)
        values[rows] = _completed(own_rows, found, unit)
        registers.append(Register(text, quantity, values, unit, is_named=False))
    if unused := [text for text in labels.texts if text not in chosen]:
        sheet.note(f"Not used: {', '.join(map(quote, unused))}")
    return registers


def _choose(sheet: Sheet, roles: dict[str, str], named: dict[str, str]) -> dict[str, str]:
    """The quantity that each register adds to. Beside registers that are named, only their partners count."""
    found = {*roles.values(), *named}
    # With nothing but consumption and PV, this is an inverter's view. Otherwise it is the grid meter's.
    behind_meter = bool({"pv_kwh", "load_kwh"} & found) and not {"import_kwh", "export_kwh"} & found
    meaning = {
        "consumption": "load_kwh" if behind_meter or "import_kwh" in found else "import_kwh",
        "production": "pv_kwh" if behind_meter or "export_kwh" in found else "export_kwh",
    }
    if found == {"production"}:
        raise sheet.error(
            f"{quote(next(iter(roles)))} may be all that the PV made, or only what went to the grid. "
            "Pass --column pv_kwh=HEADING or --column export_kwh=HEADING."
        )
    if not found - {"", "export_kwh", "hot_water_kwh"}:
        meaning[""] = "import_kwh" if found - {""} else _direction_of_preamble(sheet)
    quantities = {name: meaning.get(role, role) for name, role in roles.items()}
    present = set(quantities.values())
    if named:
        wanted = {*(_PARTNERS.get(name) for name in named), "hot_water_kwh"} - set(named)
    else:
        pairs = ({"import_kwh", "export_kwh"}, {"load_kwh", "pv_kwh"})
        whole = next((pair for pair in pairs if pair <= present), {NET} & present)
        wanted = {*(whole or next((pair for pair in pairs if pair & present), set())), "hot_water_kwh"}
        unknown = [
            name
            for name, meant in quantities.items()
            if not meant and (unit := energy_unit(name)) and not unit.is_power
        ]
        if unknown and not whole:
            raise sheet.error(
                f"what {quote(unknown[0])} measures is not known. "
                "Name the columns to read, such as --column import_kwh=HEADING --column export_kwh=HEADING."
            )
    chosen: dict[str, str] = {}
    for quantity in (*QUANTITIES, NET):
        names = [name for name, meant in quantities.items() if meant == quantity and quantity in wanted]
        chosen |= dict.fromkeys(_parts_of_whole(sheet, names, quantity), quantity)
    return chosen


def _parts_of_whole(sheet: Sheet, names: list[str], quantity: str) -> list[str]:
    """Of several registers for one quantity, either the one that has it all, or the tariffs that add up to it."""
    for lesser in (
        lambda name: bool((unit := energy_unit(name)) and unit.is_power),
        lambda name: says(words.COUNTER, name),
    ):
        names = [name for name in names if not lesser(name)] or names
    if len(names) < 2:
        return names
    tariffs = [name for name in names if says(words.TARIFF, name)]
    wholes = [name for name in names if name not in tariffs]
    wholes = [name for name in wholes if says(words.TOTAL, name)] or wholes
    if len(wholes) > 1:
        choices = " and ".join(map(quote, wholes[:4]))
        name = "import_kwh" if quantity == NET else quantity
        raise sheet.error(f"{choices} may each be {name}. Choose one with --column {name}=HEADING.")
    return wholes or tariffs


def _direction_of_preamble(sheet: Sheet) -> str:
    short = [
        cell for row in sheet.preamble for cell in row if len(cell.split()) <= 2 and not says(words.ABOUT_FILE, cell)
    ]
    roles = set(map(role_of, short))
    feeds_in = roles & {"export_kwh", "production"} and not roles & {"import_kwh", "consumption"}
    return "export_kwh" if feeds_in else "import_kwh"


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
