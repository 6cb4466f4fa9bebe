"""The `robust` strategy: the bid whose worst case within budgets of uncertainty costs least.

After Correa-Florez, Michiorri and Kariniotakis, "Robust optimization for day-ahead market participation of smart-home
aggregators", Applied Energy 229 (2018). The bid, the batteries, the EVs and the curtailment are decided once:

    minimize  max over price, net load and hot water in the set of  market cost + fees + wear + unserved + stock

The cost is convex in each uncertain quantity, so only the corners of the set matter.

- `problem`: the corners, and a schedule for all of them.
- `worst_case`: the worst corner for a given schedule, found without a solver.
- `counterpart`: the min-max problem as one linear program.
- `charge_start`: the study's aging model, an option beside rainflow.
- `solving`: chooses a method, and checks its answer.
- `strategy`: the bid, the plan and the delivery policy. `tuning`: Monte Carlo trials of budgets.

docs/robust.md describes the sets and the settings.
"""

from optimization.strategies.studies.robust.strategy import ROBUST

__all__ = ["ROBUST"]
