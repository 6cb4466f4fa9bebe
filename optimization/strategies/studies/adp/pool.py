"""The battery pool and its sample paths, built from a scheduling problem, and simulations of a policy on them.

The *pool* is all batteries together, and a *sample path* is one scenario as they see it. A *trial* is one simulation
along a path. The study is Chasparis et al.
"""

from dataclasses import dataclass

import numpy as np

from optimization import aging
from optimization.arrays import Floats, Ints, cut
from optimization.devices import Devices
from optimization.problem import Problem, Schedule
from optimization.replay import idle_schedule, metered_kwh, with_forced_curtailment
from optimization.stores import Stores
from optimization.strategies.headroom import battery_headroom, kernel_array, with_idle_batteries
from optimization.strategies.studies.adp.factors import loss_price
from optimization.strategies.studies.adp.kernels.forward import (
    SCRATCH_ROWS,
    TRIAL_COLUMNS,
    BatteryPool,
    QSlopes,
    SamplePaths,
    simulate,
)

SEGMENTS = 8
"""Depth segments of each battery."""


def build_pool(batteries: Devices, past_kwh: Floats) -> BatteryPool:
    """Return the pool as it is at the end of its batteries' [battery, point] past levels."""
    width_kwh, cycle_eur_per_kwh = aging.depth_segments(batteries, SEGMENTS)
    above_minimum_kwh = aging.past_for_planning(batteries, past_kwh) - batteries.min_kwh[:, None]
    pool = BatteryPool(
        width_kwh=width_kwh,
        wear_eur_per_kwh=cycle_eur_per_kwh / 2,
        fill_kwh=aging.segment_fills(width_kwh, above_minimum_kwh),
        usable_kwh=width_kwh.sum(1),
        charge_efficiency=batteries.charge_efficiency,
        discharge_efficiency=batteries.discharge_efficiency,
        participation_eur_per_kwh=batteries.participation_eur_per_kwh,
    )
    # Any other kind of array would compile the kernel again.
    return BatteryPool(*(np.array(column, float, order="C") for column in pool))


def uncontrolled(problem: Problem) -> Schedule:
    """Return the schedule in which batteries rest, and the devices that the study lacks follow their own rules.

    They keep each home's import limit, on which thermal stores have the first claim. Only excess PV is curtailed.
    """
    scenarios, steps = problem.shape
    sites = problem.sites
    assert sites is not None
    # [step, connection], where a connection is one home in one scenario.
    free_kwh = np.maximum(sites.import_limit_kwh - sites.net_kwh, 0).reshape(-1, steps).T.astype(float, order="C")
    thermal = problem.stores.thermal
    sessions = problem.stores.sessions
    thermal_connection = thermal.devices.home[:, None] * scenarios + np.arange(scenarios)
    session_connection = (sessions.devices.home * scenarios + sessions.scenario)[:, None]
    thermal_kwh = _charge_to_target(thermal, thermal_connection, free_kwh)
    sessions_kwh = _charge_to_target(sessions, session_connection, free_kwh)
    schedule = with_idle_batteries(problem, idle_schedule(problem)).with_energy(
        thermal=thermal_kwh, sessions=sessions_kwh
    )
    return with_forced_curtailment(problem, schedule)


def _charge_to_target(stores: Stores, connection: Ints, free_kwh: Floats) -> Floats:
    """Return the [store, lane, step] energy of stores that charge at once, and subtract it from `free_kwh`.

    `connection` is [store, lane]. The stores on one connection get the same share of what they want.
    """
    steps, connection_count = free_kwh.shape
    energy_kwh = np.zeros((*connection.shape, steps))
    level_kwh = np.broadcast_to(stores.start_kwh[:, None], connection.shape)
    for step in range(steps):
        current = cut(stores, step)
        idle_kwh = current.idle_level_kwh(level_kwh)
        max_charge_kwh, _ = current.power_kwh()
        wanted = np.clip(current.energy(current.target_kwh[:, None] - idle_kwh), 0, max_charge_kwh[..., 0])
        total_wanted = np.bincount(connection.ravel(), wanted.ravel(), connection_count)
        total_granted = np.minimum(total_wanted, free_kwh[step])
        free_kwh[step] -= total_granted
        granted = wanted * (total_granted / np.maximum(total_wanted, 1e-300))[connection]
        energy_kwh[..., step] = granted
        level_kwh = np.maximum(idle_kwh + current.stored(granted), 0)
    return energy_kwh


def build_paths(problem: Problem, others: Schedule, *, tariff: bool = False) -> SamplePaths:
    """Return a path for each scenario, given the schedule of all `others` than the batteries."""
    market = problem.market
    batteries = problem.stores.cycling
    room = battery_headroom(problem, others)
    price = (market.short + market.long) / 2 if tariff else market.price
    # Where the bid is still free it can follow the pool, so there is no imbalance.
    is_cleared = market.least_kwh == market.most_kwh
    # The open position is what the batteries would have to take for the portfolio to have no imbalance.
    open_kwh = np.where(is_cleared, market.least_kwh - metered_kwh(problem, with_idle_batteries(problem, others)), 0)
    count = max(len(batteries), 1)
    return SamplePaths(
        demand_kwh=kernel_array(room.demand_kwh),
        least_kwh=kernel_array(room.least_kwh),
        most_kwh=kernel_array(room.most_kwh),
        price=kernel_array(price),
        short=kernel_array(np.where(is_cleared, market.short, price)),
        long=kernel_array(np.where(is_cleared, market.long, price)),
        open_kwh=kernel_array(open_kwh),
        loss_price=kernel_array(loss_price(price)),
        import_fee=kernel_array(room.import_fee_eur_per_kwh.sum(2) / count),
        end_value=float(batteries.end_value_eur_per_kwh.sum() / count),
    )


