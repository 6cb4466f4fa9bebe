"""Synthetic readings, and ways to compare what was read with them."""

import numpy as np
import pandas as pd


def readings(first_day, days=3, minutes=15, zone="Europe/Berlin"):
    """Whole local days of import and export in whole watt-hours."""
    first = pd.Timestamp(first_day, tz=zone)
    edges = pd.date_range(first, first + pd.DateOffset(days=days), freq=f"{minutes}min", unit="us")
    watt_hours = np.random.default_rng(7).integers(1, 900, size=(2, len(edges) - 1))
    return pd.DataFrame(
        {"start": edges[:-1], "end": edges[1:], "import_kwh": watt_hours[0] / 1000, "export_kwh": watt_hours[1] / 1000}
    )


def lines(head, rows, foot=""):
    return "\n".join([head, *rows, foot])


def comma(number):
    return f"{number:.3f}".replace(".", ",")


def clocks(times):
    """UTC times of day, as text."""
    return list(times.dt.strftime("%H:%M"))


def minutes(table):
    return list((table.end - table.start) / pd.Timedelta(minutes=1))


def assert_same(table, expected, columns=("import_kwh",)):
    table = table.sort_values("start", ignore_index=True)
    assert list(table.start) == list(expected.start)
    assert list(table.end) == list(expected.end)
    assert {name for name in table if name.endswith("_kwh")} == set(columns)
    for name in columns:
        np.testing.assert_allclose(table[name], expected[name], atol=1e-9)


def mscons(*profiles, qualifier="220", marks=":+.? '", line_end=""):
    """An interchange with a message for each (point, OBIS code, rows of (start, end, kWh))."""
    component, element, decimal, release, _, terminator = marks

    def time(code, moment):
        return ["DTM", [code, f"{moment.tz_convert('UTC'):%Y%m%d%H%M}+00", "303"]]

    segments = [["UNB", ["UNOC", "3"], ["9900000000001", "500"], ["9900000000002", "500"], ["240101", "0600"], ["R"]]]
    for number, (point, code, rows) in enumerate(profiles, start=1):
        message = [["UNH", [str(number)], ["MSCONS", "D", "04B", "UN", "2.4c"]], ["BGM", ["7"], ["D"], ["9"]]]
        message += [["LOC", ["172"], [point]], ["LIN", ["1"]], ["PIA", ["5"], [code, "SRW"]]]
        for start, end, kwh in rows:
            message += [["QTY", [qualifier, f"{kwh:.3f}".replace(".", decimal)]], time("163", start), time("164", end)]
        segments += [*message, ["UNT", [str(len(message) + 1)], [str(number)]]]
    escapes = str.maketrans({mark: release + mark for mark in (component, element, release, terminator)})
    texts = [
        element.join([tag, *(component.join(part.translate(escapes) for part in parts) for parts in elements)])
        for tag, *elements in [*segments, ["UNZ", [str(len(profiles))], ["R"]]]
    ]
    return f"UNA{marks}{line_end}" + "".join(text + terminator + line_end for text in texts)


def profile(table, name="import_kwh"):
    return list(zip(table.start, table.end, table[name], strict=True))


def nem12(*streams, minutes=30, unit="kWh"):
    """A file with a stream for each (NMI, suffix, days), where a day is (date, values)."""
    records = ["100,NEM12,202401010600,SENDER,RETAILER"]
    for point, suffix, days in streams:
        records.append(f"200,{point},E1B1,{suffix},{suffix},N1,METER,{unit},{minutes},")
        records += [f"300,{day},{','.join(map(str, values))},A,,,20240101050000," for day, values in days]
    return "\n".join([*records, "900\n"])


def eda_rows(table, *points):
    """The cells of a community's report for (point, direction, column of `table`), with shares and qualities."""
    codes = {
        "CONSUMPTION": ("Gesamtverbrauch lt. Messung [KWH]", "Anteil gemeinschaftliche Erzeugung [KWH]"),
        "GENERATION": ("Gesamte gemeinschaftliche Erzeugung [KWH]", "Restüberschuss bei EG und je ZP [KWH]"),
    }
    columns = [
        ["MeteringpointID", "Energy direction", "Metercode", "Spaltensumme", *table.start.dt.strftime("%d.%m.%Y %T")]
    ]
    for point, direction, name in points:
        for code, values in zip(codes[direction], (table[name], table[name] / 4), strict=True):
            columns.append([point, direction, code, comma(values.sum()), *map(comma, values)])
            columns.append(["MM", "", "", "L1", *["L1"] * len(table)])
    return [list(row) for row in zip(*columns, strict=True)]


def twice(headings, row):
    return lines(f"start;{headings}", (f"2024-01-14 {hour}:00Z;{row}" for hour in (10, 11)))
