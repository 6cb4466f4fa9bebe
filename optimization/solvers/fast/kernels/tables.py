"""How a problem lies in memory.

A *pack* is up to eight stores of one role, side by side in the lanes of a vector, and a *block* is a pack in one
scenario. A *group* is the blocks that share a price: the stores of eight homes whose connections matter,
each home in its own lane, or else any stores that just see the portfolio's price. A *unit* is a run of groups in one
scenario. Threads take whole units and each unit keeps its own sums, so the result does not depend on the threads.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from optimization.arrays import Floats, Ints

HARD = 1e3
"""The price in EUR/kWh that stands for a hard limit. That relaxes the problem, so the bound still holds."""
GROUPS_IN_UNIT = 16

# The kinds of block. All but the first are stacks of depth segments, and differ in how the segments begin.
PLAIN, FROM_PAST, FROM_ANY, LOOPED = range(4)

SERIES = ("rise", "fall", "dear", "draw", "reserve", "past")
"""`rise`, `fall` and `dear` scale a store's `UP`, `DOWN` and `TO_CHARGE` in each step. A stack has no `dear`."""
BLOCK = np.dtype([(name, np.int64) for name in ("kind", "pack", "first", "steps", "state", "plan", "points", *SERIES)])
"""`state` and `plan` are the block's first rows in those arrays, and `SERIES` its first rows in `series`."""
Block = Any

# A block's state: the end level, then a flow for each step, then what `plain` or `stack` adds.
END, FLOWS = 0, 1


class Sum(IntEnum):
    """What a unit adds up for each step: the demand beyond the net load, how fast that falls as the price rises, the PV
    that may be curtailed at no cost, and the PV whose curtailment would draw energy that pays the import fee."""

    DEMAND, SLOPE, SPILL, PAID_SPILL = range(4)


class Store(IntEnum):
    """The rows of a pack. Levels count from the least allowed, and flows are changes in level, in kWh.

    A *compliance* is the inverse of a penalty: the kWh by which a value yields to a price of 1 EUR/kWh.
    """

    CAPACITY = 0
    START = 1
    UP = 2
    DOWN = 3
    TO_CHARGE = 4
    """Grid energy for each kWh that the level rises; `FROM_DISCHARGE` likewise for each that it falls."""
    FROM_DISCHARGE = 5
    CHORD = 6
    """Grid energy for each kWh on the line from full discharge to full charge."""
    KEPT = 7
    TARGET = 8
    """Each kWh by which the end level is under this costs `BELOW`, and each kWh over it earns `ABOVE`."""
    BELOW = 9
    ABOVE = 10
    WEAR = 11
    """A cycle costs this times its range in kWh to the power of `EXPONENT`."""
    EXPONENT = 12
    FLOW_COMPLIANCE = 13
    LEVEL_COMPLIANCE = 14
    """In a stack this and `MOVE_COMPLIANCE` are in shares of a segment."""
    MOVE_COMPLIANCE = 15
    END_COMPLIANCE = 16
    DECAY = 17
    """The inverse of the pivot in a segment's tridiagonal system."""
    REBATE_PRICE = 18
    """How far below zero a price may be before its reward for losses outweighs the wear of one step's cycle."""
    RESERVE_PRICE = 19
    """Of a kWh below the reserve for one step."""


class Segment(IntEnum):
    """The rows of one depth segment of a pack."""

    SHARE = 0
    """Of the capacity."""
    WEAR = 1
    """For a kWh in, and again for a kWh out."""
    FILL = 2
    """At the start, as a share of the segment."""


class Home(IntEnum):
    """The rows of a group of homes, as `Sites` has them."""

    CURTAILABLE, EXPORTS_ONLY_PV, STORES_ONLY_PV, PEAK_PRICE, PEAK = range(5)


class Term(IntEnum):
    """The rows of a group of homes in one step. Limits are in kWh."""

    IMPORT, EXPORT, IMPORT_FEE, EXPORT_FEE = range(4)


class Tables(NamedTuple):
    """The fixed data. Rounds use single precision and secant segments; plans and bounds double and tangents."""

    blocks: Any
    groups: Ints
    """The first block of group g in scenario s is at `s × groups + g`. Groups of homes come first."""
    units: Ints
    """[unit, 3]: the scenario, the first group and the end."""
    stores: Floats
    """[pack, Store, lane]"""
    segments: Floats
    """[pack, segment, Segment, lane]"""
    series: Floats
    """[row, lane]"""
    homes: Floats
    """[group of homes, Home, lane]"""
    terms: Floats
    """[group of homes, step, Term, lane]"""
    own: Floats
    """[scenario, group of homes, step, net load or PV, lane], always in single precision."""
    pool_fee: Floats
    """[scenario, step]: the import fee of the homes that share the paid spill."""
    group_count: int
    relief: float
    unserved: float


STORE_ROWS, SEGMENT_ROWS, HOME_ROWS, TERM_ROWS = len(Store), len(Segment), len(Home), len(Term)
