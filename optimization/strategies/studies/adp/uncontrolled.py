"""The devices that the study lacks keep to their own rules."""

import numpy as np

from optimization.arrays import Floats, Ints, cut
from optimization.problem import Problem, Schedule
from optimization.replay import idle_schedule, with_forced_curtailment


def uncontrolled(problem: Problem) -> Schedule:
    """Within each home's limits, where draws come first. Batteries rest, and only excess PV is curtailed."""
    (scenarios, steps), sites, schedule = problem.shape, problem.sites, idle_schedule(problem)
    assert sites is not None
    # A connection is one home in one scenario.
    free = np.maximum(sites.import_limit_kwh - sites.net_kwh, 0).reshape(-1, steps).T.astype(float, order="C")
    energy = {"cycling": np.broadcast_to(0.0, (len(problem.stores.cycling), scenarios, steps))}
    for role, stores in (("thermal", problem.stores.thermal), ("sessions", problem.stores.sessions)):
        lanes = np.arange(scenarios)[None] if role == "thermal" else stores.scenario[:, None]
        connection, level = stores.devices.home[:, None] * scenarios + lanes, stores.start_kwh[:, None]
        energy[role] = np.zeros((*connection.shape, steps))
        for step in range(steps):
            now = cut(stores, step)
            rested = now.idle_level_kwh(level) + 0 * connection
            wanted = np.clip(now.energy(now.target_kwh[:, None] - rested), 0, now.power_kwh()[0][..., 0])
            given = energy[role][..., step] = _granted(wanted.ravel(), connection.ravel(), free[step]).reshape(
                wanted.shape
            )
            level = np.maximum(rested + now.stored(given), 0)
    return with_forced_curtailment(problem, schedule.with_energy(**energy))


def _granted(wanted_kwh: Floats, connection: Ints, free_kwh: Floats) -> Floats:
    """Devices on one connection get the same share of what they want. It is taken out of `free_kwh`."""
    together = np.bincount(connection, wanted_kwh, len(free_kwh))
    given = np.minimum(together, free_kwh)
    free_kwh -= given
    return wanted_kwh * (given / np.maximum(together, 1e-300))[connection]
