"""Forward simulation of the pool under a policy. Energies are on the grid side, and prices in EUR/kWh.

The *pool* is all batteries together. A battery's *baseline* is its energy under self-consumption, and its *activation*
is its energy less that baseline. The Q-factor, Q, estimates what an activation earns (see `adp.factors`).

Q is linear in the activation on each side of zero, so the policy is a pair of thresholds. A battery charges beyond its
baseline while a kWh costs less than the charging slope, and discharges while it costs less than minus the other.
"""

from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel, subroutine

# The rows of the scratch array, which has a column for each battery.
LEVEL = 0
MIN_ENERGY = 1
BASELINE = 2
MAX_ENERGY = 3
CHOSEN = 4
AT_SHORT_PRICE = 5
AT_LONG_PRICE = 6
SCRATCH_ROWS = 7

# The columns of what a trial reports about its first step.
CHARGED = 0
"""The activation above the baselines."""
DISCHARGED = 1
"""The activation below the baselines, which is negative."""
STATE_OF_CHARGE = 2
"""Of the pool, before the step."""
TARGET = 3
"""The utility to go that the Q-factor is fitted to."""
TRIAL_COLUMNS = 4


class BatteryPool(NamedTuple):
    """A row for each battery. A battery is a stack of depth segments, of which the shallowest moves first."""

    width_kwh: Floats
    """[battery, segment]"""
    wear_eur_per_kwh: Floats
    """[battery, segment], for a kWh in or out."""
    fill_kwh: Floats
    """[battery, segment]"""
    usable_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    participation_eur_per_kwh: Floats
    """What the owner is paid for each activated kWh."""


class SamplePaths(NamedTuple):
    """The sample paths of a day. Arrays are [path, step] unless stated."""

    demand_kwh: Floats
    """[path, step, battery]: the net load that the baseline serves."""
    least_kwh: Floats
    """[path, step, battery]: the limits of power and of the home's connection."""
    most_kwh: Floats
    price: Floats
    short: Floats
    long: Floats
    open_kwh: Floats
    """The pool's energy that would leave no imbalance."""
    loss_price: Floats
    """What a kWh lost in conversion is taken to cost."""
    import_fee: Floats
    """The mean over the pool."""
    end_value: float
    """Of a kWh that is left in the pool."""


class QSlopes(NamedTuple):
    """The Q-factors, as their derivatives by the activation."""

    charge: Floats
    """[path, step], with the pool half full."""
    discharge: Floats
    by_state_of_charge: Floats
    """[step]: how far both fall between an empty pool and a full one."""
    cost_weight: float
    """One if the cost of activation is part of the Q-factor, and else zero."""


@subroutine
def _potentials(
    pool: BatteryPool, paths: SamplePaths, path: int, step: int, scratch: Floats
) -> tuple[float, float, float]:
    """Write each battery's baseline and limits. Return the pool's state of charge, and its potential up and down."""
    stored = 0.0
    usable = 1e-12
    charge_potential = 0.0
    discharge_potential = 0.0
    for b in range(scratch.shape[1]):
        level = scratch[LEVEL, b]
        least = max(paths.least_kwh[path, step, b], -level * pool.discharge_efficiency[b])
        most = min(paths.most_kwh[path, step, b], (pool.usable_kwh[b] - level) / pool.charge_efficiency[b])
        baseline = min(max(-paths.demand_kwh[path, step, b], least), most)
        scratch[MIN_ENERGY, b] = least
        scratch[BASELINE, b] = baseline
        scratch[MAX_ENERGY, b] = most
        stored += level
        usable += pool.usable_kwh[b]
        charge_potential = charge_potential + most - baseline
        discharge_potential = discharge_potential + least - baseline
    return stored / usable, charge_potential, discharge_potential


@subroutine
def _profitable_energy(
    pool: BatteryPool, fill: Floats, b: int, gain: float, loss_price: float, cost_weight: float
) -> float:
    """Return the energy of all segments of battery `b` whose wear and losses are below the gain.

    `gain` is that of taking a kWh, so a negative one means discharging.
    """
    change = 0.0
    if gain > 0:
        efficiency = pool.charge_efficiency[b]
        for k in range(fill.shape[1]):
            if cost_weight * (pool.wear_eur_per_kwh[b, k] * efficiency + loss_price * (1 - efficiency)) >= gain:
                break
            change += pool.width_kwh[b, k] - fill[b, k]
        return change / efficiency
    efficiency = pool.discharge_efficiency[b]
    for k in range(fill.shape[1]):
        if cost_weight * (pool.wear_eur_per_kwh[b, k] + loss_price * (1 - efficiency)) >= -gain * efficiency:
            break
        change -= fill[b, k]
    return change * efficiency


