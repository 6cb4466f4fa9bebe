"""Estimates what a battery did under its own rule, from the grid meter that it hides the home's load from.

The rule takes the home's surplus and covers its demand, so the meter shows one of three states in each step:

    export    the battery is full, and the meter reads the home's own flow
    import    it is empty, and the meter reads the home's own flow
    zero      it balances the home, whose flow is hidden

The hidden flow is first modelled as `load × typical_load − yield × sun`. Both factors are fitted to the meter's energy
balance and to the steps in which it reads the home's flow. The model is then corrected so that the battery's level is
full at each export and empty at each import. Arrays are [step, home] unless they say otherwise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from storage.known.grid import Floats

BALANCED_KW = 0.03
"""A meter that reads less is taken to be held at zero. Inverters regulate to about this, and few homes use less."""

# A household's load by hour of the local clock, relative to its mean: low at night, with a peak in the evening.
_TYPICAL_LOAD = np.interp(np.arange(24), [0, 2, 5, 8, 15, 19, 21, 23], [0.65, 0.45, 0.45, 1.05, 1.05, 1.75, 1.5, 0.95])
_FIT_ROUNDS = 3
_CORRECTION_ROUNDS = 4


@dataclass(frozen=True)
class PooledBatteries:
    """The batteries of each home as one. Every field is [home]."""

    usable_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats

    def level_change_kwh(self, energy_kwh: Floats) -> Floats:
        return np.where(energy_kwh > 0, energy_kwh * self.charge_efficiency, energy_kwh / self.discharge_efficiency)

    def energy_kwh(self, change_kwh: Floats) -> Floats:
        return np.where(change_kwh > 0, change_kwh / self.charge_efficiency, change_kwh * self.discharge_efficiency)


def is_balanced(import_kwh: Floats, export_kwh: Floats, step_hours: float) -> NDArray:
    """Return where the meter was held at zero. A gap is not."""
    return np.asarray(np.abs(import_kwh - export_kwh) < BALANCED_KW * step_hours)


def own_rule_energy_kwh(
    meter_kwh: Floats, sun: Floats, clock_hour: NDArray, batteries: PooledBatteries, step_hours: float, first_step: int
) -> Floats:
    """Return the batteries' estimated energy from `first_step` on. The steps before it only serve the fit.

    Args:
        meter_kwh: import less export, and NaN where it is unknown or the battery was not under its own rule.
        sun: [step], anything that PV is in proportion to, such as the irradiance.
        clock_hour: [step], the hour on the local clock.
    """
    threshold_kwh = BALANCED_KW * step_hours
    direction = np.sign(np.where(np.abs(meter_kwh) >= threshold_kwh, meter_kwh, 0.0))
    balanced = np.abs(meter_kwh) < threshold_kwh
    load_kwh, pv_kwh = _fit_home(meter_kwh, direction, balanced, _TYPICAL_LOAD[clock_hour], sun, batteries)

    steps = slice(first_step, None)
    direction = direction[steps]
    balanced = balanced[steps]
    modelled = batteries.level_change_kwh(pv_kwh[steps] - load_kwh[steps])
    most_rise = batteries.level_change_kwh(batteries.charge_kw * step_hours)
    most_fall = batteries.level_change_kwh(-batteries.discharge_kw * step_hours)

    # If the battery balances the home again before the sun is up, an import was a load beyond its power.
    overloaded = (direction > 0) & _balances_next_in_the_dark(direction, balanced, sun[steps])
    # It fills up or runs empty within the first step of an export or an import, on average halfway through.
    arrives = (direction != 0) & (direction != _previous(direction))
    share = np.where(balanced, 1.0, np.where(arrives, 0.5, 0.0))
    share[np.isnan(meter_kwh[steps])] = 1.0
    lowest = np.where(direction < 0, 0.0, most_fall) * (share > 0)
    highest = np.where(direction > 0, 0.0, most_rise) * (share > 0)
    lowest = np.where(overloaded, most_fall, lowest)
    highest = np.where(overloaded, most_fall, highest)

    known_level = np.where(direction < 0, batteries.usable_kwh, np.where((direction > 0) & ~overloaded, 0.0, np.nan))
    doubt = share * (load_kwh[steps] + pv_kwh[steps] + threshold_kwh)
    change = _through_known_levels(share * modelled, doubt, lowest, highest, known_level)
    return batteries.energy_kwh(_within_capacity(change, known_level, batteries.usable_kwh))


def _previous(values: NDArray) -> NDArray:
    """Return each step's previous value. The first step has its own."""
    return np.concatenate([values[:1], values[:-1]])


