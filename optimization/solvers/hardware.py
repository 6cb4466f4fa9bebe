"""Plan for running losses, which no solver models, and for limits that batteries share, which the fast one does not.

A problem that has either is first solved in a *relaxed* form, which gives the lower bound and the shadow prices. There,
each battery loses only what it would at full power, and on the fast path may use the whole of a shared limit. Further
solves then make the schedule fit the hardware:

1. Where a shared limit is broken, it is divided among its batteries by what they wanted.
2. Each battery rests in the steps in which it would lose more than it gains. In the others its direction is fixed,
   which makes its running loss a known load of its home.

The cost is always that of the exact replay. With shared limits the bound is a true one. With running losses it is the
bound for batteries that lose less, and so holds for the real ones unless wasting energy pays, as at negative prices.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimization import aging, costs
from optimization.arrays import Flags, Floats, as_series, sum_matrix, take
from optimization.problem import Problem, Solution
from optimization.replay import home_flows, metered_kwh, replay
from optimization.shared_limits import has_shared_limits
from optimization.stores import Stores

TOLERANCE_KWH = 1e-6
NOISE_SHARE = 0.25
"""A planned energy below this share of the running loss is the solver's noise."""
LOSSY_GAP_NOTE = (
    "The gap is measured against batteries that always run at their best efficiency, so it includes running losses "
    "that no plan can avoid."
)
SHARED_GAP_NOTE = "The bound lets each battery of a home use all of its PV and inverter, so the gap is overstated."

Solver = Callable[[Problem], Solution]


def solve_count(problem: Problem) -> int:
    """Return how many solves the problem may need. It is one if the solvers' model covers it."""
    batteries = problem.stores.cycling
    return 1 + bool(batteries.running_loss_kwh.any()) + bool(problem.sites and has_shared_limits(batteries.devices))


def relaxed(problem: Problem) -> Problem:
    """Return the problem with each running loss turned into the lower efficiencies that it causes at full power."""
    batteries = problem.stores.cycling
    if not batteries.running_loss_kwh.any():
        return problem
    devices = batteries.devices
    charging_share = devices.running_loss_kw / np.maximum(devices.charge_kw, 1e-9)
    discharging_share = devices.running_loss_kw / np.maximum(devices.discharge_kw, 1e-9)
    charge_efficiency = np.maximum(devices.charge_efficiency - charging_share, 0.01)
    discharge_efficiency = np.maximum(1 / (1 / devices.discharge_efficiency + discharging_share), 0.01)
    spread = _without_running_loss(batteries).with_devices(
        charge_efficiency=charge_efficiency, discharge_efficiency=discharge_efficiency
    )
    return problem.with_stores(cycling=replace(spread, gain=as_series(charge_efficiency, len(devices))))


def approximated(problem: Problem) -> Problem:
    """Return a problem that needs a single solve, for methods with a solver of their own.

    Its running losses are `relaxed`, and its shared limits are divided by capacity.
    """
    problem = relaxed(problem)
    return _with_divided_limits(problem, np.zeros((len(problem.stores.cycling), 1, 1)))


def fit_to_hardware(problem: Problem, first: Solution, solve: Solver, wanted_gap: float) -> Solution:
    """Turn the solution of the `relaxed` problem into one that the batteries can follow."""
    solution = first
    wanted_kwh = first.schedule.energy_kwh.cycling
    limits = problem.shared_limits()
    is_divided = any(limit.excess_kwh(wanted_kwh).max() > TOLERANCE_KWH for limit in limits)
    if is_divided:
        solution = solve(relaxed(_with_divided_limits(problem, wanted_kwh)))
    schedule = solution.schedule

    has_loss = problem.stores.cycling.running_loss_kwh.any()
    if has_loss:
        divided = _with_divided_limits(problem, schedule.energy_kwh.cycling)
        committed = _with_fixed_directions(divided, schedule.energy_kwh.cycling, _worth_running(problem, solution))
        solution = solve(committed)
        _, level_kwh, _ = committed.stores.cycling.follow(solution.schedule.energy_kwh.cycling)
        schedule = solution.schedule.with_energy(cycling=_following(problem.stores.cycling, level_kwh))
    if solution is first:
        return first

    cost_eur = replay(problem, schedule, checked=False).cost_eur
    result = replace(
        first,
        schedule=schedule,
        cost_eur=cost_eur,
        lower_bound_eur=min(first.lower_bound_eur, cost_eur),
        note=first.note or solution.note,
    )
    if result.gap <= wanted_gap:
        return result
    notes = [result.note]
    if has_loss:
        notes.append(LOSSY_GAP_NOTE)
    if is_divided:
        notes.append(SHARED_GAP_NOTE)
    return replace(result, note=" ".join(notes).strip())


