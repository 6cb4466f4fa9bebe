"""Units of energy, power and price, as headings and cells spell them."""

import re
from dataclasses import dataclass

from storage.readers.vocabulary import snake_case, words


@dataclass(frozen=True)
class Unit:
    """`factor` converts to kWh, to kW if this is a power, or to EUR/MWh if it is a price."""

    name: str
    factor: float
    is_power: bool = False


_EURO = "(?:eur|euros?)"
_ENERGY = {
    words(r"kwh kw_h kilowatt_?hours? \d+kwh"): Unit("kWh", 1),
    words("wh w_h watt_?hours?"): Unit("Wh", 1e-3),
    words("mwh mw_h megawatt_?hours?"): Unit("MWh", 1e3),
    words("kw kilowatts?"): Unit("kW", 1, is_power=True),
    words("w watts?"): Unit("W", 1e-3, is_power=True),
    words("mw"): Unit("MW", 1e3, is_power=True),
}
_PRICE = {
    words(f"(?:{_EURO}_?)?(?:c|ct|cts|cents?|snt)_(?:eur_)?(?:per_)?kwh"): Unit("ct/kWh", 10),
    words(f"{_EURO}_(?:per_)?mwhe?"): Unit("EUR/MWh", 1),
    words(f"{_EURO}_(?:per_)?kwh"): Unit("EUR/kWh", 1e3),
}
# Each factor gives W/m², or Wh/m² for an energy.
_IRRADIANCE = {
    words(f"{unit}_(?:per_)?{area}_?2"): Unit(f"{name}/{area}²", factor * per_m2, is_power=name.endswith("W"))
    for unit, name, factor in (
        *(("w", "W", 1), ("kw", "kW", 1e3), ("wh", "Wh", 1), ("kwh", "kWh", 1e3)),
        *(("j", "J", 1 / 3600), ("kj", "kJ", 1e3 / 3600), ("mj", "MJ", 1e6 / 3600)),
    )
    for area, per_m2 in (("m", 1), ("cm", 1e4))
} | {words("w"): Unit("W/m²", 1, is_power=True), words("kw"): Unit("kW/m²", 1e3, is_power=True)}
# The name, the units in one kelvin, and the reading at 0 °C.
_TEMPERATURES = {
    words("0_1_?(?:deg_?)?c"): ("0.1 °C", 10.0, 0.0),
    words("f deg_?f fahrenheit"): ("°F", 1.8, 32.0),
    words("k kelvin"): ("K", 1.0, 273.15),
    words("c deg_?c celsius"): ("°C", 1.0, 0.0),
}
_ANY = re.compile(
    r"(?:in_)?(?:(?:[kmg]?wh?|kvarh?|kva|hz|v|a|eur|ct|c|f|k|deg_?[cf]|celsius|pct|m[23]?|s|h|mm|hpa|km|per|utc|cet|cest|local"
    r"|time|date|text|id|iso_?8601|dd|yy|yyyy|hh|ss|tt|jjjj|cycles)(?:_|$))*"
)


def energy_unit(text: str) -> Unit | None:
    return next((unit for pattern, unit in _ENERGY.items() if pattern.search(snake_case(text))), None)


def price_unit(text: str) -> Unit | None:
    return next((unit for pattern, unit in _PRICE.items() if pattern.search(snake_case(text))), None)


def irradiance_unit(text: str) -> Unit | None:
    return next((unit for pattern, unit in _IRRADIANCE.items() if pattern.search(snake_case(text))), None)


def temperature_unit(text: str) -> tuple[str, float, float] | None:
    return next((unit for pattern, unit in _TEMPERATURES.items() if pattern.search(snake_case(text))), None)


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit or a date format and nothing else, as in a row of units below the header."""
    return bool(_ANY.fullmatch(snake_case(text))) or (text.startswith(("[", "(")) and text.endswith(("]", ")")))
