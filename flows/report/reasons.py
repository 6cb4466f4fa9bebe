"""Explain why a device charged, discharged or rested in each step.

Delivery does not record its reasons. They are inferred here from the settled flows, the prices and the plan, so a
reason is a circumstance that held in that step, and not a proof that nothing else mattered.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from optimization.arrays import Flags, Floats, Ints

RESTING_KW = 0.05
"""A device with less power than this counts as resting."""
RESPONSE_SHARE = 0.1
"""Following the frequency alone gives a net power of up to about this share of the reserve that is held."""
NEAR_LIMIT_SHARE = 0.02
"""A level within this share of the capacity of its bound is full or empty. The same goes for a connection's limit."""
LOW_LEVEL_SHARE = 0.1
"""A thermal store below this share of its capacity must heat soon, whatever the price."""


class Reason(Enum):
    """The explanations, each with the text that the page shows."""

    UNPLUGGED = "Not plugged in."
    OUT_OF_SERVICE = "Out of service."
    OVERRIDDEN = "Its owner has overridden the control, so it follows its own rule."
    CALLED = "Delivers aFRR that the grid operator has called."
    HOLDS_RESERVE = "Holds a reserve, and has little net power."
    RESTS_FULL = "Rests: it is full."
    RESTS_EMPTY = "Rests: it is at its minimum level."
    KEEPS_ENERGY = "Keeps its energy, and discharges later in the day at a higher price."
    WAITS = "Waits, and charges later in the day at a lower price."
    RESTS = "Rests."
    THERMOSTAT = "Heats as its own thermostat demands."
    ON_ARRIVAL = "Charges on arrival, as its own charger would."
    SURPLUS_PV = "Takes surplus PV that the home would otherwise export."
    FROM_STORAGE = "Takes energy that another device of the home discharges."
    FROM_COMMUNITY = "Takes surplus from the community."
    NEGATIVE_PRICE = "Imports while the home's import price is negative."
    PORTFOLIO_LONG = "Takes more than planned, which reduces the portfolio's surplus."
    CHEAP = "Imports in the cheaper half of the day, for later use."
    LOW_LEVEL = "Heats for the present demand, because little heat is stored."
    DEPARTURE = "Charges towards its target for departure."
    PLANNED_IMPORT = "Imports as planned, outside the day's cheaper times."
    OTHER_IMPORT = "Imports. Neither the price nor the plan explains it alone."
    IMPORT_LIMIT = "Discharges while the home is at its import limit."
    HOME_DEMAND = "Covers demand that the home would otherwise import."
    TO_COMMUNITY = "Covers the demand of other members of the community."
    PORTFOLIO_SHORT = "Gives more than planned, which reduces the portfolio's shortage."
    EXPENSIVE = "Exports in the more expensive half of the day."
    PLANNED_EXPORT = "Exports as planned, outside the day's more expensive times."
    OTHER_EXPORT = "Exports. Neither the price nor the plan explains it alone."


REASONS = list(Reason)


@dataclass(frozen=True)
class Circumstances:
    """One strategy's day as some devices met it. Every array broadcasts to [device, step], and NaN is unknown."""

    power_kw: Floats
    planned_kw: Floats
    level_kwh: Floats
    min_kwh: Floats
    capacity_kwh: Floats
    held_kw: Floats
    """Of all reserves together."""
    called_kw: Floats
    is_car: Flags
    is_thermal: Flags
    is_out_of_service: Flags
    is_overridden: Flags
    meter_kw: Floats
    """At the connection of the device's home, with all its devices."""
    net_load_kw: Floats
    """The home's load less its available PV, without its devices."""
    shared_kw: Floats
    """What the home receives from its community. It is negative when the home gives."""
    import_limit_kw: Floats
    import_price: Floats
    export_price: Floats
    uncorrected_imbalance_kw: Floats
    """The portfolio's imbalance if every device had kept to its plan. It is positive when energy is missing."""
    follows_own_rule: bool
    """The strategy is a baseline, which ignores prices."""


