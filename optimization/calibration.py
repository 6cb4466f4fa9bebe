"""Fits a battery's capacity, efficiencies and running loss to its recorded energy and levels.

Between two recorded levels, the level model of `levels` is linear in three coefficients:

    change of level = rise × energy charged − fall × energy discharged − drain × hours running

They are fitted by least squares, on pairs of levels six hours apart. Three coefficients cannot fix four properties:
a battery reports its level as a share of its capacity, and a smaller one with lower charging losses looks the same.
So the capacity stays as it is while that gives two similar efficiencies. Otherwise the efficiencies are taken to be
equal, and the capacity is scaled. Either choice predicts the same levels and the same energy at the meter.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import lsq_linear, nnls

from optimization.arrays import Floats

HORIZON_HOURS = 6.0
LONGEST_HORIZON_HOURS = 25.0
"""Where levels are sparse, a pair may be this far apart."""
METER_NOISE_KW = 0.005
"""A battery whose mean power in a step is lower is at rest."""

LEAST_HOURS = 24
LEAST_CYCLES = 1
"""The record must charge and discharge this many times the capacity."""
LEVEL_RESOLUTION = 0.003
"""No level is taken to be more exact than this share of the capacity, which is the error of whole percents."""
LARGEST_RELATIVE_ERROR = 0.03
"""The standard error, as a share, up to which `rise` and `fall` count as identified."""
LARGEST_LOSS_ERROR_KW = 0.015
"""The same for the running loss. It is half of a typical one."""
GLITCH_SHARE = 0.1
GLITCH_WINDOW = 9
"""A level is a glitch if it is further than that share of the capacity from what this many neighbours imply."""

SAME_SCALE = 0.03
"""A capacity that would change by less than this share is kept."""
PLAUSIBLE_SCALE = (0.4, 2.5)
LOWEST_ROUND_TRIP = 0.4
FULL_DAYS = 3
"""A battery is full at a level that it reaches on this many days, rests at, and never passes."""


@dataclass(frozen=True)
class BatteryProperties:
    """Named as the columns of batteries.csv."""

    capacity_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    running_loss_kw: float

    @property
    def coefficients(self) -> Floats:
        """The level model's `rise`, `fall` and `drain`."""
        return np.array([self.charge_efficiency, 1 / self.discharge_efficiency, self.running_loss_kw])


@dataclass(frozen=True)
class BatteryRecord:
    energy_kwh: Floats
    """[step], on the grid side, and NaN where it is missing."""
    step_hours: float
    level_kwh: Floats
    level_hours: Floats
    """When each level was measured, since the first step's start, in rising order. None is past the last step."""


@dataclass(frozen=True)
class Calibration:
    fitted: BatteryProperties | None
    """None if the record cannot identify the properties. `remark` then says why."""
    remark: str = ""
    hours: float = 0.0
    """How much of the record could be used."""
    level_scale: float = 1.0
    """The fitted capacity's kWh for each recorded one."""
    stated_error_kwh: float = np.nan
    """The mean absolute error of the level six hours ahead, with the portfolio's properties."""
    fitted_error_kwh: float = np.nan
    """The same with the fitted ones, in recorded kWh too."""


@dataclass(frozen=True)
class _Pairs:
    """Pairs of levels with no energy missing between them."""

    inputs: Floats
    """[pair, 3]: the energy charged, less the energy discharged, and less the hours running."""
    change_kwh: Floats
    span_hours: Floats
    covered: Floats
    """The hours, the energy charged and the energy discharged of the steps that any pair covers."""

    @property
    def overlap(self) -> float:
        """How many pairs cover a moment, on average."""
        return max(float(self.span_hours.sum() / self.covered[0]), 1.0)

    def errors_kwh(self, coefficients: Floats) -> Floats:
        return self.inputs @ coefficients - self.change_kwh


