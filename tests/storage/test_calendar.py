from datetime import date

import pytest

from storage.calendar import day_starts, local_day
from storage.errors import InputError
from storage.markets import check_step, markets_of
from storage.settings import Settings
from storage.settings.tariff import TariffSettings
from tests.storage.builders import make_workspace, utc


@pytest.mark.parametrize(
    ("day", "first", "steps"),
    [
        (date(2026, 3, 29), "2026-03-28 23:00", 92),
        (date(2025, 10, 26), "2025-10-25 22:00", 100),
        (date(2025, 7, 1), "2025-06-30 22:00", 96),
    ],
)
def test_a_delivery_day_runs_from_one_local_midnight_to_the_next(tmp_path, day, first, steps):
    starts = day_starts(make_workspace(tmp_path, step=15).settings.site, day)
    assert (starts[0], len(starts)) == (utc(first), steps)


def test_gate_closure_stays_at_noon_across_the_clock_change():
    market = day_ahead_in("NL")
    assert market.gate_closure(date(2026, 3, 29)) == utc("2026-03-28 11:00")
    assert market.gate_closure(date(2026, 3, 30)) == utc("2026-03-29 10:00")


def test_products_and_the_price_floor_change_on_their_days():
    market = day_ahead_in("NL")
    assert [market.product_minutes(day) for day in (date(2025, 9, 30), date(2025, 10, 1))] == [60, 15]
    assert [market.limits_on(date(2026, 5, day)) for day in (28, 29)] == [(-500, 4000), (-600, 4000)]


def test_a_step_longer_than_the_product_is_refused_unless_the_site_is_on_a_tariff(tmp_path):
    settings = make_workspace(tmp_path, step=60).settings
    check_step(settings, date(2025, 9, 30))
    check_step(settings.model_copy(update={"tariff": TariffSettings.model_construct()}), date(2025, 10, 1))
    with pytest.raises(InputError, match="Set step_minutes = 15"):
        check_step(settings, date(2025, 10, 1))


def settings_in(timezone, zone, **tables):
    site = {"latitude": 50, "longitude": 0, "timezone": timezone}
    return Settings.model_validate({"site": site, "market": {"zone": zone}} | tables)


def day_ahead_in(zone, **keys):
    return markets_of(settings_in("UTC", zone, market={"zone": zone, **keys})).day_ahead


@pytest.mark.parametrize(
    ("timezone", "zone", "tables", "first"),
    [
        ("Europe/Lisbon", "PT", {}, "2025-03-11 23:00"),
        ("Europe/Helsinki", "fi", {}, "2025-03-11 23:00"),
        ("Europe/Helsinki", "FI", {"tariff": {"import_eur_per_kwh": 0.1, "dynamic": True}}, "2025-03-11 23:00"),
        ("Europe/Helsinki", "FI", {"tariff": {"import_eur_per_kwh": 0.1}}, "2025-03-11 22:00"),
        ("Europe/Lisbon", "", {}, "2025-03-12 00:00"),
        ("America/Chicago", "ERCOT", {}, "2025-03-12 05:00"),
    ],
)
def test_the_delivery_day_is_the_auctions_unless_there_is_no_zone_or_a_fixed_tariff(timezone, zone, tables, first):
    site = settings_in(timezone, zone, **tables).site
    assert day_starts(site, date(2025, 3, 12))[0] == utc(first)
    assert local_day(site, utc(first)) == date(2025, 3, 12)


def test_switzerland_closes_an_hour_earlier_and_the_gate_is_a_setting():
    markets = (day_ahead_in("CH"), day_ahead_in("Switzerland"), day_ahead_in("CH", gate_closure="10:30"))
    gates = [f"{market.gate_closure(date(2025, 7, 2)):%d %H:%M}" for market in markets]
    assert gates == ["01 09:00", "01 09:00", "01 08:30"]
    with pytest.raises(ValueError, match="Set a time after 14:00"):
        settings_in("Europe/Zurich", "CH", market={"gate_closure": "14:00"})


@pytest.mark.parametrize(
    ("auction", "gate", "first", "steps"),
    [
        ("ida1", "2025-10-25 13:00", "2025-10-25 22:00", 25),
        ("ida2", "2025-10-25 20:00", "2025-10-25 22:00", 25),
        ("ida3", "2025-10-26 09:00", "2025-10-26 11:00", 12),
    ],
)
def test_intraday_auctions_keep_central_european_time_on_the_long_day_in_finland(auction, gate, first, steps):
    settings, day = settings_in("Europe/Helsinki", "FI"), date(2025, 10, 26)
    market = markets_of(settings)[auction]
    starts = market.product_starts(settings.site, day)
    assert (market.gate_closure(day), starts[0], len(starts)) == (utc(gate), utc(first), steps)
