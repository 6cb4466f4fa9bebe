"""A scheduling case: one problem in a JSON file, with no workspace."""

import json
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from optimization.arrays import Floats, take
from optimization.devices import ByRole, Devices
from optimization.errors import InfeasibleError, SchedulingError
from optimization.problem import MarketScenarios, Problem
from optimization.stores import Stores

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Efficiency = Annotated[float, Field(gt=0, le=1)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class _Store(_Record):
    device_id: str
    capacity_kwh: Positive
    initial_kwh: NotNegative

    @model_validator(mode="after")
    def _starts_within_its_limits(self) -> Self:
        if not getattr(self, "min_kwh", 0) <= self.initial_kwh <= self.capacity_kwh:
            raise ValueError(f"{self.device_id} must start between its lowest level and capacity_kwh")
        return self


class _Battery(_Store):
    min_kwh: NotNegative = 0
    charge_kw: NotNegative
    discharge_kw: NotNegative
    charge_efficiency: Efficiency
    discharge_efficiency: Efficiency
    price_eur: NotNegative
    cycles_at_full_depth: Positive
    aging_exponent: Annotated[float, Field(ge=1)]


class _Heater(_Store):
    power_kw: NotNegative
    loss_per_hour: Annotated[float, Field(ge=0, lt=1)]
    draw_kwh: list[NotNegative]


class _Scenario(_Record):
    probability: Positive
    net_load_kwh: list[float] = Field(min_length=1)
    price_eur_per_mwh: list[float]
    short_price_eur_per_mwh: list[float]
    long_price_eur_per_mwh: list[float]


class _Case(_Record):
    step_minutes: Annotated[int, Field(gt=0, le=60)]
    scenarios: list[_Scenario] = Field(min_length=1)
    batteries: list[_Battery] = []
    water_heaters: list[_Heater] = []

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        steps = len(self.scenarios[0].net_load_kwh)
        for kind in ("scenarios", "water_heaters"):
            for number, record in enumerate(getattr(self, kind)):
                for name, value in record:
                    if isinstance(value, list) and len(value) != steps:
                        raise ValueError(f"{kind}.{number}.{name} has {len(value)} steps, but the case has {steps}")
        total = sum(scenario.probability for scenario in self.scenarios)
        if abs(total - 1) > 1e-6:
            raise ValueError(f"the probabilities of the scenarios add up to {total:g}, not to 1")
        ids = sorted(device.device_id for device in (*self.batteries, *self.water_heaters))
        if twice := [name for name, following in zip(ids, ids[1:], strict=False) if name == following]:  # noqa: RUF007
            raise ValueError(f"the device_id {twice[0]!r} is used twice")
        return self


def read_case(path: Path) -> Problem:
    """Raises `SchedulingError`, naming the place in the file, if it is no valid case or has no feasible plan."""
    try:
        case = _Case.model_validate(json.loads(path.read_bytes()))
    except OSError as error:
        raise SchedulingError(f"{path}: {error.strerror}. Give the path of a case file.") from None
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the case"
        cause = fault["msg"].removeprefix("Value error, ")
        raise SchedulingError(f"{path}, {place}: {cause}. Correct it; docs/cases.md has the format.") from None
    except ValueError as error:
        raise SchedulingError(f"{path} is not JSON: {error}. docs/cases.md has the format.") from None
    problem = _problem(case)
    _check_prices(path, problem.market)
    _check_tanks(path, problem)
    return problem


def _column(records: list[_Battery] | list[_Heater] | list[_Scenario], name: str) -> Floats:
    return np.array([getattr(record, name) for record in records], float)


def _problem(case: _Case) -> Problem:
    cells, heaters, net = case.batteries, case.water_heaters, _column(case.scenarios, "net_load_kwh")
    steps = net.shape[1]
    price, short, long = (_column(case.scenarios, f"{k}price_eur_per_mwh") / 1000 for k in ("", "short_", "long_"))
    market = MarketScenarios(
        _column(case.scenarios, "probability"),
        net,
        price,
        short,
        long,
        product=np.arange(steps),
        price_class=np.zeros(net.shape, int),
        least_kwh=np.full(steps, -np.inf),
        most_kwh=np.full(steps, np.inf),
    )
    same_name = _Battery.model_fields.keys() - {"device_id", "price_eur", "cycles_at_full_depth"}
    batteries = Devices.of(
        [cell.device_id for cell in cells],
        full_cycle_eur=_column(cells, "price_eur") / _column(cells, "cycles_at_full_depth"),
        **{name: _column(cells, name) for name in same_name},
    )
    tanks = Devices.of(
        [heater.device_id for heater in heaters],
        draw="hot_water_kwh",
        charge_kw=_column(heaters, "power_kw"),
        **{name: _column(heaters, name) for name in ("capacity_kwh", "initial_kwh", "loss_per_hour")},
    )
    hours, draw = case.step_minutes / 60, _column(heaters, "draw_kwh").reshape(-1, 1, steps)
    cycling = Stores.of(batteries, hours)
    stores = ByRole(cycling, Stores.of(tanks, hours, draw_kwh=draw), take(cycling, slice(0)))
    return Problem(hours, market, stores, repeats=True)


def _check_prices(path: Path, market: MarketScenarios) -> None:
    wrong = np.argwhere((market.long > market.price + 1e-12) | (market.price > market.short + 1e-12))
    if len(wrong):
        raise SchedulingError(
            f"{path}, scenario {wrong[0, 0]}, step {wrong[0, 1]}: the prices reward imbalance. "
            "Keep the long price at or below the day-ahead price, and the short price at or above it."
        )


def _check_tanks(path: Path, problem: Problem) -> None:
    task = problem.stores.thermal
    _, level, unserved = task.charge_to(task.devices.capacity_kwh, problem.shape[1])
    lacking = unserved[:, 0]
    lacking[:, -1] += np.maximum(task.start_kwh - level[:, 0, -1], 0)
    for tank, step in np.argwhere(lacking > 1e-7)[:1]:
        raise InfeasibleError(
            f"{path}: {task.devices.ids[tank]} lacks {lacking[tank, step]:.3g} kWh in step {step} to serve its draws "
            f"and end where it began, even when it heats at its limit of {task.devices.charge_kw[tank]:g} kW. "
            "Raise power_kw or capacity_kwh, or lower draw_kwh."
        )