def calibrate(record: BatteryRecord, stated: BatteryProperties, *, keep_capacity: bool = False) -> Calibration:
    """Fit the properties of a battery whose levels were recorded against the `stated` capacity."""
    all_pairs = _pairs(record)
    hours, charged_kwh, discharged_kwh = all_pairs.covered
    if hours < LEAST_HOURS:
        remark = f"It has {hours:.0f} hours with both energy and levels, and needs {LEAST_HOURS}."
        return Calibration(None, remark, hours)
    for verb, kwh in (("charged", charged_kwh), ("discharged", discharged_kwh)):
        if kwh < LEAST_CYCLES * stated.capacity_kwh:
            return Calibration(None, f"It {verb} only {kwh:.1f} kWh, which is less than its capacity.", hours)
    if all_pairs.inputs[:, :2].sum(axis=1) @ all_pairs.change_kwh <= 0:
        remark = "Its level does not rise with its energy. Check that the level is live, and that charging is positive."
        return Calibration(None, remark, hours)

    resolution_kwh = LEVEL_RESOLUTION * stated.capacity_kwh
    record = _without_glitches(record, _fit(all_pairs), stated.capacity_kwh)
    pairs = _pairs(record)
    too_loose = Calibration(None, "Its levels follow its energy too loosely for so short a record.", hours)
    if pairs.covered[0] < LEAST_HOURS:
        return too_loose
    remarks = []
    fixed_loss_kw = None
    coefficients = _fit(pairs)
    errors = _standard_errors(pairs, coefficients, resolution_kwh, free=3)
    if errors[2] > LARGEST_LOSS_ERROR_KW or (errors[:2] > LARGEST_RELATIVE_ERROR * coefficients[:2]).any():
        remarks.append("The record cannot tell its running loss from its efficiencies, so the running loss is kept.")
        fixed_loss_kw = stated.running_loss_kw
        coefficients = _fit(pairs, fixed_loss_kw)
        errors = _standard_errors(pairs, coefficients, resolution_kwh, free=2)
    rise, fall, _ = coefficients
    if (errors[:2] >= LARGEST_RELATIVE_ERROR * coefficients[:2]).any():
        return too_loose
    scale = 1 / sqrt(rise * fall)
    if not PLAUSIBLE_SCALE[0] <= scale <= PLAUSIBLE_SCALE[1] or rise / fall < LOWEST_ROUND_TRIP:
        remark = (
            f"The fit gives {scale * stated.capacity_kwh:.3g} kWh and a round trip of {rise / fall:.2f}. Check the "
            "units of its records, and its capacity_kwh."
        )
        return Calibration(None, remark, hours)

    capacity_kwh = stated.capacity_kwh
    if keep_capacity:
        scale = 1.0
        coefficients = _fit(pairs, fixed_loss_kw, within_bounds=True)
    elif abs(scale - 1) <= SAME_SCALE:
        scale = 1.0
        coefficients = _fit(pairs, fixed_loss_kw, within_bounds=True)
        capacity_kwh, remark = _capacity_from_levels(record, stated.capacity_kwh)
        remarks.append(remark)
    else:
        capacity_kwh *= scale
        remarks.append("Its level is read as a share of its capacity, and its efficiencies as equal.")
    rise, fall, drain = coefficients
    fitted = BatteryProperties(capacity_kwh, min(rise * scale, 1.0), min(1 / (fall * scale), 1.0), drain * scale)
    if fixed_loss_kw is not None:
        fitted = replace(fitted, running_loss_kw=fixed_loss_kw)
    if max(fitted.charge_efficiency, fitted.discharge_efficiency) > 0.999:
        remarks.append("An efficiency is at its bound of 1. Check that its energy is metered on the grid side.")
    return Calibration(
        fitted=fitted,
        remark=" ".join(filter(None, remarks)),
        hours=hours,
        level_scale=scale,
        stated_error_kwh=float(np.abs(all_pairs.errors_kwh(stated.coefficients)).mean()),
        fitted_error_kwh=float(np.abs(all_pairs.errors_kwh(fitted.coefficients / scale)).mean()),
    )


def _by_step(record: BatteryRecord) -> Floats:
    """Return [4, step]: the three inputs of `_Pairs`, and 1 where the energy is missing."""
    energy_kwh = np.nan_to_num(record.energy_kwh)
    running_hours = record.step_hours * (np.abs(energy_kwh) > METER_NOISE_KW * record.step_hours)
    return np.array([np.maximum(energy_kwh, 0), np.minimum(energy_kwh, 0), -running_hours, np.isnan(record.energy_kwh)])


def _sums(record: BatteryRecord) -> Floats:
    """Return [level, 4]: the values of `_by_step`, summed up to each level. Within a step the power is constant."""
    edges_hours = record.step_hours * np.arange(len(record.energy_kwh) + 1)
    sums = [np.interp(record.level_hours, edges_hours, np.r_[0, np.cumsum(values)]) for values in _by_step(record)]
    return np.column_stack(sums)


