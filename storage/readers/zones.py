"""Bidding zones, by their codes and by the names that price files give them."""

import re

from storage.readers.vocabulary import snake_case

# The zone's EIC code, then its other names. DE-AT-LU comes first, as its name contains others.
_ZONES = {
    "DE-AT-LU": "10Y1001A1001A63L",
    "DE-LU": "10Y1001A1001A82H de ger germany deutschland",
    "AT": "10YAT-APG------L austria osterreich oesterreich",
    "BE": "10YBE----------2 belgium belgien belgie belgique",
    "BG": "10YCA-BULGARIA-R bulgaria",
    "CH": "10YCH-SWISSGRIDZ switzerland schweiz suisse",
    "CZ": "10YCZ-CEPS-----N czech czechia tschechien",
    "DK1": "10YDK-1--------W denmark_1 danemark_1",
    "DK2": "10YDK-2--------M denmark_2 danemark_2",
    "EE": "10Y1001A1001A39I estonia",
    "ES": "10YES-REE------0 spain espana espanol spanien",
    "FI": "10YFI-1--------U finland",
    "FR": "10YFR-RTE------C france frankreich",
    "GR": "10YGR-HTSO-----Y greece",
    "HR": "10YHR-HEP------M croatia",
    "HU": "10YHU-MAVIR----U hungary ungarn",
    "IT-North": "10Y1001A1001A73I it_nord italien_nord northern_italy italy_north",
    "LT": "10YLT-1001A0008Q lithuania",
    "LV": "10YLV-1001A00074 latvia",
    "NL": "10YNL----------L netherlands niederlande nederland",
    "NO1": "10YNO-1--------2 oslo",
    "NO2": "10YNO-2--------T norway_2 norwegen_2 kr_sand",
    "NO3": "10YNO-3--------J molde tr_heim",
    "NO4": "10YNO-4--------9 tromso",
    "NO5": "10Y1001A1001A48H bergen",
    "PL": "10YPL-AREA-----S poland polen",
    "PT": "10YPT-REN------W portugal portugues",
    "RO": "10YRO-TEL------P romania",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J sweden_4 schweden_4",
    "SI": "10YSI-ELES-----O slovenia slowenien",
    "SK": "10YSK-SEPS-----K slovakia",
}


def area_code(zone: str) -> str | None:
    known = zone_named(zone.upper())
    return known and _ZONES[known].split()[0]


def zone_named(text: str) -> str | None:
    """The zone that a heading or a cell names. Two letters count only as capitals, since "de" and "at" are words."""
    plain = f"_{_close_digits(snake_case(text))}_"
    for zone, names in _ZONES.items():
        code, *aliases = names.split()
        if code in text:
            return zone
        for name in [snake_case(zone), *aliases]:
            if len(name) == 2 and re.search(rf"\b{name.upper()}\b", text.replace("_", " ")):
                return zone
            if len(name) > 2 and f"_{_close_digits(name)}_" in plain:
                return zone
    return None


def serves(found: str, wanted: str) -> bool:
    """Whether prices of the zone `found` are those of `wanted`. Germany and Austria were one zone until 2018."""
    found, wanted = (zone_named(zone.upper()) or snake_case(zone) for zone in (found, wanted))
    return found == wanted or (found == "DE-AT-LU" and wanted in ("DE-LU", "AT"))


def _close_digits(name: str) -> str:
    return re.sub(r"_(?=\d(?:_|$))", "", name)