def at_expected_prices(paths: SamplePaths, probability: Floats) -> SamplePaths:
    """Return the paths as they look before the auction, each with the mean prices."""

    def mean(prices: Floats) -> Floats:
        return np.tile(probability @ prices, (len(probability), 1))

    return paths._replace(
        price=mean(paths.price), short=mean(paths.short), long=mean(paths.long), loss_price=mean(paths.loss_price)
    )


def with_mean_energies(paths: SamplePaths, probability: Floats) -> SamplePaths:
    """Return the paths with one path of demand, limits and open position: their mean. Only that path may be run."""

    def mean(values: Floats) -> Floats:
        return (probability @ values.swapaxes(0, -2))[None]

    return paths._replace(
        demand_kwh=mean(paths.demand_kwh),
        least_kwh=mean(paths.least_kwh),
        most_kwh=mean(paths.most_kwh),
        open_kwh=mean(paths.open_kwh),
    )


def select_batteries(pool: BatteryPool, paths: SamplePaths, batteries: Ints) -> tuple[BatteryPool, SamplePaths]:
    """Return the pool and the paths of some of the batteries, with their share of the open position."""
    share = pool.usable_kwh[batteries].sum() / max(pool.usable_kwh.sum(), 1e-12)
    selected_paths = paths._replace(
        demand_kwh=kernel_array(paths.demand_kwh[..., batteries]),
        least_kwh=kernel_array(paths.least_kwh[..., batteries]),
        most_kwh=kernel_array(paths.most_kwh[..., batteries]),
        open_kwh=share * paths.open_kwh,
    )
    return BatteryPool(*(column[batteries] for column in pool)), selected_paths


@dataclass(frozen=True)
class Rollouts:
    """Simulations of a policy, one for each trial."""

    utility_eur: Floats
    """[trial]: what the batteries earn, less wear, participation, imbalance and fees, plus the rise in their stock."""
    trials: Floats
    """[trial, column]: what training needs of the first step. `kernels.forward` names the columns."""
    energy_kwh: Floats
    """[trial, step, battery]"""
    fills_kwh: Floats
    """[step, trial, battery, segment] as each step begins. Empty unless it was asked for."""


def roll_out(
    pool: BatteryPool, paths: SamplePaths, slopes: QSlopes, path: Ints | None = None, *, keep_states: bool = False
) -> Rollouts:
    """Simulate the policy over the whole horizon, on each index in `path`, or else on every path."""
    if path is None:
        path = np.arange(len(paths.price))
    count = len(path)
    steps = paths.price.shape[1]
    return _simulate(
        pool,
        paths,
        slopes,
        first_step=0,
        path=path,
        start_kwh=np.tile(pool.fill_kwh, (count, 1, 1)),
        perturbation=np.zeros(count),
        energy_kwh=np.empty((count, steps, len(pool.fill_kwh))),
        fills_kwh=np.empty((steps if keep_states else 0, count, *pool.fill_kwh.shape)),
    )


def perturbed_trials(
    pool: BatteryPool,
    paths: SamplePaths,
    slopes: QSlopes,
    step: int,
    path: Ints,
    start_kwh: Floats,
    perturbation: Floats,
) -> Floats:
    """Return the [trial, column] results of trials that depart from the policy in `step`, and then follow it."""
    rollouts = _simulate(
        pool,
        paths,
        slopes,
        first_step=step,
        path=path,
        start_kwh=start_kwh,
        perturbation=perturbation,
        energy_kwh=np.empty((0, 0, 0)),
        fills_kwh=np.empty((0, 0, 0, 0)),
    )
    return rollouts.trials


def _simulate(
    pool: BatteryPool,
    paths: SamplePaths,
    slopes: QSlopes,
    *,
    first_step: int,
    path: Ints,
    start_kwh: Floats,
    perturbation: Floats,
    energy_kwh: Floats,
    fills_kwh: Floats,
) -> Rollouts:
    utility_eur = np.empty(len(path))
    trials = np.empty((len(path), TRIAL_COLUMNS))
    fill = np.empty_like(pool.fill_kwh)
    scratch = np.empty((SCRATCH_ROWS, len(fill)))
    simulate(
        pool,
        paths,
        slopes,
        first_step,
        path,
        start_kwh,
        perturbation,
        fill,
        scratch,
        utility_eur,
        trials,
        energy_kwh,
        fills_kwh,
    )
    return Rollouts(utility_eur, trials, energy_kwh, fills_kwh)
