"""Decides which quantity each register of a meter file adds to, from its own name and the names beside it.

A home's flow is known from either of two pairs: import and export at the grid meter, or load and PV behind it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from storage.device_kinds import DRAWS
from storage.input_kinds import METER_COLUMNS
from storage.readers import vocabulary as vocab
from storage.readers.questions import Answer
from storage.readers.sheet import Sheet, as_written
from storage.readers.units import energy_unit
from storage.readers.vocabulary import RegisterRole, mentions, role_of
from storage.text import listed, quote

NET = "net_load_kwh"
_AT_GRID = {"import_kwh", "export_kwh"}
_BEHIND_METER = {"load_kwh", "pv_kwh"}
_PAIRS = (_AT_GRID, _BEHIND_METER)
# Quantities such as hot water, which are read beside either pair.
_EXTRAS = set(DRAWS)


def typed_meter_columns(sheet: Sheet) -> list[str]:
    """Return what the user typed in --column options for meter quantities: headings, or names of registers."""
    return [typed for quantity in METER_COLUMNS for typed in sheet.options.headings(quantity)]


def preamble_says_export(sheet: Sheet) -> bool:
    """Return whether a short cell of the preamble, as in "Direction;Feed-in", says export and none says import."""
    roles = {
        role_of(cell)
        for cell in sheet.preamble_cells
        if len(cell.split()) <= 2 and not mentions(cell, vocab.ABOUT_FILE)
    }
    says_import = roles & {RegisterRole.IMPORT, RegisterRole.CONSUMPTION}
    says_export = roles & {RegisterRole.EXPORT, RegisterRole.PRODUCTION}
    return bool(says_export and not says_import)


def preamble_says_import(sheet: Sheet) -> bool:
    """Return whether a cell of the preamble, such as a title, says import or consumption and none says otherwise."""
    roles = {role_of(cell) for cell in sheet.preamble_cells if not mentions(cell, vocab.ABOUT_FILE)}
    says_otherwise = roles & {RegisterRole.EXPORT, RegisterRole.PRODUCTION, RegisterRole.PV}
    return bool(roles & {RegisterRole.IMPORT, RegisterRole.CONSUMPTION} and not says_otherwise)


@dataclass(frozen=True)
class RegisterChooser:
    """Chooses among the registers that may hold energy, and that neither an option nor flexbid's own name settles."""

    sheet: Sheet
    roles: Mapping[str, RegisterRole]
    """Each register's role, by its name."""
    named: set[str]
    """The quantities whose registers an option, or flexbid's own column name, has decided already."""
    is_idle: Callable[[str], bool]
    """Whether a register has nothing but zeros and gaps."""
    option_value: Callable[[str], str]
    """How an option would name a register."""

    def choose(self) -> dict[str, str]:
        """Return the quantity of each register that is to be read.

        A register is left out only if that cannot change the result, or if options settle it. Otherwise this raises.
        """
        quantities = self._resolve_roles()
        wanted = self._wanted_quantities(quantities) | (_EXTRAS - self.named)
        chosen: dict[str, str] = {}
        for quantity in (*METER_COLUMNS, NET):
            if quantity in wanted:
                candidates = [name for name in quantities if quantities[name] == quantity]
                chosen |= dict.fromkeys(self._best_registers(candidates, quantity), quantity)
        return chosen

    def _resolve_roles(self) -> dict[str, str]:
        """Return each register's quantity, with "consumption", "production" and no role resolved by the others."""
        present: set[str] = {*self.roles.values(), *self.named}
        self._refuse_ambiguous_roles(present)
        # With load or PV and nothing from the grid meter, this is an inverter's view of the home.
        is_inverter = bool(_BEHIND_METER & present) and not _AT_GRID & present
        resolved = {
            RegisterRole.CONSUMPTION: "load_kwh" if is_inverter or "import_kwh" in present else "import_kwh",
            RegisterRole.PRODUCTION: "pv_kwh" if is_inverter or "export_kwh" in present else "export_kwh",
        }
        # A register with no role is import if nothing else can be, unless the preamble says otherwise.
        if present <= {RegisterRole.UNKNOWN, "export_kwh", *_EXTRAS}:
            is_export = "export_kwh" not in present and preamble_says_export(self.sheet)
            resolved[RegisterRole.UNKNOWN] = "export_kwh" if is_export else "import_kwh"
        return {name: resolved.get(role, role.value) for name, role in self.roles.items()}

    def _refuse_ambiguous_roles(self, present: set[str]) -> None:
        first_with_role = {role: self.option_value(name) for name, role in reversed(list(self.roles.items()))}
        if present == {RegisterRole.PRODUCTION}:
            raise self.sheet.question(
                f"{first_with_role[RegisterRole.PRODUCTION]} may be all that the PV made, or only what went to the "
                "grid. Pass --column pv_kwh=HEADING or --column export_kwh=HEADING.",
                self._choice(RegisterRole.PRODUCTION, "pv_kwh", placeholder="PV_KWH_OR_EXPORT_KWH"),
            )
        # Beside both PV and export, "consumption" could complete either pair.
        pv = first_with_role.get(RegisterRole.PV) or first_with_role.get(RegisterRole.PRODUCTION)
        consumption = first_with_role.get(RegisterRole.CONSUMPTION)
        is_settled = self.named or {"import_kwh", "load_kwh"} & present
        if pv and consumption and "export_kwh" in present and not is_settled:
            raise self.sheet.question(
                f"{consumption} may be all that the home used, or only what came from the grid. Pass --column "
                f"load_kwh={consumption} --column pv_kwh={pv}, or --column import_kwh={consumption}.",
                self._choice(RegisterRole.CONSUMPTION, "import_kwh", placeholder="IMPORT_KWH_OR_LOAD_KWH"),
            )

    def _choice(self, role: RegisterRole, quantity: str, placeholder: str) -> Answer:
        """Return the option that gives a quantity to the first register with a role."""
        register = self._option_text(next(name for name in self.roles if self.roles[name] == role))
        return Answer("column", f"{quantity}={register}", f"{placeholder}={register}")

    def _option_text(self, name: str) -> str:
        return self.sheet.option_text(name) if name in self.sheet.columns else name

    def _wanted_quantities(self, quantities: dict[str, str]) -> set[str]:
        """Return the named quantities' partners, or else the first complete pair, the net flow, or half a pair."""
        if self.named - _EXTRAS or (self.named and self.sheet.options.columns):
            return {quantity for pair in _PAIRS if pair & self.named for quantity in pair} - self.named
        present = set(quantities.values())
        complete = next((group for group in (*_PAIRS, {NET}) if group <= present), set())
        self._refuse_unknown_registers(quantities, is_complete=bool(complete))
        if complete:
            return complete
        self._refuse_mixed_pairs(quantities)
        return next((pair for pair in _PAIRS if pair & present), set())

    def _refuse_unknown_registers(self, quantities: dict[str, str], is_complete: bool) -> None:
        """Raise for a register with no role that may hold energy. Beside a complete pair, only a tariff may."""
        for name, quantity in quantities.items():
            if quantity or _is_power(name) or _is_named_counter(name):
                continue
            if (not is_complete or mentions(name, vocab.TARIFF_OR_PHASE)) and not self.is_idle(name):
                raise self.sheet.question(
                    f"what {quote(name)} measures is not known. Name all that is to be read, as in --column "
                    f"import_kwh=HEADING --column export_kwh=HEADING, or pass --ignore {self.option_value(name)}.",
                    Answer("ignore", self._option_text(name), placeholder="HEADING_TO_LEAVE_OUT"),
                )

    def _refuse_mixed_pairs(self, quantities: dict[str, str]) -> None:
        """Raise if there is half of each pair, such as import and PV."""
        at_grid = [name for name, quantity in quantities.items() if quantity in _AT_GRID]
        if not at_grid:
            return
        grid = at_grid[0]
        for name, quantity in quantities.items():
            if quantity in _BEHIND_METER and not self.is_idle(name):
                raise self.sheet.error(
                    f"{quote(grid)} and {quote(name)} do not give the home's whole flow. Name what the grid meter "
                    f"measured, as in --column {quantities[grid]}={self.option_value(grid)}, and --column "
                    "export_kwh=HEADING if the home feeds in."
                )

    def _best_registers(self, names: list[str], quantity: str) -> list[str]:
        """Return, of several registers for one quantity, the total and the tariffs or phases that add up to it."""
        # Energy is better than power, and values per interval better than a counter, unless they are empty.
        for is_inferior in (_is_power, _is_named_counter):
            better = [name for name in names if not is_inferior(name)]
            if better and better != names and (not self._all_idle(better) or self._all_idle(names)):
                names = better
        if len(names) < 2:
            return names
        parts = [name for name in names if mentions(as_written(name), vocab.TARIFF_OR_PHASE)]
        totals = [name for name in names if name not in parts]
        if not self._all_idle(names):
            totals = [name for name in totals if not self.is_idle(name)]
            if self._all_idle(parts):
                parts = []
        totals = [name for name in totals if mentions(name, vocab.TOTAL)] or totals
        repeated_parts = [name for name in parts if any(other.startswith(f"{name} #") for other in parts)]
        rivals = totals if len(totals) > 1 else repeated_parts
        if not self._all_idle(rivals):
            raise self.sheet.question(self._describe_rivals(rivals, quantity), self._likely_rival(rivals, quantity))
        return totals[:1] + parts

    def _all_idle(self, names: list[str]) -> bool:
        return all(map(self.is_idle, names))

    def _likely_rival(self, rivals: list[str], quantity: str) -> Answer:
        """Suggest the one rival that is headed as energy, if the others are headed as power."""
        name = "import_kwh" if quantity == NET else quantity
        not_power = [rival for rival in rivals if not mentions(rival, vocab.POWER)]
        if len(not_power) == 1:
            return Answer("column", f"{name}={self._option_text(not_power[0])}")
        return Answer("column", f"{name}={self._option_text(rivals[0])}", placeholder=f"{name}=HEADING")

    def _describe_rivals(self, rivals: list[str], quantity: str) -> str:
        name = "import_kwh" if quantity == NET else quantity
        message = (
            f"{listed(rivals, 4)} may each be {name}. Choose one with --column {name}={self.option_value(rivals[0])}, "
            "or give that option for each that is to be added."
        )
        if " #" in rivals[-1]:
            message = f"two columns are headed alike, and {message}"
        if quantity == "import_kwh":
            message += " Name what is fed in with --column export_kwh=HEADING."
        return message


def _is_power(name: str) -> bool:
    unit = energy_unit(name)
    return unit.is_power if unit else mentions(name, vocab.MOMENTARY)


def _is_named_counter(name: str) -> bool:
    return mentions(name, vocab.COUNTER)