@subroutine
def _activate(
    pool: BatteryPool,
    fill: Floats,
    scratch: Floats,
    row: int,
    charge_slope: float,
    discharge_slope: float,
    loss_price: float,
    cost_weight: float,
) -> float:
    """Activate the merit order up to these slopes. Write each battery's energy to `row`, and return their sum.

    With a `cost_weight` of zero, a battery goes to the end of its potential or stays at its baseline.
    """
    total = 0.0
    for b in range(scratch.shape[1]):
        participation = cost_weight * pool.participation_eur_per_kwh[b]
        baseline = scratch[BASELINE, b]
        energy = _profitable_energy(pool, fill, b, charge_slope - participation, loss_price, cost_weight)
        if energy <= baseline or (charge_slope <= 0 and not cost_weight):
            energy = _profitable_energy(pool, fill, b, discharge_slope + participation, loss_price, cost_weight)
            energy = min(energy, baseline)
            if discharge_slope >= 0 and not cost_weight:
                energy = baseline
        scratch[row, b] = min(max(energy, scratch[MIN_ENERGY, b]), scratch[MAX_ENERGY, b])
        total += scratch[row, b]
    return total


@subroutine
def _apply_energy(pool: BatteryPool, fill: Floats, scratch: Floats, b: int) -> tuple[float, float]:
    """Move battery `b` by its chosen energy, shallow segments first. Return its wear and the energy lost."""
    energy = scratch[CHOSEN, b]
    change = energy * pool.charge_efficiency[b] if energy > 0 else energy / pool.discharge_efficiency[b]
    scratch[LEVEL, b] = min(max(scratch[LEVEL, b] + change, 0.0), pool.usable_kwh[b])
    wear = 0.0
    remaining = change
    for k in range(fill.shape[1]):
        if remaining == 0:
            break
        moved = min(max(remaining, -fill[b, k]), pool.width_kwh[b, k] - fill[b, k])
        fill[b, k] += moved
        wear += abs(moved) * pool.wear_eur_per_kwh[b, k]
        remaining -= moved
    return wear, energy - change


@subroutine
def _choose_energies(
    pool: BatteryPool,
    paths: SamplePaths,
    slopes: QSlopes,
    path: int,
    step: int,
    perturbation: float,
    fill: Floats,
    scratch: Floats,
) -> float:
    """Write the step's CHOSEN energies, and return the pool's state of charge before them."""
    state_of_charge, charge_potential, discharge_potential = _potentials(pool, paths, path, step, scratch)
    shift = slopes.by_state_of_charge[step] * (0.5 - state_of_charge)
    up = slopes.charge[path, step] + shift
    down = slopes.discharge[path, step] + shift
    if up > down:
        # Q is convex here, so both directions could gain. Keep the slope of the one whose whole potential gains more.
        up = down = up if up * charge_potential >= down * discharge_potential else down
    up -= paths.import_fee[path, step]

    short_premium = paths.short[path, step] - paths.price[path, step]
    long_premium = paths.long[path, step] - paths.price[path, step]
    loss_price = paths.loss_price[path, step]
    weight = slopes.cost_weight
    premium = short_premium
    has_spread = short_premium > long_premium
    if has_spread:
        # Between the responses to the two imbalance prices, interpolate to meet the position.
        least = _activate(
            pool, fill, scratch, AT_SHORT_PRICE, up - short_premium, down - short_premium, loss_price, weight
        )
        most = _activate(pool, fill, scratch, AT_LONG_PRICE, up - long_premium, down - long_premium, loss_price, weight)
        share = min(max((paths.open_kwh[path, step] - least) / max(most - least, 1e-12), 0.0), 1.0)
        premium = short_premium + share * (long_premium - short_premium)
        for b in range(scratch.shape[1]):
            at_short = scratch[AT_SHORT_PRICE, b]
            scratch[CHOSEN, b] = at_short + share * (scratch[AT_LONG_PRICE, b] - at_short)
    if perturbation or not has_spread:
        up = up + perturbation - premium
        down = down + perturbation - premium
        _activate(pool, fill, scratch, CHOSEN, up, down, loss_price, weight)
    return state_of_charge


