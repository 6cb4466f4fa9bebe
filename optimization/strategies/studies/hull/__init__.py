"""The `hull` strategy: the plan whose worst case over all mixtures of past days is cheapest.

After de Lara Filho et al., "A Data-driven Robust Model for Day-ahead Operation Planning of Microgrids Considering
Distributed Energy Resources and Demand Response" (2022). Load and PV each lie in the convex hull of whole past days:

    minimize over x:  price × bid + wear + unserved + fees + fuel + shedding + stock
                      + max over (load, PV) in the set of  min over curtailment of
                        Σ_t (short[t] × missing[t] − long[t] × surplus[t])

The first stage x is the bid and the energies of all devices and network assets. The second stage is convex in load and
PV, so its worst case is at a vertex: a *pair* of one load day and one PV day.

- `problem` and `sets`: the model's data, and the days that span its set.
- `master`: the first stage against the pairs found so far, which gives a lower bound.
- `subproblem`: the worst pair for a given first stage, which gives an upper bound.
- `generation`: column-and-constraint generation, which alternates the two.
- `strategy`: the bid, the plan and the delivery policy.

docs/microgrid.md describes the network model, and where this departs from the study.
"""

from optimization.strategies.studies.hull.strategy import HULL

__all__ = ["HULL"]
