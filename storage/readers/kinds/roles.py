"""What a register measures, going by its name and by the names beside it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from storage.device_kinds import DRAWS
from storage.input_kinds import METER_COLUMNS
from storage.readers import vocabulary as words
from storage.readers.sheet import Sheet, listed, quote
from storage.readers.units import energy_unit
from storage.readers.vocabulary import says, snake_case

QUANTITIES = METER_COLUMNS
NET = "net_load_kwh"
_BESIDES = set(DRAWS)
_PAIRS = ({"import_kwh", "export_kwh"}, {"load_kwh", "pv_kwh"})
# The first that matches wins: "solar export" is export, and "net consumption" is net.
_ROLES = (
    (words.HOT_WATER, "hot_water_kwh"),
    (words.NOT_ENERGY, "other"),
    (words.INVERTER_YIELD, "pv_kwh"),
    (words.EXPORT, "export_kwh"),
    (words.IMPORT, "import_kwh"),
    (words.PV, "pv_kwh"),
    (words.PRODUCTION, "production"),
    (words.NET, NET),
    (words.LOAD, "load_kwh"),
    (words.CONSUMPTION, "consumption"),
)
_IDIOMS = ("load_profile", "load_curve", "courbe_de_charge", "energia_activa", "off_peak", "controlled_load")


def role_of(text: str) -> str:
    plain = snake_case(text)
    for phrase in _IDIOMS:
        plain = plain.replace(phrase, "")
    return next((role for pattern, role in _ROLES if pattern.search(plain)), "")


@dataclass(frozen=True)
class Candidates:
    """The registers that may hold energy and that no option names, with their roles.

    `is_idle` tells those with nothing but zeros and gaps, and `address` how an option would name one.
    """

    sheet: Sheet
    roles: Mapping[str, str]
    is_idle: Callable[[str], bool]
    address: Callable[[str], str]

    def choose(self, named: Collection[str]) -> dict[str, str]:
        """The quantity that each register adds to. Beside the quantities that are `named`, only partners count.

        A register is left out only where that cannot change the result, or where options settle it.
        """
        meant = self._meanings(named)
        present = set(meant.values())
        if set(named) - _BESIDES or (named and self.sheet.options.columns):
            wanted = {name for pair in _PAIRS if pair & set(named) for name in pair} - set(named)
        else:
            wanted = next((pair for pair in (*_PAIRS, {NET}) if pair <= present), set())
            self._check_the_rest(meant, is_whole=bool(wanted))
            wanted = wanted or next((pair for pair in _PAIRS if pair & present), set())
        chosen: dict[str, str] = {}
        for quantity in (*QUANTITIES, NET):
            if quantity in wanted | (_BESIDES - set(named)):
                chosen |= dict.fromkeys(self._best([n for n in meant if meant[n] == quantity], quantity), quantity)
        return chosen

    def _meanings(self, named: Collection[str]) -> dict[str, str]:
        found = {*self.roles.values(), *named}
        # With nothing but consumption and PV, this is an inverter's view. Otherwise it is the grid meter's.
        behind_meter = bool({"pv_kwh", "load_kwh"} & found) and not {"import_kwh", "export_kwh"} & found
        meaning = {
            "consumption": "load_kwh" if behind_meter or "import_kwh" in found else "import_kwh",
            "production": "pv_kwh" if behind_meter or "export_kwh" in found else "export_kwh",
        }
        first = {role: self.address(name) for name, role in reversed(list(self.roles.items()))}
        if found == {"production"}:
            raise self.sheet.error(
                f"{first['production']} may be all that the PV made, or only what went to the grid. "
                "Pass --column pv_kwh=HEADING or --column export_kwh=HEADING."
            )
        roof = first.get("pv_kwh") or first.get("production")
        if roof and not named and {"consumption", "export_kwh"} <= found and not {"import_kwh", "load_kwh"} & found:
            used = first["consumption"]
            raise self.sheet.error(
                f"{used} may be all that the home used, or only what came from the grid. Pass --column "
                f"load_kwh={used} --column pv_kwh={roof}, or --column import_kwh={used}."
            )
        if not found - {"", "export_kwh", *_BESIDES}:
            meaning[""] = "import_kwh" if "export_kwh" in found else direction_of_preamble(self.sheet) or "import_kwh"
        return {name: meaning.get(role, role) for name, role in self.roles.items()}

    def _check_the_rest(self, meant: dict[str, str], is_whole: bool) -> None:
        """With both halves of a pair the home's flow is known, but for a tariff that belongs to neither."""
        active = {n: quantity for n, quantity in meant.items() if quantity or not (_is_power(n) or _is_counter(n))}
        for name, quantity in active.items():
            if not quantity and (not is_whole or says(words.TARIFF, name)) and not self.is_idle(name):
                raise self.sheet.error(
                    f"what {quote(name)} measures is not known. Name all that is to be read, as in --column "
                    f"import_kwh=HEADING --column export_kwh=HEADING, or pass --ignore {self.address(name)}."
                )
        sides = [[name for name, quantity in active.items() if quantity in pair] for pair in _PAIRS]
        if not is_whole and sides[0] and (behind := [name for name in sides[1] if not self.is_idle(name)]):
            grid, other = sides[0][0], behind[0]
            raise self.sheet.error(
                f"{quote(grid)} and {quote(other)} do not give the home's whole flow. Name what the grid meter "
                f"measured, as in --column {meant[grid]}={self.address(grid)}, and --column export_kwh=HEADING if the "
                "home feeds in."
            )

    def _best(self, names: list[str], quantity: str) -> list[str]:
        """Of several registers for one quantity, the one that has it all, and the tariffs or phases that add up."""
        for lesser in (_is_power, _is_counter):
            better = [name for name in names if not lesser(name)]
            if better and (names == better or not all(map(self.is_idle, better)) or all(map(self.is_idle, names))):
                names = better
        if len(names) < 2:
            return names
        parts = [name for name in names if says(words.TARIFF, name.split(" #")[0])]
        wholes = [name for name in names if name not in parts]
        if not all(map(self.is_idle, names)):
            wholes = [name for name in wholes if not self.is_idle(name)]
            parts = [] if all(map(self.is_idle, parts)) else parts
        wholes = [name for name in wholes if says(words.TOTAL, name)] or wholes
        doubtful = wholes if len(wholes) > 1 else [n for n in parts if any(o.startswith(f"{n} #") for o in parts)]
        if doubtful and not all(map(self.is_idle, doubtful)):
            option = f"--column {'import_kwh' if quantity == NET else quantity}"
            twice = "two columns are headed alike, and " if " #" in doubtful[-1] else ""
            raise self.sheet.error(
                f"{twice}{listed(doubtful, 4)} may each be {option[9:]}. Choose one with "
                f"{option}={self.address(doubtful[0])}, or give that option for each that is to be added."
                + " Name what is fed in with --column export_kwh=HEADING."
                * (quantity == "import_kwh")
            )
        return wholes[:1] + parts


def _is_power(name: str) -> bool:
    return unit.is_power if (unit := energy_unit(name)) else says(words.MOMENTARY, name)


def _is_counter(name: str) -> bool:
    return says(words.COUNTER, name)


def direction_of_preamble(sheet: Sheet) -> str | None:
    short = [
        cell for row in sheet.preamble for cell in row if len(cell.split()) <= 2 and not says(words.ABOUT_FILE, cell)
    ]
    roles = set(map(role_of, short))
    if roles & {"import_kwh", "consumption"}:
        return None
    return "export_kwh" if roles & {"export_kwh", "production"} else None
