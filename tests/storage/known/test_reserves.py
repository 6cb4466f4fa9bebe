from dataclasses import fields, make_dataclass
from datetime import date

import pandas as pd
import pytest

from flows.day.terms import fleet_on
from optimization.options import Options
from storage.ingest import ingest, ingest_table
from storage.known.digests import content_digests
from storage.known.reserves import frequency_gap_seconds
from storage.markets import markets_of
from storage.serialization import digest
from tests.storage.builders import make_workspace, put, utc, view

MIDNIGHT = "2025-03-02 23:00"  # Of 3 March in Central European time.


@pytest.fixture
def workspace(tmp_path):
    return make_workspace(tmp_path)


def put_frequency(workspace, first, seconds, values):
    starts = utc(first) + pd.to_timedelta(seconds, unit="s")
    return ingest(workspace, "frequency", pd.DataFrame({"start": starts, "frequency_hz": values}))


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 3), (date(2025, 6, 1), 4), (date(2025, 10, 26), 5)])
def test_a_clock_change_alters_only_the_first_block(workspace, day, hours):
    blocks = markets_of(workspace.settings).reserves[0].blocks(day)
    assert [(end - start) / pd.Timedelta(hours=1) for start, end in blocks] == [hours, 4, 4, 4, 4, 4]
    assert blocks[0][0] == pd.Timestamp(day, tz="Europe/Berlin")


def test_the_reserve_markets_come_in_the_order_of_their_gates(tmp_path):
    markets = markets_of(make_workspace(tmp_path, settings='[reserves]\nafrr_gate = "07:00"\n').settings)
    assert [(market.name, market.pays_as_bid) for market in markets.reserves] == [("afrr", True), ("fcr", False)]
    assert markets.selling("afrr_down").gate_closure(date(2025, 3, 3)) == utc("2025-03-02 06:00")
    assert "fcr" not in markets.names


def test_a_price_is_known_half_an_hour_after_its_own_gate(workspace):
    for product in ("fcr", "afrr_up"):
        put(workspace, "reserve_prices", MIDNIGHT, 240, product=product, price_eur_per_mw_h=[10] * 6)
    times = ("07:29", "07:30", "08:29", "08:30")
    counts = [len(view(workspace, MIDNIGHT, 24, f"2025-03-02 {time}").reserve_prices()) for time in times]
    assert counts == [0, 6, 6, 12]


def test_a_later_price_replaces_those_that_it_overlaps(workspace):
    put(workspace, "reserve_prices", MIDNIGHT, 120, product="fcr", price_eur_per_mw_h=[1, 2, 3])
    put(workspace, "reserve_prices", MIDNIGHT, 240, product="fcr", price_eur_per_mw_h=9)
    assert view(workspace, MIDNIGHT, 24).reserve_prices().price_eur_per_mw_h.tolist() == [9, 3]


def test_awards_of_one_block_add_up_and_a_later_file_restates_them(workspace):
    block = {"start": utc(MIDNIGHT), "end": utc("2025-03-03 03:00"), "product": "afrr_up"}
    awards = pd.DataFrame({**block, "volume_kw": [3, 2], "price_eur_per_mw_h": [5, 7]})
    ingest(workspace, "reserve_awards", awards)
    assert view(workspace, MIDNIGHT, 24).reserve_awards().volume_kw.tolist() == [3, 2]
    assert view(workspace, MIDNIGHT, 24).reserve_awards().price_eur_per_mw_h.tolist() == [5, 7]
    ingest_table(workspace, "reserve_awards", awards[:1].assign(volume_kw=0), "correction")
    assert view(workspace, MIDNIGHT, 24).reserve_awards().volume_kw.tolist() == [0]


def test_the_frequency_begins_with_the_reading_that_holds_and_hides_the_one_of_this_instant(workspace):
    put_frequency(workspace, "2025-03-02 23:59:40", [0, 10, 30, 40], [49.9, 49.95, 50.0, 50.1])
    put_frequency(workspace, "2025-03-03 00:00:10", [0], [50.05])
    assert view(workspace, "2025-03-03", 1).frequency().frequency_hz.tolist() == [49.95, 50.05, 50.1]
    assert view(workspace, "2025-03-03", 1, "2025-03-03 00:00:20").frequency().frequency_hz.tolist() == [49.95, 50.05]


def test_a_wait_of_more_than_a_minute_is_a_gap(workspace):
    put_frequency(workspace, "2025-03-03", [5, 15, 115], 50.0)
    readings = view(workspace, "2025-03-03", 1).frequency()
    # 5 s before the first reading, 40 s from second 75 to 115, and 25 s from second 175.
    assert frequency_gap_seconds(readings, utc("2025-03-03"), utc("2025-03-03 00:03:20")) == 70


def test_a_days_digests_count_the_frequency_only_once_there_is_some(workspace):
    def digests():
        return content_digests(workspace, None, utc("2025-03-03"), utc("2025-03-04"), ["frequency", "reserve_prices"])

    assert digests() == {}
    put_frequency(workspace, "2025-03-03", [0], [50.0])
    before = digests()
    put_frequency(workspace, "2025-03-03", [0], [50.01])
    assert list(before) == ["frequency"]
    assert digests() != before


def test_a_battery_can_be_barred_and_a_fleet_with_none_barred_keeps_its_digest(tmp_path):
    def devices(flag):
        batteries = f"device_id,home_id,capacity_kwh,charge_kw,reserves\nbattery,roof,10,5,{flag}\n"
        return fleet_on(make_workspace(tmp_path / flag, batteries=batteries), date(2025, 3, 3), Options()).devices

    free = devices("true")
    barred = devices("false")
    assert (free.sells_reserves[0], barred.sells_reserves[0]) == (True, False)
    others = {field.name: getattr(free, field.name) for field in fields(free) if field.name != "sells_reserves"}
    assert digest(free) == digest(make_dataclass("Earlier", others)(**others)) != digest(barred)
