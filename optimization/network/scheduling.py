"""The constraints of generators and shiftable loads in a plan."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimization.arrays import Floats, sum_matrix
from optimization.network.assets import RUNNING_KW, Generators, Network, Running


@dataclass(frozen=True)
class Assets:
    generated_kwh: cp.Expression
    """[generator, step]"""
    shifted_kwh: cp.Expression
    """[shiftable load, step of the day]"""
    demand_kwh: cp.Expression
    """[bus, step]"""
    cost_eur: cp.Expression
    constraints: list[cp.Constraint]

    def read(self) -> tuple[Floats, Floats]:
        """The solved energies of the delivery day, without the solver's noise around zero."""
        day = self.shifted_kwh.shape[1]
        generated, shifted = (np.asarray(each.value)[:, :day] for each in (self.generated_kwh, self.shifted_kwh))
        return np.where(generated > 1e-4, generated, 0), np.maximum(shifted, 0)


def assets(network: Network, running: Running | None, hours: float, steps: int) -> Assets:
    units, loads, buses = network.generators, network.shiftable, len(network.grid.buses.ids)
    day = loads.most_kwh.shape[1]
    generated, shifted = cp.Constant(np.zeros((0, steps))), cp.Constant(np.zeros((0, day)))
    demand, cost = cp.Constant(np.zeros((buses, steps))), cp.Constant(0)
    constraints: list[cp.Constraint] = []
    if len(units.ids):
        generated, cost, constraints = _generators(units, network.output_kw(running), hours, day, steps)
        demand -= sum_matrix(units.bus, buses) @ generated
    if len(loads.ids):
        shifted = cp.Variable(loads.most_kwh.shape, bounds=[0 * loads.most_kwh, loads.most_kwh])
        shed = loads.energy_kwh - cp.sum(shifted, axis=1)
        demand += sum_matrix(loads.bus, buses) @ shifted @ np.eye(day, steps)
        cost, constraints = cost + loads.shedding_eur_per_kwh @ shed, [*constraints, shed >= 0]
    return Assets(generated, shifted, demand, cost, constraints)


def _generators(
    units: Generators, before_kw: Floats, hours: float, day: int, steps: int
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """Commitment is binary in the delivery day, and relaxed in the look-ahead."""
    count = len(units.ids)
    on, power = cp.Variable((count, steps), bounds=[0, 1]), cp.Variable((count, steps), nonneg=True)
    running = before_kw > RUNNING_KW
    was_on = cp.hstack([running[:, None].astype(float), on[:, :-1]])
    rise = power - cp.hstack([np.where(running, np.maximum(before_kw, units.min_kw), 0)[:, None], power[:, :-1]])
    ramp, edge = (limit[:, None] for limit in units.ramps_kw(hours))
    constraints = [
        on[:, :day] == cp.Variable((count, day), boolean=True),
        power >= cp.multiply(units.min_kw[:, None], on),
        power <= cp.multiply(units.max_kw[:, None], on),
        rise <= edge + cp.multiply(ramp - edge, was_on),
        -rise <= edge + cp.multiply(ramp - edge, on),
    ]
    hourly = units.fuel_eur_per_kwh @ power + units.running_eur_per_hour @ on
    return hours * power, cp.sum(hours * hourly + units.start_eur @ cp.pos(on - was_on)), constraints
