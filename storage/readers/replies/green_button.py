"""Green Button, the XML in which North American utilities hand out meter data.

It is an Atom feed whose entries refer to each other by links. A block of IntervalReadings belongs to a MeterReading,
and that to a ReadingType, which gives the unit and the direction.
"""

from xml.etree.ElementTree import Element

import pandas as pd

from storage.readers.replies.markup import ReplyError, text_of, with_utc_intervals

# The standard's codes for uom (unit of measure), accumulationBehaviour and flowDirection. The last two may be absent.
_WATT_HOURS = "72"
_PER_INTERVAL = ("", "4")
_QUANTITY_OF_DIRECTION = {"": "import_kwh", "1": "import_kwh", "19": "export_kwh", "4": "net"}


def meter_energy(feed: Element) -> pd.DataFrame:
    """Return the import and export of each interval. Readings of anything but energy per interval are ignored."""
    reading_types = {_link(entry, "self"): found for entry in feed.iter("entry") for found in entry.iter("ReadingType")}
    type_of_meter = _reading_type_of_each_meter(feed, reading_types)
    rows = []
    for entry in feed.iter("entry"):
        readings = list(entry.iter("IntervalReading"))
        if not readings:
            continue
        # A block's address begins with that of its MeterReading.
        address = _link(entry, "up") or _link(entry, "self")
        linked = [found for meter, found in type_of_meter.items() if address.startswith(f"{meter}/")]
        candidates = linked or list(reading_types.values())
        if len(candidates) != 1:
            raise ReplyError("does not say which reading type each block of readings has")
        if quantity := _quantity_of(candidates[0]):
            rows += [(*_parse_reading(reading, candidates[0]), quantity) for reading in readings]
    long = pd.DataFrame(rows, columns=["start", "end", "kwh", "quantity"]).drop_duplicates()
    if long.duplicated(["start", "end", "quantity"]).any():
        raise ReplyError("holds several meters")
    table = long.pivot(index=["start", "end"], columns="quantity", values="kwh").reset_index().rename_axis(columns=None)
    if "net" in table:
        table = _split_net(table)
    return with_utc_intervals(table)


def _reading_type_of_each_meter(feed: Element, reading_types: dict[str, Element]) -> dict[str, Element]:
    type_of_meter = {}
    for entry in feed.iter("entry"):
        if entry.find(".//MeterReading") is None:
            continue
        for link in entry.findall("link"):
            if link.get("rel") == "related" and link.get("href") in reading_types:
                type_of_meter[_link(entry, "self")] = reading_types[link.get("href", "")]
    return type_of_meter


def _quantity_of(reading_type: Element) -> str | None:
    is_energy = text_of(reading_type, "uom") == _WATT_HOURS
    if is_energy and text_of(reading_type, "accumulationBehaviour") in _PER_INTERVAL:
        return _QUANTITY_OF_DIRECTION.get(text_of(reading_type, "flowDirection"))
    return None


def _split_net(table: pd.DataFrame) -> pd.DataFrame:
    """Derive whichever of import and export the file does not state from net = import - export."""
    stated = table.reindex(columns=["import_kwh", "export_kwh"])
    import_kwh = stated.import_kwh.fillna(table.net + stated.export_kwh).fillna(table.net).clip(lower=0)
    export_kwh = stated.export_kwh.fillna(import_kwh - table.net).clip(lower=0)
    return table.drop(columns="net").assign(import_kwh=import_kwh, export_kwh=export_kwh)


def _parse_reading(reading: Element, reading_type: Element) -> tuple[int, int, float]:
    """Return a reading's start and end in Unix seconds, and its kWh."""
    try:
        start = int(text_of(reading, "timePeriod/start")[:11])
        seconds = int(text_of(reading, "timePeriod/duration")[:11])
        multiplier = 10.0 ** int(text_of(reading_type, "powerOfTenMultiplier") or 0)
        kwh = float(text_of(reading, "value")) * multiplier / 1000
    except (ValueError, OverflowError):
        raise ReplyError("has a reading whose time or value cannot be read") from None
    return start, start + seconds, kwh


def _link(entry: Element, relation: str) -> str:
    return next((link.get("href", "") for link in entry.findall("link") if link.get("rel") == relation), "")
