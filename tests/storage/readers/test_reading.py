"""What a reading tells the user, as typed notices and as lines of text."""

from tests.storage.readers.builders import lines


def test_the_description_is_the_notices_as_a_terminal_shows_them(read):
    rows = [f"2024-01-14 {hour}:00,1.5,2.5,2.5,0.5" for hour in (10, 11)]
    text = lines("start,Import (kWh),Export (kWh),PV (kWh),Voltage", rows)

    reading = read(text, columns={"colour": "Voltage"})

    codes = [notice.code for notice in reading.notices]
    assert codes[0] == "format"
    assert codes[-2:] == ["range", "totals"]
    (warning,) = [notice for notice in reading.notices if notice.is_warning]
    assert warning.code == "unused_option"
    assert warning.text.startswith("--column colour")
    assert f"Warning: {warning.text}" in reading.description
    assert reading.description == [str(notice) for notice in reading.notices]


def test_an_unread_column_of_energy_is_left_out_and_any_other_is_not_used(read):
    rows = [f"2024-01-14 {hour}:00,1.5,2.5,0.5,230.1" for hour in (10, 11)]

    reading = read(lines("start,Bezug (kWh),Einspeisung (kWh),Akku (kWh),Spannung", rows))

    texts = {notice.code: notice.text for notice in reading.notices}
    assert texts["left_out"] == 'Left out: "Akku (kWh)"'
    assert texts["not_used"] == 'Not used: "Spannung"'
