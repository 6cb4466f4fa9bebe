"""The memory layout of a problem, and the names of its rows.

Every array that the kernels loop over has the SIMD lane as its last axis, so one *row* is a vector of eight values.

- A *pack* is up to eight stores of one kind, one in each lane.
- A *block* is a pack in one scenario.
- A *group* is the blocks that see the same price. A *home group* holds the stores of eight homes that have a local
  price (see `homes`), each home in its own lane. Any other group holds stores that see the portfolio's price.
- A *unit* is a run of groups in one scenario. Threads take whole units and each unit keeps its own sums, so the result
  does not depend on the number of threads.

Energies are in kWh and prices in EUR/kWh. A store's level is counted from its minimum, and its *flow* is the change in
level that charging or discharging makes in one step.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from optimization.arrays import Floats, Ints

HARD_PRICE = 1e3
"""The penalty in EUR/kWh that stands for a hard limit. That relaxes the problem, so the bound still holds."""
GROUPS_PER_UNIT = 16

# The kinds of block. A stack is a store that wears, modelled as a stack of depth segments.
CHARGE_ONLY = 0
"""Stores without wear, which never discharge."""
STACK_FROM_PAST = 1
"""Batteries whose past sets the initial fill of each segment."""
STACK_FREE_START = 2
"""Sessions that can discharge. Their initial level may lie in any segments."""
STACK_CYCLIC = 3
"""Batteries on a day that repeats. Each segment ends as it began."""

BLOCK_DTYPE = np.dtype(
    [
        ("kind", np.int64),
        ("pack", np.int64),
        ("first_step", np.int64),  # The first step in which any of its stores can act.
        ("steps", np.int64),
        ("state_row", np.int64),  # Its first row in the ADMM state.
        ("plan_row", np.int64),  # Its first row in the arrays of levels and of energies.
        ("past_points", np.int64),  # The length of its `past` series.
        ("pulled_steps", np.int64),  # In so many of its first steps, a stack's holdings of reserves pull at it.
        ("pull_row", np.int64),  # Its first row in `KernelTables.pulls`.
        # The rest are first rows in `KernelTables.series`.
        ("rise_scale", np.int64),  # Scales MAX_RISE in each step.
        ("fall_scale", np.int64),  # Scales MAX_FALL.
        ("charge_scale", np.int64),  # Scales CHARGE_FACTOR. It is always one for a stack.
        ("draw", np.int64),
        ("reserve", np.int64),  # The soft minimum of the level.
        ("past", np.int64),  # Earlier turning points of the level.
    ]
)
Block = Any
"""In annotations: one record of `BLOCK_DTYPE`."""

# The rows of a block's ADMM state. What follows the flows depends on the kind of block: see `stores`.
END_LEVEL = 0
FLOWS = 1
"""The first of one row for each step."""


class SumRow(IntEnum):
    """What a unit adds up for the market in each step."""

    DEMAND = 0
    """Beyond the net load."""
    SLOPE = 1
    """How fast the demand falls as the price rises, in kWh per EUR/kWh."""
    FREE_CURTAILABLE = 2
    """PV that can be curtailed at no cost."""
    PAID_CURTAILABLE = 3
    """PV whose curtailment causes imports, which pay the import fee."""


class StoreRow(IntEnum):
    """The parameters of a pack.

    `INV_RHO_*` is 1 / rho, the inverse of an ADMM penalty: how far a variable yields to a price of 1 EUR/kWh.
    """

    CAPACITY = 0
    START_LEVEL = 1
    MAX_RISE = 2
    """Of the level in one step at rated power."""
    MAX_FALL = 3
    CHARGE_FACTOR = 4
    """Grid energy for each kWh that the level rises: 1 / charge efficiency."""
    DISCHARGE_FACTOR = 5
    """Grid energy for each kWh that the level falls: the discharge efficiency."""
    CHORD_FACTOR = 6
    """Grid energy for each kWh of flow on the straight line from full discharge to full charge."""
    RETENTION = 7
    """The share of the level that is left after one step."""
    TARGET = 8
    """For the end level."""
    SHORTFALL_PRICE = 9
    """The cost of each kWh by which the end level is below the target."""
    SURPLUS_PRICE = 10
    """The value of each kWh by which the end level is above the target."""
    WEAR = 11
    """A cycle costs WEAR × (its range in kWh) ^ EXPONENT."""
    EXPONENT = 12
    INV_RHO_FLOW = 13
    INV_RHO_LEVEL = 14
    """In a stack, this and `INV_RHO_MOVE` are in shares of a segment."""
    INV_RHO_MOVE = 15
    INV_RHO_END = 16
    INV_PIVOT = 17
    """The inverse of the pivot in a segment's tridiagonal system."""
    MAX_REBATE = 18
    """How far below zero a price may be before its reward for losses outweighs the wear of one step's cycle."""
    RESERVE_PRICE = 19
    """The cost of a kWh below the soft minimum for one step."""


