"""Offers, plans, delivery and settlement of reserves: by hand, and on random days against the rules."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from optimization.delivery.activation import Activation
from optimization.delivery.simulator import deliver
from optimization.delivery.step import Commitment
from optimization.fleet import State
from optimization.frequency import FcrResponse
from optimization.market.reserves import OFFER_COLUMNS, PRODUCTS, ReserveRules, ReserveTerms, clear_offers
from optimization.problem import Stop
from optimization.replay import replay
from optimization.settlement import SettlementPrices, settle
from optimization.solvers.choice import solve
from optimization.solvers.parts import combine_parts, solve_part
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Options, Plan, Situation
from optimization.strategies.registry import built_in
from optimization.strategies.reserve_offers import CapacityForecast, ReserveGate, offer_reserves
from optimization.strategies.reserves import DRIFT_EUR_PER_MW_H, OnOffer
from optimization.strategies.shards.plans import day_policy
from optimization.strategies.stages import Stage
from tests.optimization.days import MIDNIGHT, Day, Either, Run, by_role, cell, fleet, joined, random_days, with_devices

HOUR = pd.Timedelta(hours=1)
RULES = ReserveRules()


def offers(*rows):
    """Each row: product, first hour, end hour, kW and EUR/MW/h."""
    rows = [(MIDNIGHT + first * HOUR, MIDNIGHT + end * HOUR, product, *rest) for product, first, end, *rest in rows]
    return pd.DataFrame(rows, columns=OFFER_COLUMNS)


def selling(day, *awards, products=("fcr",), rules=RULES):
    reserves = ReserveTerms.unsold(rules, products, len(day.terms.starts))
    if awards:
        reserves = reserves.with_awards(offers(*awards), day.terms.starts)
    return replace(day, terms=replace(day.terms, reserves=reserves))


def activation(day, *frequency_hz, calls=None, call_price=0.0):
    """The same frequencies in every step, each for an equal time. `calls` maps a product to its share."""
    steps = len(day.terms.starts)
    response = FcrResponse.to(np.array(frequency_hz), np.ones(len(frequency_hz)), RULES)
    share = np.array([[(calls or {}).get(product, 0.0)] * steps for product in PRODUCTS])
    return Activation((response,) * steps, share, np.full(share.shape, call_price))


def settled_at_rest(day, called):
    """Deliver and settle a day on which the batteries want to rest, with no position."""
    steps = len(day.terms.starts)
    start = State.initial(day.fleet)
    nothing = np.zeros((len(day.fleet.devices), steps))
    policy = day_policy(built_in("idle"), day.fleet, day.terms, Options(), [Stage(0, start, Plan(nothing, nothing))])
    commitment = Commitment(np.zeros(steps), day.price)
    delivery = deliver(day.fleet, day.terms, commitment, start, day.scenarios("truth"), policy, activation=called)
    prices = SettlementPrices(day.price, day.price, day.price, 0.0)
    return delivery, settle(day.fleet, day.terms, start, delivery, commitment.position_kwh, prices)


# Clearing


def test_an_offer_wins_up_to_the_published_price_and_fcr_is_paid_that_price():
    published = offers(("fcr", 0, 4, 0, 12.0))
    mine = offers(("fcr", 0, 4, 1, 5.0), ("fcr", 0, 4, 2, 12.0), ("fcr", 0, 4, 4, 12.01), ("fcr", 4, 8, 8, 0.0))
    awards = clear_offers(mine, published, pays_as_bid=False)
    assert awards.volume_kw.tolist() == [1, 2]
    assert awards.price_eur_per_mw_h.tolist() == [12, 12]
    assert clear_offers(mine, published, pays_as_bid=True).price_eur_per_mw_h.tolist() == [5, 12]


# Delivery and settlement, by hand


def test_the_response_costs_losses_and_fees_in_both_directions():
    day = Day.of(fleet(batteries=cell(efficiency=0.9)), [0.0], fee_eur_per_kwh=0.2)
    delivery, settlement = settled_at_rest(selling(day, ("fcr", 0, 1, 2.0, 30.0)), activation(day, 50.1, 49.9))
    # 1 kW flows in for half an hour, and out for the other half.
    assert delivery.energy_kwh.item() == pytest.approx(0)
    assert delivery.level_kwh.item() == pytest.approx(5 + 0.5 * 0.9 - 0.5 / 0.9)
    assert settlement.figures["other_eur"] == pytest.approx(0.5 * 0.2)
    assert settlement.figures["reserve_eur"] == pytest.approx(-2 * 30 / 1000)
    assert settlement.homes.total_eur.item() == pytest.approx(settlement.figures["total_eur"])


def test_the_net_response_is_imbalance():
    day = Day.of(fleet(batteries=cell()), [100.0])
    _, settlement = settled_at_rest(selling(day, ("fcr", 0, 1, 2.0, 30.0)), activation(day, 50.05))
    assert settlement.steps.metered_kwh.item() == pytest.approx(0.5)
    assert settlement.figures["imbalance_eur"] == pytest.approx(0.05)


def test_what_is_not_held_loses_its_pay_and_as_much_again_and_the_provider_shares_only_the_pay():
    day = Day.of(fleet(batteries=cell()), [0.0])
    day = selling(day, ("fcr", 0, 1, 5.0, 100.0), rules=ReserveRules(provider_share=0.2))
    _, settlement = settled_at_rest(day, activation(day, 50.0))
    # 5 kW of power holds 5 / 1.25 = 4 kW.
    assert settlement.figures["reserve_missing_kw_h"] == pytest.approx(1)
    assert settlement.figures["reserve_eur"] == pytest.approx(-4 * 0.1 * 0.8 + 1 * 0.1)


@pytest.mark.parametrize(("product", "energy_kwh"), [("afrr_up", -0.5), ("afrr_down", 0.5)])
def test_called_energy_is_paid_at_its_price_and_is_no_imbalance(product, energy_kwh):
    day = selling(Day.of(fleet(batteries=cell()), [80.0]), (product, 0, 1, 1.0, 10.0), products=(product,))
    delivery, settlement = settled_at_rest(day, activation(day, 50.0, calls={product: 0.5}, call_price=200.0))
    assert delivery.level_kwh.item() == pytest.approx(5 + energy_kwh)
    assert settlement.figures["imbalance_eur"] == pytest.approx(0)
    assert settlement.figures["reserve_eur"] == pytest.approx(-0.01 + energy_kwh * 0.2)
    assert settlement.homes.energy_eur.item() == pytest.approx(0)


def test_a_battery_that_only_holds_has_its_running_loss():
    day = Day.of(with_devices(fleet(batteries=cell()), running_loss_kw=0.03), [0.0])
    delivery, _ = settled_at_rest(selling(day, ("fcr", 0, 1, 1.0, 30.0)), activation(day, 50.0))
    assert delivery.level_kwh.item() == pytest.approx(4.97)


def test_a_battery_that_the_frequency_empties_stops_at_its_minimum():
    day = Day.of(fleet(batteries=cell(floor=2)), [0.0])
    delivery, _ = settled_at_rest(selling(day, ("fcr", 0, 1, 4.0, 30.0)), activation(day, 49.8))
    assert delivery.level_kwh.item() == pytest.approx(2)
    assert delivery.energy_kwh.item() == pytest.approx(-3)


def test_levels_are_restored_through_the_base_while_the_response_goes_on():
    day = Day.of(fleet(batteries=cell()), np.zeros(24))
    delivery, settlement = settled_at_rest(selling(day, ("fcr", 0, 24, 3.0, 30.0)), activation(day, 49.985))
    # The response takes 0.225 kWh an hour, which would empty the battery before midnight. The base restores the half
    # hour of the rule and the 0.08 hours of the drift margin.
    assert settlement.figures["reserve_missing_kw_h"] == pytest.approx(0)
    assert delivery.level_kwh[0, 15:23] == pytest.approx(3 * 0.58 - 0.225)


def test_a_lone_battery_that_drifts_beyond_its_margin_is_settled_as_holding_less():
    day = Day.of(fleet(batteries=cell()), np.zeros(24))
    delivery, settlement = settled_at_rest(selling(day, ("fcr", 0, 24, 3.0, 30.0)), activation(day, 49.97))
    # The response takes 0.15 hours of what is held, and what remains must last half an hour.
    held_kw = delivery.reserves.held_kw[0, 0]
    assert held_kw[20] == pytest.approx(3 * 0.58 / (0.5 + 0.15), abs=1e-3)
    assert settlement.figures["reserve_missing_kw_h"] == pytest.approx((3 - held_kw).sum())


def two_homes(**columns):
    return with_devices(fleet(homes=2, batteries=joined(cell("a", home=0), cell("b", home=1))), **columns)


@pytest.mark.parametrize("rule", ["sells_reserves", "grid_charging", "grid_export"])
def test_a_barred_battery_holds_nothing_and_a_banned_one_nothing_that_breaks_its_ban(rule):
    day = Day.of(two_homes(**{rule: np.array([False, True])}), [0.0])
    delivery, _ = settled_at_rest(selling(day, ("fcr", 0, 1, 5.0, 30.0)), activation(day, 50.0))
    assert delivery.reserves.held_kw[0, :, 0] == pytest.approx([0, 4])


def test_the_share_of_a_battery_that_is_out_of_service_moves_to_the_others():
    day = Day.of(two_homes(), [0.0])
    day = replace(day, terms=replace(day.terms, notices={"out_of_service": pd.DataFrame({"a": 1.0}, day.terms.starts)}))
    delivery, _ = settled_at_rest(selling(day, ("fcr", 0, 1, 3.0, 30.0)), activation(day, 50.0))
    assert delivery.reserves.held_kw[0, :, 0] == pytest.approx([0, 3])


def test_fcr_goes_to_the_home_whose_meter_it_does_not_turn_around():
    day = Day.of(two_homes(), [0.0], load=np.array([[0.0], [3.0]]), fee_eur_per_kwh=0.2)
    delivery, _ = settled_at_rest(selling(day, ("fcr", 0, 1, 2.0, 30.0)), activation(day, 50.0))
    assert delivery.reserves.held_kw[0, :, 0] == pytest.approx([0, 2])


# Offers


def offered(day, prices, products=("fcr",), **options):
    """Offer one block of the whole day, with each product's equally likely prices."""
    day = selling(day, products=products, rules=options.pop("rules", RULES))
    forecasts = {name: CapacityForecast(np.array([prices], float), name != "fcr") for name in products}
    gate = ReserveGate(products, [(MIDNIGHT, MIDNIGHT + len(day.price) * HOUR)], forecasts)
    return offer_reserves(Situation(day.fleet, day.terms, Options(**options), day, State.initial(day.fleet)), gate)