# Shared limits


def _with_divided_limits(problem: Problem, wanted_kwh: Floats) -> Problem:
    """Give each battery a part of every shared limit: by what it wants, and of what is left over by its capacity."""
    limits = problem.shared_limits()
    if not limits:
        return problem
    batteries = problem.stores.cycling
    shape = (len(batteries), *problem.shape)
    max_charge, max_discharge = (np.broadcast_to(kwh, shape).astype(float) for kwh in batteries.power_kwh())
    capacity_kwh = batteries.devices.capacity_kwh[:, None, None]
    for limit in limits:
        used_kwh = limit.used_kwh(wanted_kwh)
        total_kwh = limit.total(used_kwh)
        granted_kwh = used_kwh[limit.rows] * np.minimum(limit.kwh / np.maximum(total_kwh, 1e-12), 1)
        spare_kwh = np.maximum(limit.kwh - total_kwh, 0) * capacity_kwh[limit.rows] / limit.total(capacity_kwh)
        most_kwh = max_charge if limit.is_on_charging else max_discharge
        most_kwh[limit.rows] = np.minimum(most_kwh[limit.rows], granted_kwh + spare_kwh)
    return problem.with_stores(cycling=batteries.with_power(max_charge, max_discharge))


# Running losses


def _without_running_loss(batteries: Stores) -> Stores:
    zero = np.zeros(len(batteries))
    return replace(batteries.with_devices(running_loss_kw=zero), running_loss_kwh=zero)


def _worth_running(problem: Problem, solution: Solution) -> Flags:
    """Return the [battery, scenario, step] cells of a relaxed solution in which a battery may earn its running loss.

    A step's gain is estimated generously, from the best price at which its energy is bought or sold in that scenario.
    A battery also rests throughout a scenario in which all its steps together earn less than their losses and wear.
    """
    batteries = problem.stores.cycling
    energy_kwh = solution.schedule.energy_kwh.cycling
    loss_kwh = batteries.running_loss_kwh[:, None, None]
    price, is_needed = _prices_of_running(problem, solution)
    is_active = np.abs(energy_kwh) > NOISE_SHARE * loss_kwh + TOLERANCE_KWH

    # All three are per kWh of the level.
    stored_kwh = batteries.stored(energy_kwh)
    level_price = np.divide(price * energy_kwh, stored_kwh, out=np.zeros(price.shape), where=is_active)
    end_value = batteries.end_value_eur_per_kwh[:, None, None]
    cheapest = np.minimum(np.where(is_active & (energy_kwh > 0), level_price, np.inf).min(2, keepdims=True), end_value)
    highest = np.maximum(np.where(is_active & (energy_kwh < 0), level_price, -np.inf).max(2, keepdims=True), end_value)
    gain_eur = stored_kwh * (np.where(energy_kwh > 0, highest, cheapest) - level_price)
    loss_eur = loss_kwh * np.maximum(np.where(energy_kwh > 0, level_price, cheapest), 0)
    runs = is_active & (is_needed | (gain_eur >= loss_eur))

    level_kwh = batteries.start_kwh[:, None, None] + stored_kwh.cumsum(2)
    wear_eur = aging.added_wear_eur(batteries.devices, batteries.past_kwh, level_kwh)
    total_gain_eur = (end_value * stored_kwh - price * energy_kwh - loss_eur * runs).sum(2) - wear_eur
    return runs & ((total_gain_eur >= 0) | (is_needed & is_active).any(2))[..., None]


