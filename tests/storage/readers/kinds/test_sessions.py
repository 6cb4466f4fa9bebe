"""Charging sessions, under own names and as chargers export them."""

import json

import pandas as pd
import pytest

from storage.errors import InputError
from tests.storage.readers.builders import lines

SESSIONS = {
    "counters beside": "Startzeit;Endzeit;Anfangszählerstand (kWh);Energie (kWh);Preis/kWh\n"
    "2024-01-14 22:00;2024-01-15 06:30;1000,5;12,4;0,26\n2024-01-15 22:00;;1012,9;3,0;0,26",
    "dates apart": "StartDate,StartTime,EndDate,EndTime,Energy (Wh)\n2024-01-14,22:00:00,2024-01-15,06:30:00,12400",
    "one date": "Date,Start time,End time,Energy\n2024-01-14,22:00,06:30,12.4 kWh",
    "a duration": "Start;Duration;Charging duration;kWh\n2024-01-14 22:00;08:30:00;02:00:00;12,4",
    "zones apart": "Start,Start Time Zone,End,End Time Zone,Energy (kWh)\n1/14/2024 13:00,PST,1/14/2024 21:30,PST,12.4",
    "utc in the heading": "UTCTransactionStart,UTCTransactionStop,kWh\n2024-01-14 21:00,2024-01-15 05:30,12.4",
    "json": json.dumps(
        {
            "items": [
                {
                    "connectionTime": "2024-01-14T21:00Z",
                    "doneChargingTime": "2024-01-14T23:00Z",
                    "disconnectTime": "2024-01-15T05:30Z",
                    "kWhDelivered": 12.4,
                }
            ]
        }
    ),
}


def test_a_session_may_span_the_clock_change(read):
    text = "Plug in;Plug out;arrival_kwh;departure_kwh\n26.10.2024 22:00;27.10.2024 07:00;10,5;40"
    (session,) = read(text, "sessions", device="ev").table.itertuples()
    assert (session.device_id, session.plug_out - session.plug_in, session.arrival_kwh) == (
        "ev",
        pd.Timedelta("10h"),
        10.5,
    )


@pytest.mark.parametrize("name", SESSIONS)
def test_a_chargers_export_gives_the_stay_and_the_energy(read, name):
    (session,) = read(SESSIONS[name], "sessions", device="ev").table.itertuples()
    assert (session.plug_in, session.plug_out) == (pd.Timestamp("2024-01-14 21:00Z"), pd.Timestamp("2024-01-15 05:30Z"))
    assert session.energy_kwh == pytest.approx(12.4)


def test_sessions_of_two_cars_are_not_taken_for_one(read):
    text = lines(
        "Vehicle name;Start;End;kWh", (f"{car};2024-01-14 2{n}:00;2024-01-15 06:00;5" for n, car in enumerate("AB"))
    )
    with pytest.raises(InputError, match='--where "Vehicle name=A"'):
        read(text, "sessions", device="ev")