@subroutine
def _simulate_step(
    pool: BatteryPool,
    paths: SamplePaths,
    slopes: QSlopes,
    path: int,
    step: int,
    perturbation: float,
    fill: Floats,
    scratch: Floats,
) -> tuple[float, float, float, float, float]:
    """Run one step. Return its utility, and its part of CHARGED, DISCHARGED, STATE_OF_CHARGE and TARGET."""
    state_of_charge = _choose_energies(pool, paths, slopes, path, step, perturbation, fill, scratch)
    total = 0.0
    charged = 0.0
    discharged = 0.0
    activation_eur = 0.0
    lost = 0.0
    imported = 0.0
    for b in range(scratch.shape[1]):
        energy = scratch[CHOSEN, b]
        demand = paths.demand_kwh[path, step, b]
        activated = energy - scratch[BASELINE, b]
        wear, loss = _apply_energy(pool, fill, scratch, b)
        total += energy
        charged += max(activated, 0.0)
        discharged += min(activated, 0.0)
        activation_eur = activation_eur + wear + abs(activated) * pool.participation_eur_per_kwh[b]
        lost += loss
        imported += max(demand + energy, 0.0) - max(demand, 0.0)

    # utility = −price × energy − imbalance premium − wear − participation − import fees
    price = paths.price[path, step]
    imbalance = total - paths.open_kwh[path, step]
    imbalance_price = paths.short[path, step] if imbalance > 0 else paths.long[path, step]
    imbalance_eur = (imbalance_price - price) * imbalance
    utility = -price * total - imbalance_eur - activation_eur - paths.import_fee[path, step] * imported
    # The weights need not explain what the policy counts by itself: imbalance, fees, and the cost of activation.
    counted_eur = slopes.cost_weight * (activation_eur + paths.loss_price[path, step] * lost)
    target = -price * total - activation_eur + counted_eur
    return utility, charged, discharged, state_of_charge, target


@subroutine
def _copy_fills(source: Floats, fill: Floats, scratch: Floats) -> None:
    """Copy [battery, segment] fills from `source` to `fill`, and set each LEVEL to their sum."""
    for b in range(len(fill)):
        scratch[LEVEL, b] = 0.0
        for k in range(fill.shape[1]):
            fill[b, k] = source[b, k]
            scratch[LEVEL, b] += source[b, k]


@bare_kernel
def simulate(
    pool: BatteryPool,
    paths: SamplePaths,
    slopes: QSlopes,
    first_step: int,
    path: Ints,
    start_kwh: Floats,
    perturbation: Floats,
    fill: Floats,
    scratch: Floats,
    utility_eur: Floats,
    trials: Floats,
    energy_kwh: Floats,
    fills_kwh: Floats,
) -> None:
    """Run each trial on its `path`, from the fills `start_kwh` at `first_step`, to the end.

    In that first step the trial's `perturbation` is added to the slopes. `fill` and `scratch` are scratch space.
    Writes `utility_eur` [trial] and `trials` [trial, TRIAL_COLUMNS]. Unless they are empty, it also writes `energy_kwh`
    [trial, step, battery], and `fills_kwh` [step, trial, battery, segment] as each step begins.
    """
    for trial in range(len(path)):
        _copy_fills(start_kwh[trial], fill, scratch)
        stored_at_start = 0.0
        for b in range(len(fill)):
            stored_at_start += scratch[LEVEL, b]
        first_utility = 0.0
        later_utility = 0.0
        for step in range(first_step, paths.price.shape[1]):
            if len(fills_kwh):
                _copy_fills(fill, fills_kwh[step, trial], scratch)
            step_perturbation = perturbation[trial] if step == first_step else 0.0
            utility, charged, discharged, state_of_charge, target = _simulate_step(
                pool, paths, slopes, path[trial], step, step_perturbation, fill, scratch
            )
            if step == first_step:
                first_utility = utility
                trials[trial, CHARGED] = charged
                trials[trial, DISCHARGED] = discharged
                trials[trial, STATE_OF_CHARGE] = state_of_charge
                trials[trial, TARGET] = target
            else:
                later_utility += utility
            if len(energy_kwh):
                for b in range(len(fill)):
                    energy_kwh[trial, step, b] = scratch[CHOSEN, b]

        # The change in stored energy counts at the end value.
        later_utility -= paths.end_value * stored_at_start
        for b in range(len(fill)):
            later_utility += paths.end_value * scratch[LEVEL, b]
        utility_eur[trial] = first_utility + later_utility
        trials[trial, TARGET] += later_utility
