"""Planning again and the intraday auctions, in a backfill."""

import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flows.day.strategy import resolve_strategy
from storage.errors import InputError
from storage.workspace import open_workspace
from tests.flows.workspaces import (
    AUCTIONS,
    DAY,
    QUICK,
    at,
    backfill,
    car_on_a_dynamic_tariff,
    configure,
    drop,
    edit,
    make,
    table,
    with_intraday,
)

EVE, NEXT = DAY - timedelta(1), DAY + timedelta(1)
OFTEN = """[planning]
replan_on = ["day_start", "prices", "weather", "arrival", "level"]
replan_at = ["09:00", "16:00"]
replan_level_share = 0.1
"""
GATES = {"ida1": at(EVE, "15:00"), "ida2": at(EVE, "22:00"), "ida3": at(DAY, "10:00")}


def scale(root, kind, later, **factors):
    edit(
        root,
        kind,
        lambda rows: rows.assign(**{n: rows[n].where(~later(rows), rows[n] * f) for n, f in factors.items()}),
    )


def spoil_after(root, time):
    """Changes every reading, session, forecast and day-ahead price that came after that time."""
    scale(root, "meters", lambda rows: rows.start >= time, load_kwh=2.5, pv_kwh=0.3, hot_water_kwh=0.5)
    scale(root, "sessions", lambda rows: rows.plug_in > time, arrival_kwh=0.6)
    scale(
        root, "prices", lambda rows: (rows.start >= at(NEXT, "00:00")) & (time < at(DAY, "13:00")), price_eur_per_mwh=-2
    )
    weather = pd.read_parquet(root / "inbox/weather").drop_duplicates("start")
    weather = weather[weather.start >= at(DAY, "00:00")]
    drop(root, "weather", "z-later", weather.assign(ghi_w_per_m2=5.0, available_at=time + pd.Timedelta("1min")))


def plans(root):
    rows = table(root, "plans", delivery_day=DAY)
    return dict(zip(rows.start.dt.tz_convert("Europe/Amsterdam").dt.hour, rows.reason, strict=True))


def test_tomorrows_prices_steer_this_evening(tmp_path):
    backfill(car_on_a_dynamic_tariff(tmp_path), days=2)
    charged = table(tmp_path, "deliveries").groupby("delivery_day").energy_kwh.sum()
    assert charged.tolist() == pytest.approx([22, 0], abs=1e-6)
    assert plans(tmp_path) == {13: "prices"}


def test_a_day_is_replayed_again_once_the_next_days_prices_are_in_and_not_before(tmp_path):
    whole = pd.read_parquet(car_on_a_dynamic_tariff(tmp_path) / "inbox/prices")
    edit(tmp_path, "prices", lambda rows: rows[rows.start < at(NEXT, "00:00")])
    (blind,), (again,) = backfill(tmp_path), backfill(tmp_path)
    drop(tmp_path, "prices", "z", whole)
    (seeing,) = backfill(tmp_path)
    assert again.skipped and not seeing.skipped
    assert seeing.total_eur - blind.total_eur == pytest.approx(2.2, abs=1e-6)


def test_a_later_reading_changes_no_earlier_setpoint(tmp_path):
    one, other, time = make(tmp_path / "one", settings=QUICK + OFTEN), tmp_path / "other", at(DAY, "09:00")
    spoil_after(shutil.copytree(one, other), time)
    for root in (one, other):
        backfill(root)
    first, second = (table(root, "setpoints") for root in (one, other))
    pd.testing.assert_frame_equal(*(rows[rows.start <= time] for rows in (first, second)), check_exact=True)
    assert (first.energy_kwh - second.energy_kwh).abs().sum() > 1
    assert plans(one).items() >= {0: "day_start", 9: "time", 13: "prices", 16: "time"}.items()
    assert plans(other)[10] == "weather"


