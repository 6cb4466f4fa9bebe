from dataclasses import replace

import numpy as np
import pytest

from optimization.market.procurement import Tariff
from tests.optimization.days import Day, Either, Run, cell, fleet, random_days

FORESEEN = Day.of(fleet(), [100, 50], load=10)
HAPPENED = replace(FORESEEN, load=np.array([[12.0, 7]]))


@pytest.mark.parametrize(
    ("short", "long", "imbalance_eur", "estimated"),
    [(200, 10, 0.4 - 0.03, False), (-30, -30, -0.06 + 0.09, False), (np.nan, np.nan, 0.28 - 0.06, True)],
)
def test_missing_energy_pays_the_short_price_and_surplus_earns_the_long_one(short, long, imbalance_eur, estimated):
    settled = Run("idle", FORESEEN).settle(HAPPENED, short, long)
    assert settled.figures["day_ahead_eur"] == pytest.approx(1.5)
    assert settled.figures["imbalance_eur"] == pytest.approx(imbalance_eur)
    assert settled.figures["total_eur"] == pytest.approx(1.5 + imbalance_eur)
    assert settled.prices_estimated == estimated


def test_emptying_a_battery_costs_its_wear_and_its_stock():
    settled = Run("self-consumption", Day.of(fleet(batteries=cell(cycle_eur=1)), [100], load=4)).settle()
    assert settled.figures["aging_eur"] == pytest.approx(0.5 * 0.4**2)
    assert settled.figures["stock_eur"] == pytest.approx(0.4)


def test_fees_fall_on_each_homes_imports_and_are_not_netted_between_homes():
    day = Day.of(fleet(homes=2), [0], load=[[3], [0]], pv=[[0], [3]], fee_eur_per_kwh=0.1)
    assert Run("idle", day).settle().homes.fees_eur.tolist() == pytest.approx([0.3, 0])


def test_a_site_on_a_tariff_makes_no_bid_and_gets_a_bill():
    run = Run("idle", Day.of(fleet(), [0, 0], load=[5, 1], pv=[0, 4], trade=Tariff("UTC", 0.2, 0.05)))
    figures = run.settle().figures
    assert run.decision.bid.empty
    assert (figures["other_eur"], figures["total_eur"]) == pytest.approx((1 - 0.15, 0.85))


@pytest.mark.parametrize(("excess_kwh", "rate"), [(-1e-14, 0.05), (0, 0.05), (1e-14, 0.05), (1e-6, 0.2)])
def test_rounding_does_not_decide_the_rate_of_homes_that_offset_each_other_on_a_tariff(excess_kwh, rate):
    day = Day.of(fleet(homes=2), [0], load=[[3 + excess_kwh], [0]], pv=[[0], [3]], trade=Tariff("UTC", 0.2, 0.05))
    assert Run("idle", day).settle().homes.energy_eur.tolist() == pytest.approx([3 * rate, -3 * rate], abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_homes_costs_add_up_to_the_portfolios(seed):
    day, *foreseen = random_days(seed, 3)
    settled = Run("stochastic", day, Either(tuple(foreseen)), solver="fast").settle()
    assert settled.homes.total_eur.sum() == pytest.approx(settled.figures["total_eur"])
