"""A strategy from a function that says what the devices shall do. The bid and the delivery follow from that."""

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
from optimization.market.orders import quantity_bid
from optimization.market.terms import Terms
from optimization.own_rules import own_energy
from optimization.stores import Stores
from optimization.strategies.interface import Decision, Options, Plan, Situation, Strategy

_COLUMNS = ("kind", "capacity_kwh", "min_kwh", "charge_kw", "discharge_kw", "charge_efficiency", "discharge_efficiency")
_SCHEDULED = "scheduled"


@dataclass(frozen=True)
class BidDay:
    """A delivery day, as it is known at gate closure."""

    starts: pd.DatetimeIndex
    step_hours: float
    devices: pd.DataFrame
    """Those that are always there, by id: `home_id`, `kind`, their ratings, and `level_kwh` as the day begins."""
    _outlook: Any

    def forecast(self, series: str) -> pd.DataFrame:
        """The default model's quantiles of a series of `forecasts`: a row a step, and a column a level such as 0.5."""
        return self._outlook.quantiles(series).reindex(self.starts)


Schedule = Callable[[BidDay], pd.DataFrame]


def scheduled(schedule: Schedule) -> Strategy:
    """`schedule` gives `energy_kwh` with a row a step and a column a device. The other devices do as under `idle`."""
    return Strategy(partial(_bid, schedule), _policy)


def _bid(schedule: Schedule, situation: Situation) -> Decision:
    from optimization.strategies.baselines import expected_use  # It brings in the solvers' libraries.

    fleet, terms, day = situation.fleet, situation.terms, _bid_day(situation)
    wanted = _checked(schedule(day), day).reindex(columns=fleet.devices.ids).to_numpy(float).T
    is_scheduled = ~np.isnan(wanted[:, 0])
    plan, net = expected_use(situation, self_consumption=False)
    for stores in build_stores(fleet, terms, situation.start, situation.outlook.scenarios("median"))[:2]:
        energy, level = _within_reach(stores, np.nan_to_num(wanted[stores.device]))
        own = is_scheduled[stores.device]
        plan.energy_kwh[stores.device[own]], plan.level_kwh[stores.device[own]] = energy[own], level[own]
    bid = quantity_bid(terms, fleet, net.sum(0) + plan.energy_kwh.sum(0), situation.gate.position_kwh)
    return Decision(bid, replace(plan, arrays={_SCHEDULED: is_scheduled}))


def _bid_day(situation: Situation) -> BidDay:
    fleet, residents = situation.fleet, situation.fleet.residents
    columns = {"home_id": fleet.homes.ids[residents.home]} | {name: getattr(residents, name) for name in _COLUMNS}
    devices = pd.DataFrame(columns, pd.Index(residents.ids, name="device_id"))
    level = situation.start.residents.level_kwh
    return BidDay(
        situation.terms.starts, situation.terms.step_hours, devices.assign(level_kwh=level), situation.outlook
    )


def _checked(energy: object, day: BidDay) -> pd.DataFrame:
    if not isinstance(energy, pd.DataFrame):
        fault = f"a {type(energy).__name__}"
    elif unknown := [name for name in energy.columns if name not in day.devices.index]:
        fault = f'a column "{unknown[0]}", which is none of `devices`'
    elif energy.index.has_duplicates or energy.columns.has_duplicates:
        fault = "a step or a device twice"
    elif not day.starts.isin(energy.index).all():
        fault = "no row for some of `starts`"
    elif not np.isfinite(energy.loc[day.starts].apply(pd.to_numeric, errors="coerce").to_numpy(float)).all():
        fault = "a value that is no finite number"
    else:
        return energy.loc[day.starts]
    raise SchedulingError(
        f"Your strategy returned {fault}, for the day from {day.starts[0]}. Return a frame of energy in kWh, with the "
        "day's `starts` as its index and a column for each device that it steers."
    )


def _within_reach(stores: Stores, wanted_kwh: Floats) -> tuple[Floats, Floats]:
    """The energy and the level, [store, step], of stores that do what they can of it."""
    energy, levels = np.zeros((2, *wanted_kwh.shape))
    level = stores.start_kwh
    for step, wanted in enumerate(wanted_kwh.T):
        now = cut(stores, step).at(level)
        energy[:, step] = np.clip(wanted, *now.reach())
        levels[:, step] = level = np.maximum(now.idle_level_kwh() + now.stored(energy[:, step]), 0)
    return energy, levels


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    def respond(moment: Observation) -> Response:
        own = own_energy(moment.stores, moment.net_load_kwh, self_consumption=False)
        energy = (
            np.where(plan.arrays[_SCHEDULED][stores.device], plan.energy_kwh[stores.device, moment.step], by_rule)
            for stores, by_rule in zip(moment.stores, own, strict=True)
        )
        return rules.follow(moment, ByRole(*energy))

    return respond
