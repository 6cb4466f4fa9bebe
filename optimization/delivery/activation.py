"""What the grid calls of the reserves that are held, and what that does to the batteries and their homes' meters.

    energy = base + (held FCR × mean x + called shares of the aFRR held) × hours

The response to the frequency flows both ways within a step. That *counterflow* adds losses in the battery and fees at
the meter, beyond those of the step's net energy (see `optimization.frequency`).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from forecasting.arrays import Allocator
from optimization.arrays import Flags, Floats
from optimization.frequency import FcrResponse, typical_response
from optimization.levels import is_running
from optimization.market.reserves import CALL_DIRECTION, FCR, PRODUCTS, ReserveRules
from optimization.stores import Stores

ByProduct: TypeAlias = Any
"""An array [product, battery, step], or for a large portfolio a list with an array on disk for each product."""


def allocate_by_product(allocate: Allocator, batteries: int, steps: int) -> ByProduct:
    arrays = [allocate((batteries, steps), float) for _ in PRODUCTS]
    return np.array(arrays) if isinstance(arrays[0], np.ndarray) else arrays


def read_batteries(by_product: ByProduct, rows: slice) -> Floats:
    """Return some batteries' values as [product, battery, step]."""
    return np.array([values[rows] for values in by_product])


def write_batteries(by_product: ByProduct, rows: slice | Flags, values: Floats) -> None:
    """Set some batteries' [product, battery, step] values."""
    for whole, part in zip(by_product, values, strict=True):
        whole[rows] = part


@dataclass(frozen=True)
class Activation:
    """What the grid asked for on one day. Only the simulator and settlement see it, and never a policy."""

    responses: tuple[FcrResponse, ...]
    """[step]"""
    called_share: Floats
    """[product, step]: the mean share of the aFRR that was called. FCR's row is zero."""
    call_price_eur_per_mwh: Floats
    """[product, step]: the price of the called energy, which is paid for energy taken and received for energy given."""
    recorded_kw: Floats | None = None
    """[product, battery, step]: the holdings on record, which replace the simulated ones. NaN where there is none."""

    @classmethod
    def typical(cls, rules: ReserveRules, steps: int) -> Self:
        """Return a day with the typical frequency in every step, and no calls."""
        nothing = np.zeros((len(PRODUCTS), steps))
        return cls((typical_response(rules),) * steps, nothing, nothing)

    def of_batteries(self, rows: Flags) -> Self:
        return self if self.recorded_kw is None else replace(self, recorded_kw=self.recorded_kw[:, rows])

    def holdings_kw(self, step: int, chosen_kw: Floats) -> Floats:
        """Return a step's [product, battery] holdings: those on record, or else the chosen ones."""
        if self.recorded_kw is None:
            return chosen_kw
        recorded = self.recorded_kw[:, :, step]
        return np.where(np.isnan(recorded), chosen_kw, recorded)

    def called_kwh(self, held_kw: Floats, hours: float) -> Floats:
        """Return the called energy of [product, battery, step] holdings, in the same shape."""
        return held_kw * (CALL_DIRECTION[:, None] * self.called_share * hours)[:, None]

    def energy_kwh(self, step: int, batteries: Stores, base_kwh: Floats, held_kw: Floats, hours: float) -> Floats:
        """Return each battery's energy with its response. One that gets empty or full stops there."""
        per_kw = CALL_DIRECTION * self.called_share[:, step]
        per_kw[FCR] = self.responses[step].mean
        energy_kwh = base_kwh + hours * per_kw @ held_kw
        loss_kwh = self.loss_kwh(step, batteries, energy_kwh, held_kw, hours) + batteries.lost_running(energy_kwh)
        to_empty = batteries.energy(np.minimum(batteries.devices.min_kwh - batteries.start_kwh, 0) + loss_kwh)
        to_full = batteries.energy(batteries.devices.capacity_kwh - batteries.start_kwh + loss_kwh)
        return np.where(held_kw.any(0), np.clip(energy_kwh, to_empty, to_full), base_kwh)

    def loss_kwh(self, step: int, batteries: Stores, energy_kwh: Floats, held_kw: Floats, hours: float) -> Floats:
        """Return what each battery loses by holding, beyond what `Stores.level_after` counts for its net energy."""
        devices = batteries.devices
        counterflow_kwh = self.counterflow_kwh(step, energy_kwh, held_kw[FCR], hours)
        only_holds = held_kw.any(0) & ~is_running(energy_kwh)
        round_trip_loss = 1 / devices.discharge_efficiency - devices.charge_efficiency
        return counterflow_kwh * round_trip_loss + batteries.running_loss_kwh * only_holds

    def counterflow_kwh(self, step: int, energy_kwh: Floats, fcr_kw: Floats, hours: float) -> Floats:
        """Return the counterflow of batteries or meters with this net energy, which includes the response."""
        response = self.responses[step]
        return response.counterflow(energy_kwh - fcr_kw * hours * response.mean, fcr_kw * hours)


class HeldReserves(NamedTuple):
    """What a day's delivery did for the reserves."""

    activation: Activation
    held_kw: ByProduct
    counterflow_kwh: Floats
    """[home, step]: what its meter counted in each direction beyond its net flow."""
