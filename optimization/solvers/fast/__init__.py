"""The fast solver: ADMM on the structure of the scheduling problem, compiled by numba.

The problem is to choose a bid, and then in each scenario the flow of every store (battery, tank or EV session):

    minimize    Σ_s weight[s] × (market cost of the bid and the imbalance + fees + wear + unserved energy − end value)
    subject to  each store's level dynamics, power and capacity, and each home's connection limits

Stores interact only through the sum of their energies, so they meet in one price for each step and scenario. An
iteration, which `Stop` and `Solution` call a round, therefore takes time in proportion to stores × scenarios × steps:

1. Every variable of a store takes a proximal step against its own cost and limits, at the current price. The result
   is projected onto the level dynamics (`kernels.stores`). Rainflow wear is convex, and is modelled as a stack of depth
   segments with linear costs (Xu et al. 2018).
2. A home that pays fees or can reach a limit turns the portfolio's price into a local one (`kernels.homes`).
3. So does a community, for all its members together (`communities`).
4. The stores' demand is summed, and one Newton step moves the bid and the prices (`kernels.market`).
5. With reserves, the batteries' holdings and their own market are updated in the same way (`reserves`).

The iterates are neither feasible nor optimal, so each check makes two things of them: a feasible plan with its true
cost (`kernels.plan`), and a lower bound from the Lagrangian dual function (`kernels.bound`). The solver stops when the
two are within the gap asked for. The segments are halved while their width holds the gap open.

The modules, from the outside in:

- `search`: when to check, refine and stop.
- `admm`: the iterations between the zones and the market.
- `zone`: the state of the stores and homes that meet in one price, and the calls to the kernels.
- `communities`: the zones that are behind a community's meter.
- `reserves`: the second market, in which the batteries' holdings meet the offers or the awards.
- `market`: the bid, its part of the bound, and the scenario weights under CVaR.
- `store_table`: the stores' parameters and depth segments. `penalties`: rho and the step sizes.
- `layout`: packs stores and homes into SIMD lanes. `threads`: shares the kernels' work among threads.

docs/solver.md says what the solver covers, and how its compiled code is cached.
"""

from optimization.solvers.fast.search import solve, warm_up

__all__ = ["solve", "warm_up"]
