"""Energy sharing and retail rates, in settlement, plans and delivery."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from optimization.conditions import build_sites
from optimization.delivery.merit_order import Balance, Offers, clear
from optimization.market.procurement import Retail, Tariff
from optimization.market.terms import Charges
from optimization.sharing import Community, Members, Membership, SiteSharing, allocate
from optimization.sites import Sites
from optimization.split import Split
from tests.optimization.days import Day, Run, cell, fleet, joined

FIXED = Tariff("UTC", 0.30, 0.05)
NOT_TRADING = Retail.of({"fixed": FIXED}, "fixed")
DYNAMIC_KEY = Community(price_eur_per_kwh=0.12, import_fee_eur_per_kwh=0.02)
STATIC_KEY = replace(DYNAMIC_KEY, has_static_key=True)


def membership(communities, share=0.0, has_load=True):
    count = len(communities)
    return Membership(np.array(communities, object), np.zeros(count) + share, np.zeros(count, bool) | has_load)


def street(communities, *, retail="fixed", share=0.0, has_load=True, **others):
    homes = fleet(homes=len(communities), **others)
    contracts = None if retail is None else np.broadcast_to(np.array(retail, object), len(communities))
    return replace(
        homes, homes=replace(homes.homes, retail=contracts, membership=membership(communities, share, has_load))
    )


def one_hour(homes, flow_kwh, rules=DYNAMIC_KEY, **terms):
    """Settle a single step in which the homes have these flows, at a day-ahead price of 100 EUR/MWh."""
    flow = np.array(flow_kwh, float)[:, None]
    day = Day.of(homes, [100], load=flow.clip(min=0), pv=(-flow).clip(min=0), communities={"c": rules}, **terms)
    return Run("idle", day).settle()


@pytest.mark.parametrize("seed", range(25))
def test_a_community_receives_what_it_gives_and_nobody_more_than_they_import(seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(["dynamic", "static", ""], 12)
    names[0] = "static"
    share = rng.dirichlet(np.ones(12)) * rng.uniform(0.5, 1)
    members = Members.of(
        membership(names, share), {"unused": DYNAMIC_KEY, "dynamic": DYNAMIC_KEY, "static": STATIC_KEY}
    )
    flow = (rng.normal(rng.normal(0, 1, 30), 2, (12, 30)) * (rng.random((12, 30)) < 0.8))[members.home]
    imported = flow.clip(min=0)
    exported = (-flow).clip(min=0)

    _, received, given = allocate(members, flow)

    assert members.total(received) == pytest.approx(members.total(given))
    assert ((received >= 0) & (received <= imported)).all()
    assert ((given >= 0) & (given <= exported)).all()
    is_dynamic = names[members.home] == "dynamic"
    most = np.minimum(members.total(imported), members.total(exported))
    assert members.total(received)[is_dynamic] == pytest.approx(most[is_dynamic])
    assert (received <= share[members.home, None] * members.total(exported) + 1e-12)[~is_dynamic].all()


def test_the_dynamic_key_shares_by_import_and_the_internal_price_replaces_the_retail_rates():
    settled = one_hour(street(["c", "c", "c", ""]), [1, 3, -3, 2], trade=NOT_TRADING)
    assert settled.sharing.received_kwh[:, 0] == pytest.approx([0.75, 2.25, 0])
    bills = [0.25 * 0.30 + 0.75 * 0.14, 0.75 * 0.30 + 2.25 * 0.14, -3 * 0.12, 2 * 0.30]
    assert settled.homes.total_eur.tolist() == pytest.approx(bills)
    assert settled.figures["other_eur"] == settled.figures["total_eur"] == pytest.approx(sum(bills))
    assert settled.figures["sharing_saved_eur"] == pytest.approx(3 * (0.30 - 0.05 - 0.02))


def test_under_the_static_key_a_share_that_is_not_needed_is_fed_in():
    homes = street(["c"] * 4, share=[0.5, 0.25, 0.25, 0])
    settled = one_hour(homes, [1, 3, -1, -3], STATIC_KEY, trade=NOT_TRADING)
    assert settled.sharing.received_kwh[:, 0] == pytest.approx([1, 1, 0, 0])
    assert settled.sharing.given_kwh[:, 0] == pytest.approx([0, 0, 0.5, 1.5])
    assert settled.homes.total_eur[3] == pytest.approx(-1.5 * 0.12 - 1.5 * 0.05)


def test_a_trading_portfolio_saves_the_fee_and_the_internal_price_only_moves_money():
    settled = one_hour(street(["c", "c"], retail=None), [4, -3], fee_eur_per_kwh=0.10)
    assert settled.figures["day_ahead_eur"] == pytest.approx(0.10)
    assert settled.figures["other_eur"] == pytest.approx(0.10 + 3 * 0.02)
    assert settled.homes.energy_eur.tolist() == pytest.approx([0.10 + 3 * 0.12, -3 * 0.12])
    assert settled.homes.total_eur.sum() == pytest.approx(settled.figures["total_eur"])


@pytest.mark.parametrize(("fee", "paid"), [(0.02, 0.02), (None, 0.10)])
def test_vat_is_due_on_each_home_s_own_rate_and_on_the_internal_price(fee, paid):
    spot = Tariff("UTC", 0.0, import_follows_market=True, export_follows_market=True)
    trade = Retail.of({"fixed": FIXED, "": spot}, "fixed")
    charges = {"grid": Charges(Tariff("UTC", 0.10, 0.01), vat=0.2)}
    homes = street(["c", "c", ""], retail=["fixed", "fixed", ""], charges="grid")
    rules = replace(DYNAMIC_KEY, import_fee_eur_per_kwh=fee)
    settled = one_hour(homes, [2, -1, 1], rules, trade=trade, charges=charges)
    bills = [1.2 * (0.30 + 0.10) + 1.2 * (0.12 + paid), 0.01 - 0.12, 1.2 * (0.10 + 0.10)]
    assert settled.homes.total_eur.tolist() == pytest.approx(bills)


@pytest.mark.parametrize("trades", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_plans_price_the_dynamic_key_as_settlement_does(seed, trades):
    rng = np.random.default_rng(seed)
    homes = street(["c", "d", "c", "", "d", "c"], retail=None if trades else "fixed", charges="grid")
    day = Day.of(
        homes,
        rng.uniform(0, 200, 6),
        load=rng.uniform(0, 2, (6, 6)),
        pv=rng.uniform(0, 2, (6, 6)),
        trade=None if trades else NOT_TRADING,
        charges={"grid": Charges(Tariff("UTC", 0.10, 0.01), vat=0.2)},
        communities={"c": DYNAMIC_KEY, "d": Community(False, 0.05, 0.0)},
    )
    sites = build_sites(homes, day.terms, day.scenarios("truth"))
    flow = sites.net_kwh
    price = day.price / 1000 if trades else 0.05
    planned_eur = (price * flow).sum() + sites.fees_eur(flow).sum() + sites.sharing_eur(flow)
    assert Run("idle", day).settle().figures["total_eur"] == pytest.approx(planned_eur, abs=1e-5)


@pytest.mark.parametrize("solver", ["general", "fast"])
@pytest.mark.parametrize(("communities", "stored_kwh"), [(["c", "c", "c"], 3), (["c", "c", ""], 0)])
def test_a_battery_stores_its_neighbours_surplus_only_within_their_community(communities, stored_kwh, solver):
    """Home 0 has 3 kWh to spare in the first hour, and home 1 needs 4 in the second. Home 2 has the battery."""
    homes = street(communities, batteries=cell(home=2, cycle_eur=0.01), charged=0)
    load = np.array([[0, 0], [0, 4], [0, 0]])
    pv = np.array([[3, 0], [0, 0], [0, 0]])
    day = Day.of(homes, [0, 0], load=load, pv=pv, trade=NOT_TRADING, communities={"c": DYNAMIC_KEY})
    run = Run("stochastic", day, solver=solver, gap=0.001)
    assert run.plan.energy_kwh[0] == pytest.approx([stored_kwh, -stored_kwh], abs=0.05)
    # With less sun than was planned for, the battery takes only what the community has left.
    cloudy = replace(day, pv=day.pv / 3)
    assert run.deliver(cloudy).energy_kwh[0] == pytest.approx([stored_kwh / 3, -stored_kwh / 3], abs=0.01)


def test_a_battery_with_no_static_share_does_not_count_on_receiving():
    homes = street(["c"] * 3, share=[0, 1, 0], batteries=cell(home=2, cycle_eur=0.01), charged=0)
    load = np.array([[0, 0], [0, 4], [0, 0]])
    pv = np.array([[3, 0], [0, 0], [0, 0]])
    day = Day.of(homes, [0, 0], load=load, pv=pv, trade=NOT_TRADING, communities={"c": STATIC_KEY})
    assert Run("stochastic", day).deliver().energy_kwh[0] == pytest.approx([0, 0], abs=1e-6)


def test_a_shared_battery_takes_what_the_members_own_batteries_leave():
    batteries = joined(cell("own", home=0, charge=2), cell("shared", home=2), cell("alone", home=4))
    homes = street(["c", "c", "c", "", ""], has_load=[True, True, False, True, False], batteries=batteries, charged=0)
    load = np.array([[0], [1], [0], [0], [0]])
    pv = np.array([[6], [0], [0], [9], [0]])
    day = Day.of(homes, [0], load=load, pv=pv, trade=NOT_TRADING, communities={"c": DYNAMIC_KEY})
    run = Run("self-consumption", day)
    assert run.plan.energy_kwh[:, 0] == pytest.approx([2, 3, 0])
    assert run.deliver().energy_kwh[:, 0] == pytest.approx([2, 3, 0])


@pytest.mark.parametrize("seed", range(15))
def test_the_merit_order_with_communities_is_the_optimum_of_the_step_s_linear_program(seed):
    rng = np.random.default_rng(seed)
    community = np.array([0, 2, 0, -1, 2, 0])
    saving = np.array([0.12, 0, 0.06, 0])[community]
    size = rng.uniform(0, 2, (6, 3))
    price = -np.sort(-rng.uniform(0, 0.35, (6, 3)).round(2))
    least = -size.sum(1) * rng.random(6)
    net = rng.normal(0, 2, 6)
    sharing = SiteSharing(community, np.zeros(6, bool), saving[:, None, None], saving[:, None, None])
    sites = Sites.of(net[:, None, None], np.zeros((6, 1, 1)), sharing, import_fee_eur_per_kwh=0.15)
    offers = Offers(np.arange(6), least, size, price)

    (energy,) = clear([offers], Balance(1.0, 0.10, 0.06), sites)

    flow = (net + energy)[:, None, None]
    imbalance = flow.sum() - 1
    bills = sites.fees_eur(flow).sum() + sites.sharing_eur(flow) + max(0.10 * imbalance, 0.06 * imbalance)
    value = (offers.value_eur(energy) - offers.value_eur(least)).sum()
    # The variables are the blocks, and the imports of each home, of the two communities, and beyond the position.
    meters = np.vstack([np.eye(6), community == 0, community == 2, np.ones(6)])
    best = linprog(
        np.r_[0.06 - price.ravel(), 0.15 - saving, 0.12, 0.06, 0.04],
        A_ub=np.hstack([meters.repeat(3, axis=1), -np.eye(9)]),
        b_ub=np.r_[np.zeros(8), 1] - meters @ (net + least),
        bounds=[(0, block) for block in size.ravel()] + [(0, None)] * 9,
    )
    assert bills - value == pytest.approx(best.fun + 0.06 * ((net + least).sum() - 1))


@pytest.mark.parametrize(("shards", "sizes"), [(2, [6, 6]), (3, [5, 4, 3]), (20, [5, 3, 1, 1, 1, 1])])
def test_a_community_stays_within_one_shard(shards, sizes):
    names = np.array(list("aba") + [""] * 4 + list("abaab"))
    shard = Split.of(street(names), shards).shard_of_home
    assert np.bincount(shard).tolist() == sizes
    assert len(set(shard[names == "a"])) == len(set(shard[names == "b"])) == 1
