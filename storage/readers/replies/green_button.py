"""Green Button, the XML in which North American utilities hand out meter data."""

from xml.etree.ElementTree import Element

import pandas as pd

from storage.readers.replies.markup import ReplyError, text_of

_WATT_HOURS = "72"
_PER_INTERVAL = ("", "4")
_DIRECTIONS = {"": "import_kwh", "1": "import_kwh", "19": "export_kwh", "4": "net"}


def meter_energy(feed: Element) -> pd.DataFrame:
    """The blocks of readings in watt-hours, each by the direction and the power of ten of its reading type."""
    types = {_link(entry, "self"): kind for entry in feed.iter("entry") for kind in entry.iter("ReadingType")}
    type_of_meter = {
        _link(entry, "self"): types[link.get("href", "")]
        for entry in feed.iter("entry")
        for link in entry.findall("link")
        if link.get("rel") == "related" and link.get("href") in types and entry.find(".//MeterReading") is not None
    }
    rows = []
    for entry in feed.iter("entry"):
        readings = list(entry.iter("IntervalReading"))
        if not readings:
            continue
        place = _link(entry, "up") or _link(entry, "self")
        kinds = [kind for meter, kind in type_of_meter.items() if place.startswith(f"{meter}/")] or list(types.values())
        if len(kinds) != 1:
            raise ReplyError("does not say which reading type each block of readings has")
        quantity = _DIRECTIONS.get(text_of(kinds[0], "flowDirection"))
        if (
            quantity
            and text_of(kinds[0], "uom") == _WATT_HOURS
            and text_of(kinds[0], "accumulationBehaviour") in _PER_INTERVAL
        ):
            rows += [(*_reading(reading, kinds[0]), quantity) for reading in readings]
    table = pd.DataFrame(rows, columns=["start", "end", "kwh", "quantity"]).drop_duplicates()
    if table.duplicated(["start", "end", "quantity"]).any():
        raise ReplyError("holds several meters")
    table = (
        table.pivot(index=["start", "end"], columns="quantity", values="kwh").reset_index().rename_axis(columns=None)
    )
    if "net" in table:
        table = _split_net(table)
    return table.assign(
        **{edge: pd.to_datetime(table[edge], unit="s", utc=True).dt.as_unit("us") for edge in ("start", "end")}
    )


def _split_net(table: pd.DataFrame) -> pd.DataFrame:
    """Net flow is import less export. It supplies whichever of the two the file does not state."""
    stated, net = table.reindex(columns=["import_kwh", "export_kwh"]), table.net
    taken = stated.import_kwh.fillna(net + stated.export_kwh).fillna(net).clip(lower=0)
    return table.drop(columns="net").assign(
        import_kwh=taken, export_kwh=stated.export_kwh.fillna(taken - net).clip(lower=0)
    )


def _reading(reading: Element, kind: Element) -> tuple[int, int, float]:
    try:
        start, seconds = (int(text_of(reading, f"timePeriod/{name}")[:11]) for name in ("start", "duration"))
        kwh = float(text_of(reading, "value")) * 10.0 ** int(text_of(kind, "powerOfTenMultiplier") or 0) / 1000
    except (ValueError, OverflowError):
        raise ReplyError("has a reading whose time or value cannot be read") from None
    return start, start + seconds, kwh


def _link(entry: Element, relation: str) -> str:
    return next((link.get("href", "") for link in entry.findall("link") if link.get("rel") == relation), "")
