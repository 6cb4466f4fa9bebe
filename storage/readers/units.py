"""Units of energy, power, price, irradiance and temperature, as headings and cells spell them."""

import re
from dataclasses import dataclass
from typing import TypeVar

from storage.readers.vocabulary import keywords
from storage.text import snake_case

_T = TypeVar("_T")


@dataclass(frozen=True)
class Unit:
    """A unit, and the `factor` that converts from it to kWh, kW, EUR/MWh, Wh/m² or W/m²."""

    name: str
    factor: float
    is_power: bool = False


@dataclass(frozen=True)
class TemperatureUnit:
    """A temperature scale: °C = (reading - at_zero_celsius) / per_kelvin."""

    name: str
    per_kelvin: float
    at_zero_celsius: float


WATTS_PER_M2 = Unit("W/m²", 1, is_power=True)

# In each table the first match wins.
_ENERGY_UNITS = {
    keywords(r"kwh kw_h kilowatt_?hours? \d+kwh"): Unit("kWh", 1),
    keywords("wh w_h watt_?hours?"): Unit("Wh", 1e-3),
    keywords("mwh mw_h megawatt_?hours?"): Unit("MWh", 1e3),
    keywords("kw kilowatts?"): Unit("kW", 1, is_power=True),
    keywords("w watts?"): Unit("W", 1e-3, is_power=True),
    keywords("mw"): Unit("MW", 1e3, is_power=True),
}
_EURO = "(?:eur|euros?)"
_PRICE_UNITS = {
    # "ct/kWh", "Eurocent/kWh", "c€/kWh", and the Finnish "snt/kWh".
    keywords(f"(?:{_EURO}_?)?(?:c|ct|cts|cents?|snt)_(?:eur_)?(?:per_)?kwh"): Unit("ct/kWh", 10),
    keywords(f"{_EURO}_(?:per_)?mwhe?"): Unit("EUR/MWh", 1),
    keywords(f"{_EURO}_(?:per_)?kwh"): Unit("EUR/kWh", 1e3),
}
# The factor from each unit of power to W, and from each unit of energy to Wh.
_IN_WATTS_OR_WATT_HOURS = {"W": 1, "kW": 1e3, "Wh": 1, "kWh": 1e3, "J": 1 / 3600, "kJ": 1e3 / 3600, "MJ": 1e6 / 3600}
_IRRADIANCE_UNITS = {
    keywords(f"{name.lower()}_(?:per_)?{length}_?2"): Unit(f"{name}/{length}²", factor * per_m2, name.endswith("W"))
    for name, factor in _IN_WATTS_OR_WATT_HOURS.items()
    for length, per_m2 in (("m", 1), ("cm", 1e4))
} | {
    # A power with no area is per square metre. An energy with no area could be per cm² as well.
    keywords("w"): WATTS_PER_M2,
    keywords("kw"): Unit("kW/m²", 1e3, is_power=True),
}
_TEMPERATURE_UNITS = {
    keywords("0_1_?(?:deg_?)?c"): TemperatureUnit("0.1 °C", per_kelvin=10.0, at_zero_celsius=0.0),
    keywords("f deg_?f fahrenheit"): TemperatureUnit("°F", per_kelvin=1.8, at_zero_celsius=32.0),
    keywords("k kelvin"): TemperatureUnit("K", per_kelvin=1.0, at_zero_celsius=273.15),
    keywords("c deg_?c celsius"): TemperatureUnit("°C", per_kelvin=1.0, at_zero_celsius=0.0),
}
# Nothing but units and parts of date formats, as in "in kWh", "EUR/MWh" or "dd.mm.yyyy hh:mm".
_ONLY_UNITS = re.compile(
    r"(?:in_)?(?:(?:[kmg]?wh?|kvarh?|kva|hz|v|a|eur|ct|c|f|k|deg_?[cf]|celsius|pct|m[23]?|s|h|mm|hpa|km|per"
    r"|utc|cet|cest|local|time|date|text|id|iso_?8601|dd|yy|yyyy|hh|ss|tt|jjjj|cycles)(?:_|$))*"
)


def energy_unit(text: str) -> Unit | None:
    """Return the unit of energy or power that a text mentions."""
    return _first_match(_ENERGY_UNITS, text)


def price_unit(text: str) -> Unit | None:
    return _first_match(_PRICE_UNITS, text)


def irradiance_unit(text: str) -> Unit | None:
    return _first_match(_IRRADIANCE_UNITS, text)


def temperature_unit(text: str) -> TemperatureUnit | None:
    return _first_match(_TEMPERATURE_UNITS, text)


def is_unit(text: str) -> bool:
    """Return whether a cell could stand in a row of units: it is empty, a unit, a date format, or in brackets."""
    return bool(_ONLY_UNITS.fullmatch(snake_case(text))) or (text.startswith(("[", "(")) and text.endswith(("]", ")")))


def _first_match(units: dict[re.Pattern[str], _T], text: str) -> _T | None:
    words = snake_case(text)
    return next((unit for pattern, unit in units.items() if pattern.search(words)), None)