def test_a_car_that_arrives_is_in_the_setpoints_from_the_next_step(tmp_path):
    configure(car_on_a_dynamic_tariff(tmp_path), '[planning]\nreplan_on = ["prices", "arrival"]\n')
    edit(tmp_path, "sessions", lambda rows: rows.assign(plug_in=at(DAY, "17:40")))
    backfill(tmp_path)
    assert plans(tmp_path) == {13: "prices", 18: "arrival"}
    planned, delivered = (table(tmp_path, name).energy_kwh.sum() for name in ("setpoints", "deliveries"))
    assert (planned, delivered) == pytest.approx((22 - 11 / 3, 22), abs=0.1)


def test_a_battery_that_fails_is_planned_round_until_it_is_mended(tmp_path):
    battery = pd.read_csv(make(tmp_path) / "portfolio/batteries.csv").device_id[0]
    fault = {"device_id": [battery], "start": at(DAY, "08:00"), "end": at(DAY, "17:00"), "state": "out_of_service"}
    drop(tmp_path, "outages", "fault", pd.DataFrame(fault))
    backfill(tmp_path)
    assert plans(tmp_path) == {8: "notice", 17: "notice"}
    energy = table(tmp_path, "setpoints", device_id=battery).energy_kwh.abs()
    assert energy[8:17].sum() == pytest.approx(0, abs=1e-6) and energy[17:].sum() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("base", ["robust", "hull", "adp", "swarm"])
def test_the_other_methods_plan_again_and_trade_too(tmp_path, base):
    configure(with_intraday(make(tmp_path, history=16)), f'base = "{base}"\nreplan_at = ["16:00"]\n')
    assert np.isfinite(backfill(tmp_path, strategy="trader")[0].total_eur)
    assert plans(tmp_path) == {0: "position", 11: "position", 13: "prices", 16: "time"}


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    """A workspace before any run, and a copy of it in which `trader` has replayed two days."""
    fresh = with_intraday(make(tmp_path_factory.mktemp("fresh"), EVE))
    done = shutil.copytree(fresh, tmp_path_factory.mktemp("traded") / "done")
    backfill(done, EVE, 2, "trader")
    return fresh, done


def test_the_intraday_bids_clear_to_the_settled_volume_and_money(traded):
    done, volume, euros = traded[1], {}, 0
    published = pd.read_parquet(done / "inbox/intraday").set_index(["auction", "start"]).price_eur_per_mwh
    for key, curve in table(done, "intraday_bids").groupby(["auction", "start"]):
        assert curve.volume_kwh.is_monotonic_decreasing and curve.price_eur_per_mwh.is_monotonic_increasing
        volume[key] = np.interp(published[key], curve.price_eur_per_mwh, curve.volume_kwh)
        euros += (volume[key] * published[key] + abs(volume[key])) / 1000
    volume, settled, days = pd.Series(volume), table(done, "settlements"), table(done, "evaluations")
    assert volume.groupby(level=0).size().tolist() == [48, 48, 24] and volume.abs().sum() > 10
    assert settled.intraday_kwh.tolist() == pytest.approx(volume.groupby(level=1).sum().tolist())
    assert days.intraday_eur.sum() == pytest.approx(euros)
    assert table(done, "home_costs").total_eur.sum() == pytest.approx(days.total_eur.sum())
    last = table(done, "positions", auction="ida2").position_kwh[:12]
    assert last.tolist() == pytest.approx((settled.position_kwh + settled.intraday_kwh)[:12].tolist())


@pytest.mark.parametrize("auction", AUCTIONS)
def test_an_auctions_prices_and_all_after_its_gate_change_no_order_up_to_it(traded, tmp_path, auction):
    root, until = shutil.copytree(traded[0], tmp_path / "other"), AUCTIONS.index(auction)
    spoil_after(root, GATES[auction])
    later = AUCTIONS[until:]
    scale(root, "intraday", lambda r: r.auction.isin(later) & (r.start >= at(DAY, "00:00")), price_eur_per_mwh=-1.5)
    backfill(root, EVE, 2, "trader")
    pd.testing.assert_frame_equal(*(table(each, "bids") for each in (root, traded[1])), check_exact=True)
    for name in AUCTIONS:
        one, other = (table(each, "intraday_bids", auction=name, delivery_day=DAY) for each in (root, traded[1]))
        assert one.equals(other) == (name not in later[1:])


