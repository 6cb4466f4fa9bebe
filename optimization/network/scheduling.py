"""Generators and shiftable loads in a plan, as cvxpy variables, costs and constraints."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimization.arrays import Floats, sum_matrix
from optimization.network.assets import RUNNING_KW, Generators, Network, NetworkState, ShiftableLoads


@dataclass(frozen=True)
class AssetModel:
    """The part of a model that describes the network's assets."""

    generated_kwh: cp.Expression
    """[generator, step]"""
    shifted_kwh: cp.Expression
    """[shiftable load, step of the day]"""
    demand_kwh: cp.Expression
    """[bus, step]: what the assets add to each bus's demand."""
    cost_eur: cp.Expression
    constraints: list[cp.Constraint]

    def read(self) -> tuple[Floats, Floats]:
        """Return the solved generated and shifted energy of the delivery day, without the solver's noise at zero."""
        day_steps = self.shifted_kwh.shape[1]
        generated = np.asarray(self.generated_kwh.value)[:, :day_steps]
        shifted = np.asarray(self.shifted_kwh.value)
        return np.where(generated > 1e-4, generated, 0), np.maximum(shifted, 0)


def build_assets(network: Network, running: NetworkState | None, hours: float, steps: int) -> AssetModel:
    """Model the assets over a horizon of `steps`, starting from the state `running`."""
    generators = network.generators
    loads = network.shiftable
    buses = len(network.grid.buses.ids)
    day_steps = loads.most_kwh.shape[1]
    generated = cp.Constant(np.zeros((0, steps)))
    shifted = cp.Constant(np.zeros((0, day_steps)))
    demand = cp.Constant(np.zeros((buses, steps)))
    cost = cp.Constant(0)
    constraints: list[cp.Constraint] = []
    if len(generators.ids):
        generated, cost, constraints = _unit_commitment(generators, network.output_kw(running), hours, day_steps, steps)
        demand -= sum_matrix(generators.bus, buses) @ generated
    if len(loads.ids):
        shifted, shedding_cost, at_most_needed = _load_shifting(loads)
        demand += sum_matrix(loads.bus, buses) @ shifted @ np.eye(day_steps, steps)  # Zero in the look-ahead.
        cost = cost + shedding_cost
        constraints.append(at_most_needed)
    return AssetModel(generated, shifted, demand, cost, constraints)


def _load_shifting(loads: ShiftableLoads) -> tuple[cp.Expression, cp.Expression, cp.Constraint]:
    """Return the loads' energy, its cost and its constraint: shed = need − Σ_t energy >= 0, at the shedding price."""
    shifted = cp.Variable(loads.most_kwh.shape, bounds=[0 * loads.most_kwh, loads.most_kwh])
    shed = loads.energy_kwh - cp.sum(shifted, axis=1)
    return shifted, loads.shedding_eur_per_kwh @ shed, shed >= 0


def _unit_commitment(
    generators: Generators, before_kw: Floats, hours: float, day_steps: int, steps: int
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """Return the generators' energy, cost and constraints. `on` is binary in the day, and relaxed in the look-ahead.

    min_kw × on[t] <= power[t] <= max_kw × on[t]
    power[t] − power[t−1] <= the ramp if on[t−1], else the ramp for starting
    power[t−1] − power[t] <= the ramp if on[t], else the ramp for stopping
    """
    count = len(generators.ids)
    on = cp.Variable((count, steps), bounds=[0, 1])
    power = cp.Variable((count, steps), nonneg=True)
    is_running = before_kw > RUNNING_KW
    initial_kw = np.where(is_running, np.maximum(before_kw, generators.min_kw), 0)
    was_on = cp.hstack([is_running[:, None].astype(float), on[:, :-1]])
    rise = power - cp.hstack([initial_kw[:, None], power[:, :-1]])
    ramp, start_stop_ramp = (limit[:, None] for limit in generators.ramps_kw(hours))
    constraints = [
        on[:, :day_steps] == cp.Variable((count, day_steps), boolean=True),
        power >= cp.multiply(generators.min_kw[:, None], on),
        power <= cp.multiply(generators.max_kw[:, None], on),
        rise <= start_stop_ramp + cp.multiply(ramp - start_stop_ramp, was_on),
        -rise <= start_stop_ramp + cp.multiply(ramp - start_stop_ramp, on),
    ]
    hourly_eur = generators.fuel_eur_per_kwh @ power + generators.running_eur_per_hour @ on
    starts_eur = generators.start_eur @ cp.pos(on - was_on)
    return hours * power, cp.sum(hours * hourly_eur + starts_eur), constraints
