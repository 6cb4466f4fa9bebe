"""The `adp` strategy: a pool of batteries by approximate dynamic programming, after Chasparis et al.

Each battery's *baseline* is self-consumption. In each step the aggregator *activates* energy E around the baselines,
in merit order, and picks the E with the highest Q-factor. Q is a weighted sum of price terms, with weights for each
step that are fitted to simulations of the day's scenarios. Only batteries are controlled.

- `factors`: the Q-factors.
- `pool`: the batteries and the sample paths, and simulations of the policy, which `kernels.forward` runs.
- `training`: fits the weights.
- `potential`: the blocks that the pool offers around its baseline.
- `strategy`: the bid, the plan and the delivery policy.

docs/adp.md says where this departs from the study.
"""

from optimization.strategies.studies.adp.strategy import ADP

__all__ = ["ADP"]
