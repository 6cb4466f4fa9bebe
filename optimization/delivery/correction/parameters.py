"""The figures that the correction policy takes from a plan."""

from dataclasses import dataclass, field

import numpy as np

from optimization.arrays import Floats


@dataclass(frozen=True)
class PolicyParameters:
    """Steps include the look-ahead unless stated otherwise, and prices are in EUR/kWh.

    The field names are stored in the lake, as keys of `Plan.arrays`.
    """

    shadow_price: Floats
    """[outcome, step]: equally likely costs of one more kWh."""
    fee: Floats
    """[home, step]: the expected fee on one more kWh."""
    headroom_kwh: Floats
    """[home, step]: the energy that its EVs can count on below the import limit."""
    peak_kwh: Floats
    """[home]: the highest flow that the plan accepts. Infinite if the home has no peak charge."""
    peak_eur_per_kwh: Floats
    """[home]"""
    staying_kwh: Floats
    """[home, step]: the expected flow without its EVs that counts toward its peak. Minus infinity in other hours."""
    past_kwh: Floats
    """[battery, point]: the rainflow turning points that the plan began with."""
    level_kwh: Floats
    """[battery, step of the day]: the expected level."""
    charge_share: Floats
    """[battery, step]: the expected share of its rated charging power that is available."""
    discharge_share: Floats
    """[battery, step]: the same for discharging."""
    spare_kwh: Floats
    """[battery, step]: the buffer that it keeps above its minimum level, to hold its home's peak or limit."""
    draw_kwh: Floats
    """[thermal store, step]: the expected draw."""
    gain: Floats
    """[thermal store, step]: the expected heat per kWh of electricity."""
    reserve_kwh: Floats
    """[thermal store, step]: the expected soft minimum of its level."""
    net_load_kwh: Floats
    """[step]: the portfolio's expected net load."""
    end_worth: Floats
    """[stationary device]: the value of a kWh that is left at the end of the look-ahead."""
    level_worth: Floats = field(default_factory=lambda: np.zeros(0))
    """[battery, step of the day, level]: the value of one more kWh at the step's end. Empty in a plan of format 1.
    The levels are evenly spaced from the battery's minimum to its capacity."""

    @property
    def steps(self) -> int:
        return int(self.shadow_price.shape[1])