@pytest.mark.parametrize("solver", ["general", "fast"])
def test_a_battery_with_nothing_else_to_do_offers_all_but_its_spare(solver):
    decision = offered(Day.of(fleet(batteries=cell()), np.full(4, 50.0)), [30], solver=solver, reserve_spare=0.1)
    assert decision.offers.volume_kw.sum() == pytest.approx(0.9 * 5 / 1.25, abs=0.05)
    assert decision.offers.price_eur_per_mw_h.max() == pytest.approx(DRIFT_EUR_PER_MW_H, abs=0.5)


def test_fcr_is_not_offered_where_trading_pays_more():
    day = Day.of(fleet(batteries=cell()), [0.0, 900.0, 0.0, 900.0])
    assert offered(day, [30], solver="general").offers.empty


def test_afrr_is_offered_at_a_price_that_is_likely_to_win_and_for_two_hours_of_energy():
    day = Day.of(fleet(batteries=cell()), np.full(4, 50.0))
    decision = offered(day, [10, 20, 21, 22, 900], ("afrr_up",), solver="general", reserve_spare=0)
    assert decision.offers.price_eur_per_mw_h.tolist() == [20]
    # The first step counts only on the 38 % of the capacity that every day hands over.
    assert decision.offers.volume_kw.item() == pytest.approx(3.8 / 2, abs=0.002)