def explain(day: Circumstances) -> Ints:
    """Return the index into `REASONS` for each device and step. The first reason that applies is given."""
    is_charging = day.power_kw >= RESTING_KW
    is_discharging = day.power_kw <= -RESTING_KW
    is_resting = ~is_charging & ~is_discharging
    is_steered = not day.follows_own_rule
    is_battery = ~day.is_car & ~day.is_thermal
    margin_kwh = NEAR_LIMIT_SHARE * day.capacity_kwh

    # A cause must account for at least half of the device's power.
    half_kw = np.abs(day.power_kw) / 2
    beyond_plan_kw = day.power_kw - day.planned_kw
    is_unplanned = np.sign(day.power_kw) * beyond_plan_kw > half_kw
    is_planned = np.sign(day.power_kw) * beyond_plan_kw <= half_kw
    is_correcting = is_unplanned & (beyond_plan_kw * day.uncorrected_imbalance_kw < 0)
    is_cheap = _is_in_lower_half(day.import_price)
    is_expensive = _is_in_lower_half(-day.export_price)
    sells_higher_later = _highest_later(day.import_price, is_discharging) > day.import_price
    buys_lower_later = _highest_later(-day.import_price, is_charging) > -day.import_price

    applies = {
        Reason.OUT_OF_SERVICE: day.is_out_of_service,
        Reason.UNPLUGGED: is_resting & day.is_car & np.isnan(day.level_kwh),
        Reason.OVERRIDDEN: day.is_overridden,
        Reason.CALLED: ~is_resting & (np.sign(day.power_kw) * day.called_kw >= half_kw),
        Reason.HOLDS_RESERVE: (day.held_kw >= RESTING_KW)
        & (is_resting | (np.abs(day.power_kw) <= RESPONSE_SHARE * day.held_kw)),
        Reason.RESTS_FULL: is_resting & (day.level_kwh >= day.capacity_kwh - margin_kwh),
        Reason.RESTS_EMPTY: is_resting & is_battery & (day.level_kwh <= day.min_kwh + margin_kwh),
        Reason.WAITS: is_resting & is_steered & buys_lower_later,
        Reason.KEEPS_ENERGY: is_resting & is_steered & sells_higher_later,
        Reason.RESTS: is_resting,
        Reason.THERMOSTAT: is_charging & day.is_thermal & day.follows_own_rule,
        Reason.ON_ARRIVAL: is_charging & day.is_car & day.follows_own_rule,
        Reason.SURPLUS_PV: is_charging & (day.meter_kw <= half_kw) & (-day.net_load_kw >= half_kw),
        Reason.LOW_LEVEL: is_charging & day.is_thermal & (day.level_kwh <= LOW_LEVEL_SHARE * day.capacity_kwh),
        Reason.FROM_STORAGE: is_charging & (day.meter_kw <= half_kw) & (day.meter_kw - day.net_load_kw <= half_kw),
        Reason.FROM_COMMUNITY: is_charging & (day.shared_kw >= half_kw),
        Reason.NEGATIVE_PRICE: is_charging & (day.import_price < 0),
        Reason.PORTFOLIO_LONG: is_charging & is_correcting,
        Reason.CHEAP: is_charging & is_cheap & is_steered,
        Reason.DEPARTURE: is_charging & day.is_car,
        Reason.PLANNED_IMPORT: is_charging & is_planned,
        Reason.OTHER_IMPORT: is_charging,
        Reason.IMPORT_LIMIT: day.meter_kw >= (1 - NEAR_LIMIT_SHARE) * day.import_limit_kw,
        Reason.HOME_DEMAND: day.meter_kw >= -half_kw,
        Reason.TO_COMMUNITY: -day.shared_kw >= half_kw,
        Reason.PORTFOLIO_SHORT: is_correcting,
        Reason.EXPENSIVE: is_expensive & is_steered,
        Reason.PLANNED_EXPORT: is_planned,
    }
    conditions = [np.broadcast_to(flags, day.power_kw.shape) for flags in applies.values()]
    return np.select(conditions, [REASONS.index(reason) for reason in applies], REASONS.index(Reason.OTHER_EXPORT))


def _highest_later(price: Floats, counts: Flags) -> Floats:
    """Return for each step the highest price among the flagged steps from there to the day's end."""
    return np.maximum.accumulate(np.where(counts, price, -np.inf)[:, ::-1], axis=1)[:, ::-1]


def _is_in_lower_half(price: Floats) -> Flags:
    """Flag the steps at or below the day's median. The day's highest price never counts, so a flat rate has none."""
    return (price <= np.median(price, axis=-1, keepdims=True)) & (price < price.max(axis=-1, keepdims=True))