def test_cancelled_auctions_cost_nothing_but_the_chance(traded, tmp_path):
    root = shutil.copytree(traded[0], tmp_path / "other")
    shutil.rmtree(root / "inbox/intraday")
    with (root / "flexbid.toml").open("a") as settings:
        settings.write('[strategies.plain]\nreplan_on = ["notice", "prices", "day_start"]\n')
    (trader,), (plain,) = (backfill(root, strategy=name) for name in ("trader", "plain"))
    assert trader.total_eur == plain.total_eur and table(root, "intraday_bids").auction.nunique() == 3
    assert table(root, "evaluations").intraday_eur.tolist() == [0, 0]
    assert "There are no prices of ida2, so nothing traded." in trader.notes


def test_a_day_that_no_longer_trades_keeps_no_intraday_rows(traded, tmp_path):
    root = shutil.copytree(traded[1], tmp_path / "other")
    assert backfill(root, strategy="trader")[0].skipped
    settings = root / "flexbid.toml"
    settings.write_text(settings.read_text().replace('["ida1", "ida2", "ida3"]', "[]"))
    backfill(root, strategy="trader")
    assert table(root, "intraday_bids", delivery_day=DAY).empty and table(root, "positions", delivery_day=DAY).empty


@pytest.mark.slow
def test_the_baselines_stay_out_of_the_intraday_auctions(tmp_path):
    configure(with_intraday(make(tmp_path)), '[planning]\nintraday_auctions = ["ida1"]\n')
    for name in ("idle", "hindsight", "deterministic"):
        backfill(tmp_path, strategy=name)
    assert not table(tmp_path, "settlements").intraday_kwh.any()


def test_the_first_auction_trades_back_a_rejected_block_group(traded, tmp_path):
    root = shutil.copytree(traded[0], tmp_path / "other")
    rejected = "block_orders = 4\nrejected_block_share = 1\n"
    configure(root, f'[strategies.stuck]\n{rejected}[strategies.mended]\n{rejected}intraday_auctions = ["ida1"]\n')
    missing = {}
    for name in ("stuck", "mended"):
        backfill(root, strategy=name)
        steps = table(root, "settlements", strategy=name)
        missing[name] = (steps.metered_kwh - steps.position_kwh - steps.intraday_kwh).sum()
    assert missing["stuck"] > 10 and abs(missing["mended"]) < missing["stuck"] / 2


@pytest.mark.slow
def test_quarter_hours_are_traded_on_the_long_day_of_autumn_under_hourly_products(tmp_path):
    day = date(2024, 10, 27)
    configure(with_intraday(make(tmp_path, day, step_minutes=15)), 'replan_at = ["02:30"]\n')
    backfill(tmp_path, day, strategy="trader")
    assert table(tmp_path, "bids").start.nunique() == 25
    assert table(tmp_path, "intraday_bids").groupby("auction").start.nunique().tolist() == [100, 100, 48]
    planned_at = [pd.Timestamp(f"{day} {clock}Z") for clock in ("00:30", "09:30", "12:00")]
    assert table(tmp_path, "plans").start.tolist()[1:] == planned_at


@pytest.mark.parametrize(
    ("line", "message"), [('replan_at = ["6"]', "times of day"), ('intraday_auctions = ["ida4"]', "intraday_auctions")]
)
def test_a_wrong_time_or_auction_is_named(tmp_path, line, message):
    configure(make(tmp_path, history=1), f"[planning]\n{line}\n")
    with pytest.raises(InputError, match=message):
        resolve_strategy(open_workspace(tmp_path), "stochastic")