def _prices_of_running(problem: Problem, solution: Solution) -> tuple[Floats, Flags]:
    """Return the mean price in EUR/kWh of each battery's energy, and whether a limit or a peak needs it."""
    market = problem.market
    schedule = solution.schedule
    energy_kwh = schedule.energy_kwh.cycling
    home = problem.stores.cycling.devices.home

    # A free bid follows the batteries. Against a fixed position, resting would change the imbalance.
    metered = metered_kwh(problem, schedule)
    total_kwh = energy_kwh.sum(0)
    added_eur = costs.market_eur(market.prices, schedule.bid_kwh, metered)
    added_eur -= costs.market_eur(market.prices, schedule.bid_kwh, metered - total_kwh)
    is_fixed = (market.least_kwh == market.most_kwh) & (np.abs(total_kwh) > TOLERANCE_KWH)
    market_price = np.divide(added_eur, total_kwh, out=solution.shadow_price.astype(float), where=is_fixed)

    price = market_price + np.zeros(energy_kwh.shape)
    is_needed = np.zeros(energy_kwh.shape, bool)
    for scenario in range(problem.shape[0] if problem.sites else 0):
        sites, flow = home_flows(problem, schedule, scenario)
        sites = take(sites, home)
        flow = flow[home]
        own_kwh = energy_kwh[:, scenario, None]
        at_rest = flow - own_kwh
        fees_eur = sites.fees_eur(flow) - sites.fees_eur(at_rest)
        price[:, scenario, None] += fees_eur / np.where(np.abs(own_kwh) > TOLERANCE_KWH, own_kwh, np.inf)

        peak_kwh = np.maximum(sites.peak_kwh, (flow * sites.in_peak_hours).max((1, 2)))
        ceiling = np.minimum(sites.import_limit_kwh, sites.flow_limits_kwh()[1])
        ceiling = np.minimum(ceiling, sites.peak_ceiling_kwh(np.where(sites.peak_eur_per_kwh > 0, peak_kwh, np.inf)))
        floor = -sites.export_limit_kwh - sites.curtailable_kwh
        is_needed[:, scenario, None] = np.where(own_kwh < 0, at_rest > ceiling + TOLERANCE_KWH, at_rest < floor)
    return price, is_needed


def _with_fixed_directions(problem: Problem, wanted_kwh: Floats, runs: Flags) -> Problem:
    """Return an equivalent problem without running losses, in which the batteries run as given.

    A battery that charges e and loses L has the level of an ideal one that charges e − L / gain, beside a load of
    L / gain. When it discharges, that load is L × discharge efficiency. Batteries that have no loss stay free.
    """
    batteries = problem.stores.cycling
    loss_kwh = batteries.running_loss_kwh[:, None, None]
    max_charge, max_discharge = batteries.power_kwh()
    charging_load = loss_kwh / batteries.gain
    discharging_load = loss_kwh * batteries.devices.discharge_efficiency[:, None, None]
    charges = (runs & (wanted_kwh > 0) & (max_charge > charging_load)) | (loss_kwh == 0)
    discharges = (runs & (wanted_kwh < 0)) | (loss_kwh == 0)
    ideal = _without_running_loss(batteries).with_power(
        (max_charge - charging_load) * charges,
        (max_discharge + discharging_load) * discharges,
    )

    load_kwh = charging_load * charges + discharging_load * discharges
    market = replace(problem.market, net_load_kwh=problem.market.net_load_kwh + load_kwh.sum(0))
    sites = problem.sites
    if sites is not None:
        by_home = sum_matrix(batteries.devices.home, len(sites)) @ load_kwh.reshape(len(batteries), -1)
        sites = sites.with_device_load(by_home.reshape(sites.load_kwh.shape))
    return replace(problem.with_stores(cycling=ideal), market=market, sites=sites)


def _following(batteries: Stores, level_kwh: Floats) -> Floats:
    """Return the energy with which the batteries follow [battery, scenario, step] levels.

    A battery rests instead of making a change smaller than its loss. It never takes or gives more than was planned.
    """
    start_kwh = np.broadcast_to(batteries.start_kwh[:, None], level_kwh.shape[:2])
    planned_kwh = batteries.energy_with_running_loss(np.diff(level_kwh, prepend=start_kwh[..., None]))
    energy_kwh = np.zeros(level_kwh.shape)
    level = start_kwh
    for step in range(level_kwh.shape[2]):
        planned = planned_kwh[..., step]
        to_plan = batteries.energy_with_running_loss(level_kwh[..., step] - level)
        energy = np.clip(to_plan, np.minimum(planned, 0), np.maximum(planned, 0))
        level = level + batteries.stored(energy) - batteries.lost_running(energy)
        energy_kwh[..., step] = energy
    return energy_kwh
