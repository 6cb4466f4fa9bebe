"""A known series, written in a random shape, comes back as it was or is refused. It never comes back as another."""

import bz2
import gzip
import json
import random

import numpy as np
import pytest

from storage.errors import InputError
from storage.ingest.shaping import normalize_table
from storage.input_kinds import KINDS
from tests.storage.readers.builders import eda_rows, mscons, nem12, profile, readings

BOTH = ["import_kwh", "export_kwh"]
NAMES = [
    ("Import", "Export"),
    ("Bezug", "Einspeisung"),
    ("Verbruik", "Teruglevering"),
    ("Consommation", "Injection"),
    ("1.29.0", "2.29.0"),
    ("From grid", "To grid"),
]
FORMATS = ["%d.%m.%Y %H:%M", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z", "%d/%m/%Y %H:%M", "%b %d %Y %I:%M %p"]


def series(chance):
    day = chance.choice(["2024-03-30", "2024-06-14", "2024-10-26", "2024-12-31"])
    table = readings(day, days=2, minutes=chance.choice([30, 60]))
    return table.assign(
        **{name: np.random.default_rng(chance.getrandbits(32)).integers(0, 900, len(table)) / 1000 for name in BOTH}
    )


def registers(chance, table):
    """The columns by heading, in a random unit, as tariffs or phases or whole, per interval or as counters."""
    unit = chance.choice(["kWh", "Wh", "kW", "W"])
    hours = (table.end[0] - table.start[0]).seconds / 3600
    factor = (1000 if unit[0] == "W" else 1) / (1 if unit[-1] == "h" else hours)
    parts = chance.choice([[""], [""], [" T1", " T2"], [" L1", " L2", " L3"]])
    columns = {}
    for name, word in zip(BOTH, chance.choice(NAMES), strict=True):
        owner = np.array([chance.randrange(len(parts)) for _ in range(len(table))])
        for number, part in enumerate(parts):
            columns[f"{word}{part} ({unit})"] = table[name].to_numpy() * (owner == number) * factor
    return columns, unit[-1] == "h"


def table_text(chance, table):
    columns, is_energy = registers(chance, table)
    separator, form = chance.choice([";", "\t", ","]), chance.choice(FORMATS)
    mark = "." if separator == "," else chance.choice(".,")

    def number(value):
        return f"{value:.4f}".replace(".", mark)

    edges = chance.choice(
        [{"Start": "start"}, {"End": "end"}, {"From": "start", "To": "end"}, {"Time": "start"}, {"Time": "end"}]
    )
    times = [[moment.strftime(form) for moment in row] for row in table[list(edges.values())].itertuples(index=False)]
    rows, layout = range(len(table)), chance.choice(["columns", "columns", "rows", "blocks", "sections"])
    if layout == "columns":
        columns |= {"Gas (m3)": np.arange(len(table)) / 7} if chance.random() < 0.3 else {}
        names = chance.sample(list(columns), len(columns))
        head, body = [*edges, *names], [[*times[n], *(number(columns[name][n]) for name in names)] for n in rows]
        body = body[:: chance.choice([1, 1, -1])]
        if is_energy and chance.random() < 0.5:
            label = ["Total", ""][: len(edges)]
            if len(edges) == 2 and chance.random() < 0.5:
                label = [times[0][0], times[-1][1]]
            body.insert(chance.choice([0, len(body)]), [*label, *(number(columns[name].sum()) for name in names)])
    elif layout == "sections":
        head, body = [*edges, "Value"], []
        for name, values in columns.items():
            body += [[name, *[""] * len(edges)], *([*times[n], number(values[n])] for n in rows)]
    else:
        pairs = [(n, name) for n in rows for name in columns]
        pairs = sorted(pairs, key=lambda pair: pair[1]) if layout == "blocks" else pairs
        head, body = [*edges, "Register", "Value"], [[*times[n], name, number(columns[name][n])] for n, name in pairs]
    for extra in (head, [], ["Readings may be revised at a later date"]):
        if chance.random() < 0.2:
            body.insert(chance.randrange(1, len(body)), extra)
    if chance.random() < 0.1 and layout != "sections":
        return json.dumps(
            {"data": [dict(zip(head, row, strict=True)) for row in body if len(row) == len(head) and row != head]}
        )
    above = chance.choice([[], [["Meter readings"], []], [["Customer", "4711"], ["Made on", "2025-01-02"]]])
    return "\n".join(separator.join(row) for row in [*above, head, *body])


def market_text(chance, table):
    if chance.random() < 0.5:
        return mscons(*(("50000000013", f"1-1:{n}.29.0", profile(table, name)) for n, name in enumerate(BOTH, start=1)))
    points = zip(("AT001", "AT001"), ("CONSUMPTION", "GENERATION"), BOTH, strict=True)
    return "\n".join(map(";".join, eda_rows(table, *points)))


def comes_back(read, seed):
    """Whether the file was read. If so, it must give the series."""
    chance = random.Random(seed)
    expected = series(chance)
    text = (market_text if chance.random() < 0.1 else table_text)(chance, expected)
    data = text.replace("\n", chance.choice(["\n", "\r\n"])).encode(
        chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    )
    try:
        table = read(chance.choice([bytes, bytes, gzip.compress, bz2.compress])(data)).table
        table = normalize_table("file", KINDS["meters"], table, 60)
    except InputError:
        return False
    found = table.groupby(["start", "end"]).first().reset_index()
    assert (list(found.start), list(found.end)) == (list(expected.start), list(expected.end)), seed
    np.testing.assert_allclose(found[BOTH], expected[BOTH], atol=1e-6, err_msg=str(seed))
    return True


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 300), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_a_series_in_a_random_shape_comes_back_the_same_and_is_seldom_refused(read, seeds):
    assert np.mean([comes_back(read, seed) for seed in seeds]) > 0.9


