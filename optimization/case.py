"""Read a scheduling case: one problem in a JSON file, with no workspace. docs/cases.md describes the format."""

import json
from collections.abc import Sequence
from itertools import pairwise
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


class _CaseRecord(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class _CaseStore(_CaseRecord):
    device_id: str
    capacity_kwh: Positive
    initial_kwh: NotNegative

    @model_validator(mode="after")
    def _starts_within_its_limits(self) -> Self:
        if not getattr(self, "min_kwh", 0) <= self.initial_kwh <= self.capacity_kwh:
            raise ValueError(f"{self.device_id} must start between its lowest level and capacity_kwh")
        return self


class _CaseBattery(_CaseStore):
    min_kwh: NotNegative = 0
    charge_kw: NotNegative
    discharge_kw: NotNegative
    charge_efficiency: Efficiency
    discharge_efficiency: Efficiency
    price_eur: NotNegative
    cycles_at_full_depth: Positive
    aging_exponent: Annotated[float, Field(ge=1)]


class _CaseHeater(_CaseStore):
    power_kw: NotNegative
    loss_per_hour: Annotated[float, Field(ge=0, lt=1)]
    draw_kwh: list[NotNegative]


class _CaseScenario(_CaseRecord):
    probability: Positive
    net_load_kwh: list[float] = Field(min_length=1)
    price_eur_per_mwh: list[float]
    short_price_eur_per_mwh: list[float]
    long_price_eur_per_mwh: list[float]


class _Case(_CaseRecord):
    step_minutes: Annotated[int, Field(gt=0, le=60)]
    scenarios: list[_CaseScenario] = Field(min_length=1)
    batteries: list[_CaseBattery] = []
    water_heaters: list[_CaseHeater] = []

    @model_validator(mode="after")
    def _series_have_one_length(self) -> Self:
        steps = len(self.scenarios[0].net_load_kwh)
        for kind in ("scenarios", "water_heaters"):
            for number, record in enumerate(getattr(self, kind)):
                for name, value in record:
                    if isinstance(value, list) and len(value) != steps:
                        raise ValueError(f"{kind}.{number}.{name} has {len(value)} steps, but the case has {steps}")
        return self

    @model_validator(mode="after")
    def _probabilities_add_up(self) -> Self:
        total = sum(scenario.probability for scenario in self.scenarios)
        if abs(total - 1) > 1e-6:
            raise ValueError(f"the probabilities of the scenarios add up to {total:g}, not to 1")
        return self

    @model_validator(mode="after")
    def _ids_are_unique(self) -> Self:
        ids = sorted(device.device_id for device in (*self.batteries, *self.water_heaters))
        for name, following in pairwise(ids):
            if name == following:
                raise ValueError(f"the device_id {name!r} is used twice")
        return self


def read_case(path: Path) -> Problem:
    """Read a case file as a problem whose horizon repeats.

    Raises `SchedulingError`, naming the place in the file, if it is not a valid case or has no feasible plan.
    """
    try:
        case = _Case.model_validate(json.loads(path.read_bytes()))
    except OSError as error:
        raise SchedulingError(f"{path}: {error.strerror}. Give the path of a case file.") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the case"
        cause = first["msg"].removeprefix("Value error, ")
        raise SchedulingError(f"{path}, {place}: {cause}. Correct it; docs/cases.md has the format.") from None
    except ValueError as error:
        raise SchedulingError(f"{path} is not JSON: {error}. docs/cases.md has the format.") from None
    hours = case.step_minutes / 60
    problem = Problem(hours, _build_market(case.scenarios), _build_stores(case, hours), repeats=True)
    _check_prices(path, problem.market)
    _check_tanks(path, problem)
    return problem


def _column(records: Sequence[_CaseRecord], name: str) -> Floats:
    return np.array([getattr(record, name) for record in records], float)


def _build_market(scenarios: list[_CaseScenario]) -> MarketScenarios:
    """Return a market with one price-independent, unlimited volume for each step."""
    net_load_kwh = _column(scenarios, "net_load_kwh")
    steps = net_load_kwh.shape[1]
    return MarketScenarios(
        probability=_column(scenarios, "probability"),
        net_load_kwh=net_load_kwh,
        price=_column(scenarios, "price_eur_per_mwh") / 1000,
        short=_column(scenarios, "short_price_eur_per_mwh") / 1000,
        long=_column(scenarios, "long_price_eur_per_mwh") / 1000,
        product=np.arange(steps),
        price_class=np.zeros(net_load_kwh.shape, int),
        least_kwh=np.full(steps, -np.inf),
        most_kwh=np.full(steps, np.inf),
    )


def _build_stores(case: _Case, hours: float) -> ByRole[Stores]:
    same_in_devices = _CaseBattery.model_fields.keys() - {"device_id", "price_eur", "cycles_at_full_depth"}
    batteries = Devices.of(
        [battery.device_id for battery in case.batteries],
        full_cycle_eur=_column(case.batteries, "price_eur") / _column(case.batteries, "cycles_at_full_depth"),
        **{name: _column(case.batteries, name) for name in same_in_devices},
    )
    tanks = Devices.of(
        [heater.device_id for heater in case.water_heaters],
        draw="hot_water_kwh",
        charge_kw=_column(case.water_heaters, "power_kw"),
        **{name: _column(case.water_heaters, name) for name in ("capacity_kwh", "initial_kwh", "loss_per_hour")},
    )
    steps = len(case.scenarios[0].net_load_kwh)
    draw_kwh = _column(case.water_heaters, "draw_kwh").reshape(-1, 1, steps)
    cycling = Stores.of(batteries, hours)
    return ByRole(cycling, thermal=Stores.of(tanks, hours, draw_kwh=draw_kwh), sessions=take(cycling, slice(0)))


def _check_prices(path: Path, market: MarketScenarios) -> None:
    """Refuse prices under which imbalance pays, since an unlimited bid would then earn without bound."""
    wrong = np.argwhere((market.long > market.price + 1e-12) | (market.price > market.short + 1e-12))
    if len(wrong):
        scenario, step = wrong[0]
        raise SchedulingError(
            f"{path}, scenario {scenario}, step {step}: the prices reward imbalance. "
            "Keep the long price at or below the day-ahead price, and the short price at or above it."
        )


def _check_tanks(path: Path, problem: Problem) -> None:
    """Refuse a tank that cannot serve its draws and end where it began, even if it heats whenever it can."""
    tanks = problem.stores.thermal
    _, level, unserved = tanks.charge_to(tanks.devices.capacity_kwh, problem.shape[1])
    lacking = unserved[:, 0]
    lacking[:, -1] += np.maximum(tanks.start_kwh - level[:, 0, -1], 0)
    shortfalls = np.argwhere(lacking > 1e-7)
    if len(shortfalls):
        tank, step = shortfalls[0]
        raise InfeasibleError(
            f"{path}: {tanks.devices.ids[tank]} lacks {lacking[tank, step]:.3g} kWh in step {step} to serve its draws "
            f"and end where it began, even when it heats at its limit of {tanks.devices.charge_kw[tank]:g} kW. "
            "Raise power_kw or capacity_kwh, or lower draw_kwh."
        )
