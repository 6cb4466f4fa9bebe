"""The built-in strategies, by name. Each is imported only when it is needed, so that commands start quickly."""

from pkgutil import resolve_name

from optimization.strategies.interface import Strategy

BUILT_IN = {
    "idle": "baselines:IDLE",
    "self-consumption": "baselines:SELF_CONSUMPTION",
    "hindsight": "hindsight:HINDSIGHT",
    "deterministic": "stochastic:DETERMINISTIC",
    "stochastic": "stochastic:STOCHASTIC",
    "paper": "stochastic:PAPER",
    "robust": "robust:ROBUST",
    "hull": "hull:HULL",
    "adp": "adp:ADP",
    "swarm": "swarm:SWARM",
}
"""Each strategy's place within this package, as module:name."""


def built_in(name: str) -> Strategy:
    """Return a built-in strategy, for example to build on: `dataclasses.replace(built_in("stochastic"), bid=mine)`."""
    if name not in BUILT_IN:
        raise ValueError(f'"{name}" is not a built-in strategy. Use one of: {", ".join(BUILT_IN)}.')
    strategy: Strategy = resolve_name(f"optimization.strategies.{BUILT_IN[name]}")
    return strategy