def _pairs(record: BatteryRecord) -> _Pairs:
    """Pair each level with the first that is a horizon later."""
    step_hours = record.step_hours
    hours = record.level_hours
    level_kwh = record.level_kwh
    by_step = _by_step(record)
    edge_count = len(record.energy_kwh) + 1
    sums = _sums(record)
    last = np.searchsorted(hours, hours + HORIZON_HOURS - step_hours / 2)
    first = np.flatnonzero(last < len(hours))
    last = last[first]
    is_usable = (sums[last, 3] - sums[first, 3] < 1e-6) & (hours[last] - hours[first] <= LONGEST_HORIZON_HOURS)
    first = first[is_usable]
    last = last[is_usable]

    nearest_edge = np.round(hours / step_hours).astype(int)
    opened = np.bincount(nearest_edge[first], minlength=edge_count)
    closed = np.bincount(nearest_edge[last], minlength=edge_count)
    is_covered = np.cumsum(opened - closed)[:-1] > 0
    return _Pairs(
        inputs=sums[last, :3] - sums[first, :3],
        change_kwh=level_kwh[last] - level_kwh[first],
        span_hours=hours[last] - hours[first],
        covered=np.array([step_hours * is_covered.sum(), by_step[0] @ is_covered, -by_step[1] @ is_covered]),
    )


def _without_glitches(record: BatteryRecord, coefficients: Floats, capacity_kwh: float) -> BatteryRecord:
    """Leave out the levels that jump away and come back. A jump that lasts is energy lost or found, and stays in."""
    unexplained_kwh = record.level_kwh - _sums(record)[:, :3] @ coefficients
    usual_kwh = median_filter(unexplained_kwh, GLITCH_WINDOW, mode="mirror")
    is_sound = np.abs(unexplained_kwh - usual_kwh) <= GLITCH_SHARE * capacity_kwh
    return replace(record, level_kwh=record.level_kwh[is_sound], level_hours=record.level_hours[is_sound])


def _fit(pairs: _Pairs, fixed_loss_kw: float | None = None, *, within_bounds: bool = False) -> Floats:
    """Return the coefficients of a battery that gains no energy. `within_bounds` keeps each efficiency at most 1."""
    inputs = pairs.inputs
    change_kwh = pairs.change_kwh
    if fixed_loss_kw is not None:
        change_kwh = change_kwh - fixed_loss_kw * inputs[:, 2]
        inputs = inputs[:, :2]
    free = inputs.shape[1]
    if within_bounds:
        bounds = np.array([[0.1, 1, 0], [1, 10, np.inf]])[:, :free]
        fitted = lsq_linear(inputs, change_kwh, tuple(bounds), method="bvls").x
    else:
        # The unknowns are `rise`, `fall - rise` and `drain`, none of which may be negative.
        to_coefficients = np.array([[1.0, 0, 0], [1, 1, 0], [0, 0, 1]])[:free, :free]
        fitted = to_coefficients @ nnls(inputs @ to_coefficients, change_kwh)[0]
    return fitted if fixed_loss_kw is None else np.r_[fitted, fixed_loss_kw]


def _standard_errors(pairs: _Pairs, coefficients: Floats, resolution_kwh: float, free: int) -> Floats:
    """Return those of the first `free` coefficients. Pairs that overlap count as one."""
    inputs = pairs.inputs[:, :free]
    variance = max(float(np.mean(pairs.errors_kwh(coefficients) ** 2)), resolution_kwh**2)
    # The small ridge turns inputs that always move together into a huge error, and not into a singular matrix.
    information = inputs.T @ inputs + 1e-7 * np.eye(free)
    return np.sqrt(variance * pairs.overlap * np.abs(np.diag(np.linalg.inv(information))))


def _capacity_from_levels(record: BatteryRecord, stated_kwh: float) -> tuple[float, str]:
    """Return the capacity of a battery whose levels are true kWh, and a remark on it."""
    highest_kwh = float(record.level_kwh.max())
    if abs(highest_kwh / stated_kwh - 1) <= SAME_SCALE:
        return stated_kwh, ""
    is_at_top = record.level_kwh >= 0.99 * highest_kwh
    rests_at_top = is_at_top[1:] & is_at_top[:-1]
    days_at_top = len(np.unique(record.level_hours[1:][rests_at_top] // 24))
    # A schedule that repeats also ends at the same level every day, but then it gets there from the same level too.
    approaches_kwh = record.level_kwh[:-1][is_at_top[1:] & ~is_at_top[:-1]]
    is_cut_short = len(approaches_kwh) >= FULL_DAYS and np.ptp(approaches_kwh) > SAME_SCALE * stated_kwh
    if days_at_top >= FULL_DAYS and is_cut_short:
        return highest_kwh, "Its capacity is the level at which it stops, day after day."
    return stated_kwh, "It was not seen full, so its capacity is kept."