def test_offers_come_in_lots_and_a_portfolio_below_one_is_told_so():
    day = Day.of(fleet(batteries=cell()), np.full(4, 50.0))
    assert offered(day, [30], solver="general", rules=ReserveRules(lot_kw=1.5)).offers.volume_kw.sum() == 3
    decision = offered(day, [30], solver="general", rules=ReserveRules(lot_kw=1000))
    assert decision.offers.empty
    assert "too small for one lot of 1000 kW" in decision.notes[0]


# The solvers


def random_problem(seed, products):
    """Return a random portfolio's problem with these products on offer, or with an award of each if the seed is odd."""
    days = random_days(seed, 3)
    steps = len(days[0].price)
    rng = np.random.default_rng(seed)
    # The last steps are a look-ahead, so that there is a handover.
    terms = replace(days[0].terms, starts=days[0].terms.starts[:8])
    day = replace(days[0], terms=terms)
    hours = round(8 * terms.step_hours)
    awards = [(product, 0, hours, rng.uniform(0.3, 1), 30.0) for product in products] if seed % 2 else []
    day = selling(day, *awards, products=products)
    prices = np.sort(rng.uniform(5, 60, (len(products), 3, 2)), axis=1).repeat(4, 2)
    on_offer = {
        name: OnOffer(price, np.arange(3), np.arange(8) // 4) for name, price in zip(products, prices, strict=True)
    }
    outlook = Either(tuple(days))
    situation = Situation(day.fleet, day.terms, Options(), outlook, State.initial(day.fleet))
    assert steps > 8
    return formulate(situation, outlook.scenarios("joint"), on_offer={} if awards else on_offer)


SEEDS = [seed for seed in range(14) if by_role(random_days(seed, 1)[0].fleet).cycling][:8]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("products", [("fcr",), PRODUCTS], ids=["fcr", "all"])
def test_both_solvers_agree_and_their_bounds_hold(seed, products):
    problem = random_problem(seed, products)
    fast = solve(problem, "fast", Stop())
    general = solve(problem, "general", Stop())
    assert fast.solver == "fast"
    for solution in (fast, general):
        result = replay(problem, solution.schedule)
        assert result.breach_kwh < 1e-5
        assert result.cost_eur == pytest.approx(solution.cost_eur, abs=1e-6)
    assert fast.lower_bound_eur <= general.cost_eur + 1e-6
    assert general.lower_bound_eur <= fast.cost_eur + 1e-6
    assert fast.cost_eur - general.cost_eur <= 0.01 * abs(fast.idle_eur - fast.lower_bound_eur) + 1e-4


@pytest.mark.parametrize("solver", ["fast", "general"])
def test_two_equal_parts_combine_to_twice_the_offer_with_a_bound_that_holds(solver):
    problem = random_problem(next(seed for seed in SEEDS if seed % 2 == 0), ("fcr",))
    solution, first = solve_part(problem, solver, Stop(0.005), None)
    _, second = solve_part(problem, solver, Stop(0.005), first.common_price)
    whole = combine_parts([first, second])
    assert whole.cost_eur == pytest.approx(2 * solution.cost_eur, abs=0.02 * (whole.idle_eur - whole.cost_eur))
    assert 0 <= whole.cost_eur - whole.lower_bound_eur <= 0.02 * (whole.idle_eur - whole.lower_bound_eur)
    assert whole.reserve_bid_kw.sum() == pytest.approx(2 * solution.schedule.reserves.bid_kw.sum(), rel=0.05)


# Random days against the rules


@pytest.mark.parametrize("seed", SEEDS)
def test_whatever_is_held_keeps_every_rule_at_full_response(seed):
    forecast, real = random_days(seed, 2)
    rng = np.random.default_rng(seed)
    count = len(forecast.fleet.devices)
    is_battery = forecast.fleet.devices.roles.cycling
    site = with_devices(
        forecast.fleet,
        grid_charging=(rng.random(count) < 0.8) | ~is_battery,
        grid_export=(rng.random(count) < 0.8) | ~is_battery,
        running_loss_kw=rng.choice([0, 0.03], count) * is_battery,
    )
    awards = [(product, 0, 12, rng.uniform(0.5, 4), 30.0) for product in PRODUCTS]
    forecast = selling(replace(forecast, fleet=site), *awards, products=PRODUCTS)
    terms = forecast.terms
    hours = terms.step_hours
    run = Run("stochastic", forecast, solver="fast", rounds=100)
    policy = day_policy(run.strategy, site, terms, run.options, [Stage(0, run.start, run.plan)])
    called = activation(forecast, 50.03, 49.98, 50.0)
    result = deliver(site, terms, run.commitment, run.start, real.scenarios("truth"), policy, activation=called)

    batteries = by_role(site).cycling
    fcr, up, down = result.reserves.held_kw
    assert (result.reserves.held_kw.sum(1) <= terms.reserves.awarded_kw + 1e-6).all()
    base_kw = result.energy_kwh[is_battery] / hours - fcr * called.responses[0].mean
    assert (base_kw + 1.25 * fcr + down <= batteries.charge_kw[:, None] + 1e-6).all()
    assert (-base_kw + 1.25 * fcr + up <= batteries.discharge_kw[:, None] + 1e-6).all()

    before = np.column_stack([batteries.initial_kwh, result.level_kwh[is_battery, :-1]])
    eta_in = batteries.charge_efficiency[:, None]
    eta_out = batteries.discharge_efficiency[:, None]
    for level in (before, before + hours * np.where(base_kw > 0, base_kw * eta_in, base_kw / eta_out)):
        assert (level - (0.5 * fcr + 2 * up) / eta_out >= batteries.min_kwh[:, None] - 1e-6)[fcr + up > 0].all()
        assert (level + (0.5 * fcr + 2 * down) * eta_in <= batteries.capacity_kwh[:, None] + 1e-6)[fcr + down > 0].all()

    in_home = np.arange(len(site.homes))[:, None] == batteries.home
    flow_kw = result.flow_kwh / hours - in_home @ fcr * called.responses[0].mean
    pv_kw = (real.pv - result.curtailed_kwh) / hours
    taken_kw = in_home @ (fcr + down)
    given_kw = in_home @ (fcr + up)
    highest_kw = np.maximum(site.homes.import_limit_kw[:, None], (real.load - real.pv) / hours)
    assert (flow_kw + taken_kw <= highest_kw + 1e-6)[taken_kw > 0].all()
    lowest_kw = np.minimum(-site.homes.export_limit_kw[:, None], (real.load - real.pv) / hours)
    assert (flow_kw - given_kw >= lowest_kw - 1e-6)[given_kw > 0].all()
    may_not_export = in_home @ ~batteries.grid_export > 0
    assert (given_kw - flow_kw <= pv_kw + 1e-6)[may_not_export[:, None] & (given_kw > 0)].all()
    is_banned = ~batteries.grid_charging[:, None]
    from_pv_kw = in_home @ ((base_kw + fcr + down) * is_banned)
    assert (from_pv_kw <= pv_kw + 1e-6)[in_home @ ((fcr + down) * is_banned) > 0].all()
