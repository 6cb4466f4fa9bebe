"""Bidding zones, by their codes and by the names that price files give them."""

import re

from storage.text import snake_case

# Each zone's EIC code, then its other names in snake case. DE-AT-LU comes first, because its name contains others.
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
    """Return the EIC code of a bidding zone, or None if the zone is unknown."""
    known = zone_named(zone.upper())
    return known and _ZONES[known].split()[0]


def zone_named(text: str) -> str | None:
    """Return the bidding zone that a heading or a cell names, as in "Germany/Luxembourg [€/MWh]".

    A name of two letters counts only in capitals, because "de" and "at" are also words.
    """
    words = f"_{_join_zone_number(snake_case(text))}_"
    for zone, names in _ZONES.items():
        eic_code, *aliases = names.split()
        if eic_code in text:
            return zone
        for name in [snake_case(zone), *aliases]:
            if len(name) == 2 and re.search(rf"\b{name.upper()}\b", text.replace("_", " ")):
                return zone
            if len(name) > 2 and f"_{_join_zone_number(name)}_" in words:
                return zone
    return None


def serves(found: str, wanted: str) -> bool:
    """Return whether the prices of zone `found` apply in zone `wanted`.

    Germany and Austria were one zone, DE-AT-LU, until 2018.
    """
    found = zone_named(found.upper()) or snake_case(found)
    wanted = zone_named(wanted.upper()) or snake_case(wanted)
    return found == wanted or (found == "DE-AT-LU" and wanted in ("DE-LU", "AT"))


def _join_zone_number(name: str) -> str:
    """Turn dk_1 into dk1."""
    return re.sub(r"_(?=\d(?:_|$))", "", name)
