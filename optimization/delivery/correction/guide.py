"""What delivery keeps of a plan."""

from dataclasses import dataclass, field

import numpy as np

from optimization.arrays import Floats, Ints


@dataclass(frozen=True)
class Guide:
    """Steps include the look-ahead, and prices are in EUR/kWh."""

    shadow_price: Floats
    """[outcome, step]: equally likely costs of one more kWh."""
    fee: Floats
    """[home, step]: the fee that one more kWh is expected to pay."""
    headroom_kwh: Floats
    """[home, step]: what its visitors can count on below the import limit."""
    peak_kwh: Floats
    """[home]: the highest flow that the plan accepts. Infinite with no peak charge."""
    peak_eur_per_kwh: Floats
    staying_kwh: Floats
    """[home, step]: the expected flow without its visitors."""
    past_kwh: Floats
    """[cycling store, point]: the turning points that the plan began with."""
    level_kwh: Floats
    """[cycling store, step of the day], expected."""
    charge_share: Floats
    """[cycling store, step], as is the next: the expected share of its rated power that it may use."""
    discharge_share: Floats
    spare_kwh: Floats
    """[cycling store, step]: what it keeps above its floor to hold its home's peak or limit."""
    draw_kwh: Floats
    """[drawn store, step], expected, as are the next two."""
    gain: Floats
    reserve_kwh: Floats
    net_load_kwh: Floats
    """[step], expected."""
    end_worth: Floats
    """[device that stays]"""
    level_worth: Floats = field(default_factory=lambda: np.zeros(0))
    """[cycling store, step of the day, level]: of one more kWh at the step's end. A plan of format 1 has none."""

    @property
    def steps(self) -> int:
        return int(self.shadow_price.shape[1])

    def prices(self, home: Ints, step: int) -> Floats:
        """[outcome, device, 1]: what a kWh costs in each device's home."""
        return (self.shadow_price[:, step, None] + self.fee[home, step])[..., None]