class SegmentRow(IntEnum):
    """The parameters of one depth segment of a pack."""

    SHARE = 0
    """Of the capacity."""
    WEAR = 1
    """The cost of a kWh in, and again of a kWh out."""
    START_FILL = 2
    """As a share of the segment."""


class HomeRow(IntEnum):
    """The parameters of a home group, as `Sites` has them. Flags are 0 or 1."""

    CURTAILABLE = 0
    EXPORTS_ONLY_PV = 1
    STORES_ONLY_PV = 2
    PEAK_PRICE = 3
    PEAK_THRESHOLD = 4
    """The import of one step above which the peak charge is due."""


class GridRow(IntEnum):
    """The limits and fees of a home group's grid connections in one step."""

    IMPORT_LIMIT = 0
    EXPORT_LIMIT = 1
    IMPORT_FEE = 2
    EXPORT_FEE = 3
    DEVICES_LIMIT = 4
    """The cap on what the home's stores take beyond its PV surplus. It is always finite."""
    PEAK_EXEMPT = 5
    """The import that does not count toward the peak: none in a peak charge's hours, and more than any flow outside."""


class PullRow(IntEnum):
    """How a battery's holdings of reserves pull at its flow in a step, and at its level at the step's end.

    A pull is one more observation in the projection onto the dynamics. Its weight is a rho, and its target is
    multiplied by that weight.
    """

    FLOW_WEIGHT = 0
    FLOW_TARGET = 1
    LEVEL_WEIGHT = 2
    LEVEL_TARGET = 3
    LEVEL = 4
    """The projected level, which the iteration writes."""


PULL_ROWS = len(PullRow)
SUM_ROWS = len(SumRow)
STORE_ROWS = len(StoreRow)
SEGMENT_ROWS = len(SegmentRow)
HOME_ROWS = len(HomeRow)
GRID_ROWS = len(GridRow)

# The columns of `KernelTables.units`.
SCENARIO, FIRST_GROUP, END_GROUP = range(3)


class KernelTables(NamedTuple):
    """The fixed data of a problem.

    Iterations read a copy in single precision, with secant segments. Plans and bounds read one in double precision,
    with tangent segments.
    """

    blocks: Any
    """[block] of `BLOCK_DTYPE`"""
    group_starts: Ints
    """The first block of group g in scenario s is at `s × group_count + g`. Home groups come first."""
    units: Ints
    """[unit, 3]: SCENARIO, FIRST_GROUP and END_GROUP."""
    stores: Floats
    """[pack, StoreRow, lane]"""
    segments: Floats
    """[pack, segment, SegmentRow, lane]"""
    series: Floats
    """[row, lane]"""
    pulls: Floats
    """[row, lane]. Iterations find `PullRow` rows for each pulled step. Bounds find one row for each: what the
    multipliers of the holdings add to the price of the step's flow."""
    homes: Floats
    """[home group, HomeRow, lane]"""
    grid: Floats
    """[home group, step, GridRow, lane]"""
    net_load_and_pv: Floats
    """[scenario, home group, step, 2, lane], always in single precision."""
    pool_fee: Floats
    """[scenario, step]: the import fee of the homes that share the pool of paid curtailment."""
    group_count: int
    relief_price: float
    """The reward for each kWh by which stores reduce the excess of load or PV over a connection limit."""
    unserved_price: float