def damaged(chance, data):
    for _ in range(chance.randint(1, 3)):
        place, other = (chance.randrange(len(data) + 1) for _ in range(2))
        noise = bytes(chance.choices(b"0159,;.:+-?'\"\n {}[]<>/AE\x00\xff", k=chance.randint(0, 3)))
        data = (
            data[:place]
            + chance.choice([noise, data[other : other + 40]])
            + data[place + chance.choice([0, 1, 9, 200]) :]
        )
    return data


def specimens():
    table = readings("2024-10-27", days=1, minutes=60)
    records = [
        {"start": str(r.start), "end": str(r.end), "values": {"kWh": r.import_kwh}} for r in table[:3].itertuples()
    ]
    log = (f"sensor.import,{n}.5,2024-01-14T10:{n * 3:02}:{n * n % 60:02}Z" for n in range(15))
    return [
        mscons(("50000000013", "1-1:1.29.0", profile(table[:3]))),
        nem12(("NAAA000001", "E1", [("20240114", [1] * 24)]), minutes=60),
        "\n".join(map(";".join, eda_rows(table[:3], ("AT001", "CONSUMPTION", "import_kwh")))),
        "\n".join(f"ES0031000000000001AA0F;2024/01/14 0{hour}:00;0;5;0;;;;;2;1;X;" for hour in (1, 2, 3)),
        json.dumps({"unit": "kWh", "data": records}),
        "<table><tr><td>start</td><td colspan=2>kWh</td></tr>" + "<tr><td>2024-01-14 10:00</td><td>1</td></tr>",
        "\n".join(["entity_id,state (kWh),last_changed", *log]),
        "Title\nVon;kWh;Von;kWh\nMeter: 50000000013\n"
        "14.01.2024 00:00;1;14.01.2024 00:00;3\n14.01.2024 01:00;2;;\nSumme;3",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(specimens())))
def test_a_damaged_file_of_any_format_is_read_or_refused_but_never_crashes(read, number):
    chance, data = random.Random(number), specimens()[number].encode()
    for _ in range(20):
        try:
            table = read(damaged(chance, data), step_minutes=chance.choice([None, 60])).table
        except InputError as error:
            assert "input.csv" in str(error)
        else:
            assert (table.end > table.start).all()