def _fit_home(
    meter_kwh: Floats, direction: Floats, balanced: NDArray, shape: Floats, sun: Floats, batteries: PooledBatteries
) -> tuple[Floats, Floats]:
    """Return the modelled load and PV, `load × shape` and `yield × sun`, with the two factors that solve

        Σ (meter − losses) = Σ (load × shape − yield × sun)                over all steps with a reading
        Σ direction × meter = Σ direction × (load × shape − yield × sun)   over those in which the battery rests

    Sums are used because the sun is only a forecast, whose errors would bias a least-squares fit towards zero.
    """
    has_reading = ~np.isnan(meter_kwh)
    meter_kwh = np.nan_to_num(meter_kwh)
    resting = np.where(direction == _previous(direction), direction, 0.0)
    total_shape = np.maximum(shape @ has_reading, 1e-9)
    sun_per_shape = sun @ has_reading / total_shape
    resting_shape = shape @ resting
    slope = resting_shape * sun_per_shape - sun @ resting
    round_trip = batteries.charge_efficiency * batteries.discharge_efficiency

    losses_kwh = np.zeros(meter_kwh.shape[1])
    for _ in range(_FIT_ROUNDS):
        net_per_shape = (meter_kwh.sum(axis=0) - losses_kwh) / total_shape
        unexplained_kwh = (resting * meter_kwh).sum(axis=0) - resting_shape * net_per_shape
        pv_yield = np.divide(unexplained_kwh, slope, out=np.zeros_like(slope), where=slope > 0).clip(min=0)
        load_kwh = np.outer(shape, (net_per_shape + pv_yield * sun_per_shape).clip(min=0))
        pv_kwh = np.outer(sun, pv_yield)
        discharged_kwh = (balanced * (load_kwh - pv_kwh).clip(min=0)).sum(axis=0)
        losses_kwh = discharged_kwh * (1 / round_trip - 1)
    return load_kwh, pv_kwh


def _balances_next_in_the_dark(direction: Floats, balanced: NDArray, sun: Floats) -> NDArray:
    """Return where the next step that is no import is a balanced one, with no sun until then."""
    found = np.zeros(direction.shape, bool)
    for step in range(len(direction) - 2, -1, -1):
        if sun[step + 1] <= 0:
            found[step] = balanced[step + 1] | ((direction[step + 1] > 0) & found[step + 1])
    return found


def _through_known_levels(change: Floats, doubt: Floats, lowest: Floats, highest: Floats, level: Floats) -> Floats:
    """Correct the level's changes so that they lead from each known level, at a step's end, to the next.

    The error of each such stretch is shared among its steps in proportion to `doubt`, as far as their bounds allow.
    """
    step_count, home_count = change.shape
    is_known = ~np.isnan(level)
    # Each stretch ends with a step whose level is known. All homes' stretches are numbered in one sequence.
    stretch = np.cumsum(is_known, axis=0) - is_known + (step_count + 1) * np.arange(home_count)
    stretch_count = (step_count + 1) * home_count
    end_level = np.full(stretch_count, np.nan)
    end_level[stretch[is_known]] = level[is_known]
    required = end_level - np.roll(end_level, 1)  # NaN before a home's first known level, and after its last.

    def by_stretch(values: Floats) -> Floats:
        return np.bincount(stretch.ravel(), values.ravel(), stretch_count).astype(float)

    change = change.clip(lowest, highest)
    for _ in range(_CORRECTION_ROUNDS):
        error = np.nan_to_num(required - by_stretch(change))[stretch]
        weight = doubt * np.where(error > 0, change < highest, change > lowest)
        change = (change + error * weight / np.maximum(by_stretch(weight), 1e-12)[stretch]).clip(lowest, highest)
    return change


def _within_capacity(change: Floats, known_level: Floats, usable_kwh: Floats) -> Floats:
    """Return the changes that remain when the level, which starts half full, cannot leave its range."""
    level = usable_kwh / 2
    possible = np.zeros_like(change)
    for step in range(len(change)):
        reached = (level + change[step]).clip(0, usable_kwh)
        possible[step] = reached - level
        level = np.where(np.isnan(known_level[step]), reached, known_level[step])
    return possible
