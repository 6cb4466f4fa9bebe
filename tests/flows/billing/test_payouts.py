import numpy as np
import pandas as pd
import pytest

from flows.billing.bills import BILL_ITEMS
from flows.billing.cents import apportion, to_cents
from flows.billing.members import pass_on
from flows.billing.payouts import amounts_in_cents


def test_half_a_cent_rounds_away_from_zero_whatever_its_binary_form():
    assert to_cents([1.005, -1.005, 2.675, 0.004, -0.004]).tolist() == [101, -101, 268, 0, 0]


def test_the_largest_remainders_get_the_cents_that_are_left():
    assert apportion([0.334, 0.333, 0.333, 7.08, 0.0]).tolist() == [34, 33, 33, 708, 0]
    assert apportion([-0.334, -0.333, -0.333]).tolist() == [-34, -33, -33]
    assert apportion([]).tolist() == []


def random_totals(seed):
    random = np.random.default_rng(seed)
    homes = int(random.integers(1, 300))
    is_steered = random.random(homes) < 0.7
    totals = pd.DataFrame(random.normal(0, 30, (homes, len(BILL_ITEMS))), columns=BILL_ITEMS)
    totals["bill_eur"] = totals.sum(axis=1)
    for name, scale in {"retail_vat_eur": 2, "device_cost_eur": 5, "cost_eur": 40}.items():
        totals[name] = random.normal(0, scale, homes)
    for name in ("bill_eur", "retail_vat_eur", "device_cost_eur", "cost_eur"):
        totals[f"own_rule_{name}"] = totals[name] + is_steered * random.normal(0, 10.0 ** random.integers(-3, 2), homes)
    share = random.choice([0, 0.25, 0.5, 1], homes)
    return totals.assign(promised_eur=share * (totals.own_rule_cost_eur - totals.cost_eur)), is_steered


@pytest.mark.parametrize("seed", range(25))
def test_no_gain_is_negative_and_no_payout_is_more_than_it_takes(seed):
    totals, is_steered = random_totals(seed)
    cents = amounts_in_cents(totals)
    promised = np.maximum(to_cents(totals.promised_eur), 0)
    assert (cents.gain_eur == cents.own_rule_bill_eur - cents.bill_eur - cents.wear_eur + cents.payout_eur).all()
    assert (cents.gain_eur >= promised).all()
    assert ((cents.payout_eur == 0) | ((cents.payout_eur > 0) & (cents.gain_eur == promised))).all()
    assert not cents.loc[~is_steered, ["payout_eur", "gain_eur", "wear_eur", "saving_eur"]].any(axis=None)


@pytest.mark.parametrize("seed", range(25))
def test_the_amounts_add_up_to_the_portfolios_money_to_the_cent(seed):
    totals, _ = random_totals(seed)
    cents = amounts_in_cents(totals)
    sums = cents.sum()
    assert (cents.dtypes == np.int64).all()
    assert (cents[list(BILL_ITEMS)].sum(axis=1) == cents.bill_eur).all()
    assert (cents[[*BILL_ITEMS, "bill_eur"]] - 100 * totals[[*BILL_ITEMS, "bill_eur"]]).abs().max(axis=None) < 1
    assert sums.bill_eur == to_cents(totals.bill_eur.sum())
    assert sums.own_rule_bill_eur == to_cents(totals.own_rule_bill_eur.sum())
    kept = sums.bill_eur - sums.payout_eur - sums.margin_eur - sums.retail_vat_eur
    assert kept + sums.device_cost_eur == to_cents(totals.cost_eur.sum())
    assert sums.saving_eur == to_cents(totals.own_rule_cost_eur.sum()) - to_cents(totals.cost_eur.sum())
    more_vat = sums.retail_vat_eur - to_cents(totals.own_rule_retail_vat_eur.sum())
    assert sums.gain_eur + sums.supplier_gain_eur + more_vat == sums.saving_eur


@pytest.mark.parametrize("seed", range(10))
def test_members_bear_every_cent_of_their_shared_sites(seed):
    random = np.random.default_rng(seed)
    cents = pd.Series(random.integers(-9999, 9999, 9), list("stabcdefx"))
    share = pd.Series(random.dirichlet(np.ones(6)), list("abcdef"))
    passed = pass_on(cents, {"c": (pd.Index(["s", "t"]), share)})
    assert (passed.sum(), passed["x"]) == (0, 0)
    assert (cents + passed)[["s", "t"]].tolist() == [0, 0]
    assert (passed[share.index] - share * cents[["s", "t"]].sum()).abs().max() < 1
