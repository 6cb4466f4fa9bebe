"""Reads a service's replies that a user has saved as files."""

import re
from pathlib import Path

import pandas as pd

from storage.encoding import decode
from storage.errors import InputError
from storage.readers.replies import energy_charts, entsoe, green_button, open_meteo
from storage.readers.replies.imbalance import without_days_of_zeros
from storage.readers.replies.markup import ReplyError, parse_json, parse_xml
from storage.readers.sources import SourceFile
from storage.settings.files import ReadOptions
from storage.zones import serves, zone_named

# A tag, an object with a quoted key, or a list of objects. A CSV heading such as "[kWh]" is none of these.
_XML_OR_JSON_START = re.compile(r'[\ufeff\s]*(<[?!\w]|\{\s*["}]|\[\s*[{\]])')


def is_xml_or_json(source: SourceFile) -> bool:
    return bool(_XML_OR_JSON_START.match(source.head_text()))


def read_saved_replies(
    path: Path, sources: list[SourceFile], kind: str, options: ReadOptions
) -> tuple[pd.DataFrame, str]:
    """Return the table that the replies hold together, and the name of their format."""
    texts = [decode(path, source.read_all(), options.encoding)[0].strip() for source in sources]
    try:
        if re.match(r"(?i)<!doctype html|<html", texts[0]):
            raise ReplyError("is a web page, perhaps a login or an error")
        table, format_name = _from_xml(texts, kind, options) if texts[0].startswith("<") else _from_json(texts, kind)
        if table.empty:
            raise ReplyError(f"holds no {kind}")
    except ReplyError as error:
        raise InputError(f"{path}: the file {error}. Download the data again, or give it as CSV.") from None
    if kind == "meters":
        if options.home is None:
            raise InputError(f"{path}: the file names no home. Pass --home ID.")
        table["home_id"] = pd.Categorical([options.home] * len(table))
    return table.reset_index(drop=True).assign(line=range(1, len(table) + 1)), format_name


def _from_xml(texts: list[str], kind: str, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    documents = [parse_xml(text) for text in texts]
    if kind == "meters" and len(documents) == 1 and documents[0].tag == "feed":
        return green_button.meter_energy(documents[0]), "Green Button XML"
    if kind == "imbalance":
        prices = entsoe.imbalance_prices(documents).drop(columns="provisional")
        return without_days_of_zeros(prices), "ENTSO-E A85"
    if kind == "prices":
        zone = zone_named(entsoe.area_of(documents))
        if zone and options.zone and not serves(zone, options.zone):
            raise ReplyError(f"has the prices of {zone}, but the market is {options.zone} (--zone {zone} takes them)")
        return entsoe.day_ahead_prices(documents), "ENTSO-E A44"
    raise ReplyError(f"is XML of a form that does not hold {kind}")


def _from_json(texts: list[str], kind: str) -> tuple[pd.DataFrame, str]:
    if kind == "prices":
        return pd.concat(energy_charts.day_ahead_prices(parse_json(text)) for text in texts), "Energy-Charts JSON"
    if kind == "weather":
        return pd.concat(open_meteo.hourly_weather(parse_json(text)) for text in texts), "Open-Meteo JSON"
    raise ReplyError(f"is JSON of a form that does not hold {kind}")
