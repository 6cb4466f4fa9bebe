"""The fast path against the general model, on problems with communities."""

from dataclasses import replace

import numpy as np
import pytest

from optimization.problem import Stop
from optimization.replay import replay
from optimization.sharing import NO_COMMUNITY, SiteSharing
from optimization.solvers import fast, general
from optimization.solvers.parts import combine_parts, solve_part
from tests.optimization.problems import random_problem


def community_problem(seed, communities):
    """Homes pay 0.15 on imports, of which a community saves up to all. Every fourth problem does not trade."""
    rng = np.random.default_rng(seed)
    community = np.array(communities)
    problem = random_problem(seed, homes=len(community))
    steps = problem.shape[1]
    saving = rng.choice([0.05, 0.1, 0.15], (community.max() + 1, 1, 1)) * (rng.random(steps) < 0.9)
    saving = saving[community] * (community != NO_COMMUNITY)[:, None, None]
    sharing = SiteSharing(community, np.zeros(len(community), bool), saving, saving)
    # Only every second home has a roof, so that there is something to share.
    pv_kwh = problem.sites.pv_kwh * np.resize(np.float32([2, 0]), len(community))[:, None, None]
    sites = replace(problem.sites, pv_kwh=pv_kwh, import_fee_eur_per_kwh=0 * saving + 0.15, sharing=sharing)
    market = replace(problem.market, net_load_kwh=sites.net_kwh.sum(0, dtype=float))
    if seed % 4 == 0:
        no_bid = np.zeros(steps)
        market = replace(market, short=market.long, least_kwh=no_bid, most_kwh=no_bid)
    return replace(problem, market=market, sites=sites)


@pytest.mark.parametrize("communities", [(0, 0, 0, 0), (0, 0, -1, 2, 2, 0, -1)])
@pytest.mark.parametrize("seed", range(6))
def test_each_solver_s_bound_holds_for_the_other_s_plan(seed, communities):
    problem = community_problem(seed, communities)
    quick = fast.solve(problem, Stop(gap=0.01))
    exact = general.solve(problem)
    replayed = replay(problem, quick.schedule)

    assert replayed.breach_kwh < 1e-5
    assert replayed.cost_eur == pytest.approx(quick.cost_eur, abs=1e-4)
    assert quick.lower_bound_eur <= exact.cost_eur + 1e-4
    assert exact.lower_bound_eur <= min(quick.cost_eur, exact.cost_eur) + 1e-4
    assert quick.gap <= 0.01
    fee = problem.sites.community_meters().fee_eur_per_kwh[:, None]
    for markup in quick.community_markup, exact.community_markup:
        assert np.clip(markup, 0, fee) == pytest.approx(markup, abs=1e-6)


def test_a_shard_with_communities_is_bounded_at_a_common_price():
    problem = community_problem(1, (0, 0, -1, 1, 1))
    problem = replace(problem, risk=replace(problem.risk, weight=0))
    exact = general.solve(problem)
    _, part = solve_part(problem, "fast", Stop(gap=0.005), exact.shadow_price)
    bound_eur = combine_parts([part]).lower_bound_eur
    assert exact.cost_eur - 0.03 * (exact.idle_eur - exact.cost_eur) <= bound_eur <= exact.cost_eur + 1e-4
