"""Turn a user's function that schedules the devices into a strategy. The bid and the delivery follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optimization.arrays import Floats, cut
from optimization.conditions import build_stores
from optimization.delivery import rules
from optimization.delivery.step import Observation, Policy, Response
from optimization.devices import ByRole
from optimization.errors import SchedulingError
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.own_rules import own_energy
from optimization.stores import Stores
from optimization.strategies.interface import Decision, Plan, Situation, Strategy

_RATINGS = ("kind", "capacity_kwh", "min_kwh", "charge_kw", "discharge_kw", "charge_efficiency", "discharge_efficiency")
_SCHEDULED = "scheduled"
"""The key in `Plan.arrays` of a flag for each device: whether the user's function schedules it."""


@dataclass(frozen=True)
class BidDay:
    """A delivery day, as it is known at gate closure."""

    starts: pd.DatetimeIndex
    step_hours: float
    devices: pd.DataFrame
    """The devices that are always connected, by id: `home_id`, `kind`, their ratings, and the starting `level_kwh`."""
    _outlook: Any

    def forecast(self, series: str) -> pd.DataFrame:
        """Return the default model's forecast of a series: a row per step, and a column per quantile such as 0.5."""
        return self._outlook.quantiles(series).reindex(self.starts)


ScheduleFunction = Callable[[BidDay], pd.DataFrame]


def scheduled(schedule: ScheduleFunction) -> Strategy:
    """Return the strategy that follows `schedule`, which gives kWh with a row per step and a column per device.

    Devices without a column behave as under `idle`.
    """
    return Strategy(partial(_bid, schedule), _policy)


def _bid(schedule: ScheduleFunction, situation: Situation) -> Decision:
    from optimization.strategies.baselines import uncontrolled_plan  # It imports the solvers, which is slow.

    fleet = situation.fleet
    day = _bid_day(situation)
    wanted_kwh = _validated(schedule(day), day).reindex(columns=fleet.devices.ids).to_numpy(float).T
    is_scheduled = ~np.isnan(wanted_kwh[:, 0])

    plan, net_load = uncontrolled_plan(situation, self_consumption=False)
    by_role = build_stores(fleet, situation.terms, situation.start, situation.outlook.scenarios("median"))
    for stores in (by_role.cycling, by_role.thermal):
        energy, level = _follow_within_limits(stores, np.nan_to_num(wanted_kwh[stores.device]))
        rows = is_scheduled[stores.device]
        plan.energy_kwh[stores.device[rows]] = energy[rows]
        plan.level_kwh[stores.device[rows]] = level[rows]
    bid = situation.gate.quantity_bid(situation.terms, fleet, net_load.sum(0) + plan.energy_kwh.sum(0))
    return Decision(bid, replace(plan, arrays={_SCHEDULED: is_scheduled}))


def _bid_day(situation: Situation) -> BidDay:
    residents = situation.fleet.residents
    columns = {
        "home_id": situation.fleet.homes.ids[residents.home],
        **{name: getattr(residents, name) for name in _RATINGS},
        "level_kwh": situation.start.residents.level_kwh,
    }
    devices = pd.DataFrame(columns, pd.Index(residents.ids, name="device_id"))
    return BidDay(situation.terms.starts, situation.terms.step_hours, devices, situation.outlook)


def _validated(energy: object, day: BidDay) -> pd.DataFrame:
    """Return the day's rows of what the user's function returned, or raise an error that says what is wrong."""
    if not isinstance(energy, pd.DataFrame):
        problem = f"a {type(energy).__name__}"
    elif unknown := [name for name in energy.columns if name not in day.devices.index]:
        problem = f'a column "{unknown[0]}", which is none of `devices`'
    elif energy.index.has_duplicates or energy.columns.has_duplicates:
        problem = "a step or a device twice"
    elif not day.starts.isin(energy.index).all():
        problem = "no row for some of `starts`"
    elif not np.isfinite(energy.loc[day.starts].apply(pd.to_numeric, errors="coerce").to_numpy(float)).all():
        problem = "a value that is no finite number"
    else:
        return energy.loc[day.starts]
    raise SchedulingError(
        f"Your strategy returned {problem}, for the day from {day.starts[0]}. Return a frame of energy in kWh, with "
        "the day's `starts` as its index and a column for each device that it steers."
    )


def _follow_within_limits(stores: Stores, wanted_kwh: Floats) -> tuple[Floats, Floats]:
    """Return the [store, step] energy and level of stores that follow a schedule as far as their limits allow."""
    energy, levels = np.zeros((2, *wanted_kwh.shape))
    level = stores.start_kwh
    for step in range(wanted_kwh.shape[1]):
        current = cut(stores, step).at(level)
        least, most = current.reach()
        energy[:, step] = np.clip(wanted_kwh[:, step], least, most)
        level = np.maximum(current.level_after(energy[:, step]), 0)
        levels[:, step] = level
    return energy, levels


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    def respond(observation: Observation) -> Response:
        by_own_rule = own_energy(observation.stores, observation.net_load_kwh, self_consumption=False)
        energy = (
            np.where(plan.arrays[_SCHEDULED][stores.device], plan.energy_kwh[stores.device, observation.step], own)
            for stores, own in zip(observation.stores, by_own_rule, strict=True)
        )
        return rules.follow(observation, ByRole(*energy))

    return respond
