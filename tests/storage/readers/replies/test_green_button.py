import pytest

from storage.readers.replies.green_button import meter_energy
from storage.readers.replies.markup import parse_xml


def feed(watt_hours_by_direction):
    entries = ""
    for direction, values in watt_hours_by_direction.items():
        readings = "".join(
            f"<IntervalReading><timePeriod><start>{1_700_000_000 + 900 * n}</start><duration>900</duration>"
            f"</timePeriod><value>{value}</value></IntervalReading>"
            for n, value in enumerate(values)
        )
        entries += (
            f'<entry><link rel="self" href="type/{direction}"/><ReadingType><flowDirection>{direction}</flowDirection>'
            f'<uom>72</uom></ReadingType></entry><entry><link rel="self" href="meter/{direction}"/>'
            f'<link rel="related" href="type/{direction}"/><MeterReading/></entry>'
            f'<entry><link rel="up" href="meter/{direction}/blocks"/>{readings}</entry>'
        )
    return parse_xml(f"<feed>{entries}</feed>")


@pytest.mark.parametrize(
    ("directions", "taken", "given"),
    [
        ({4: [500, -200]}, [0.5, 0], [0, 0.2]),
        ({4: [500, -200], 1: [600, 100]}, [0.6, 0.1], [0.1, 0.3]),
        ({4: [500, -200], 19: [100, 300]}, [0.6, 0.1], [0.1, 0.3]),
    ],
)
def test_net_flow_supplies_the_direction_that_the_file_lacks(directions, taken, given):
    table = meter_energy(feed(directions))
    assert (list(table.import_kwh), list(table.export_kwh)) == (pytest.approx(taken), pytest.approx(given))
