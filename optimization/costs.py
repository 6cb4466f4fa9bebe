"""The cost items: one formula for each, shared by plans and by settlement.

`replay` applies them to a planned schedule in every scenario, and `settlement` to the day that was delivered. So a plan
cannot price an item differently from the bill.

    Item             Formula                                        Rates come from
    energy           price × position                               the auction's result or the scenarios
    imbalance        (short or long price) × (metered − position)   `Terms.trade`
    fees and VAT     (import or export fee) × a home's flow         `HomeRates`
    sharing          fee × a community's net import − discounts     `sharing`, which settles by the exact key
    spot factor      (factor − 1) × day-ahead price, as a fee       `Terms.fees`
    peak charge      price × rise of a home's highest import        `Terms.peak_charges`
    aging            cost of a full cycle × equivalent cycles       `Devices`, with cycles from `aging`
    unserved energy  penalty × energy that was not supplied         `Terms.unserved_eur_per_kwh`
    stock            price × fall of the stored energy              the plan's end value, or the run's stock price

A new item is a function here, a line in `replay` and a column in `settlement`. The solvers hold the same items in
linear form, and every answer of theirs is replayed with these functions. Positive is a cost, and energy is positive
when it is imported.
"""

from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats


class MarketPrices(NamedTuple):
    """The prices of a position and of deviating from it, each [..., step] in EUR/kWh."""

    day_ahead: Floats
    short: Floats
    """Paid for energy that is metered beyond the position."""
    long: Floats
    """Received for energy of the position that is not used."""


def energy_eur(price_eur_per_kwh: Floats, position_kwh: Floats) -> Floats:
    """Return the cost of the energy bought in each step."""
    return price_eur_per_kwh * position_kwh


def imbalance_price(short: Floats, long: Floats, imbalance_kwh: Floats) -> Floats:
    """Return the price that applies to each imbalance (metered less position), in the unit of the prices."""
    return np.where(imbalance_kwh > 0, short, long)


def imbalance_eur(short_eur_per_kwh: Floats, long_eur_per_kwh: Floats, imbalance_kwh: Floats) -> Floats:
    """Return the cost of the imbalance in each step."""
    return imbalance_price(short_eur_per_kwh, long_eur_per_kwh, imbalance_kwh) * imbalance_kwh


def market_eur(prices: MarketPrices, position_kwh: Floats, metered_kwh: Floats) -> Floats:
    """Return the cost of energy plus imbalance in each step."""
    imbalance_kwh = metered_kwh - position_kwh
    return energy_eur(prices.day_ahead, position_kwh) + imbalance_eur(prices.short, prices.long, imbalance_kwh)


def fees_eur(import_fee_eur_per_kwh: Floats, export_fee_eur_per_kwh: Floats, flow_kwh: Floats) -> Floats:
    """Return the fee on each flow through a home's meter. The home pays both fees, and the import fee includes VAT."""
    return np.where(flow_kwh > 0, import_fee_eur_per_kwh, -export_fee_eur_per_kwh) * flow_kwh


def spot_surcharge(factor: float, day_ahead_eur_per_kwh: Floats) -> Floats:
    """Return by how much a rate of `factor` times the day-ahead price exceeds that price."""
    return (factor - 1) * day_ahead_eur_per_kwh


def without_premium(export_fee_eur_per_kwh: Floats, lost_share: Floats) -> Floats:
    """Return the export fee when this share of a premium is not paid. A fee that is no premium stays."""
    return export_fee_eur_per_kwh - np.minimum(export_fee_eur_per_kwh, 0) * lost_share


def peak_rise(flow: Floats, paid_peak: Floats, in_peak_hours: Floats | float = 1.0) -> Floats:
    """Return how far the highest of the [..., step] flows exceeds the peak that is free or already paid for.

    The peak charge is this times its price. Both are in kW, or both in kWh per step. Only the steps count in which
    `in_peak_hours` is 1.
    """
    return np.maximum((flow * in_peak_hours).max(-1) - paid_peak, 0)


def aging_eur(full_cycle_eur: Floats, full_cycles: Floats) -> Floats:
    """Return the cost of [device, ...] equivalent full cycles, given each device's cost of one."""
    return (full_cycles.T * full_cycle_eur).T


def unserved_eur(penalty_eur_per_kwh: Floats | float, unserved_kwh: Floats) -> Floats:
    """Return the penalty for demand that was not met. An infinite penalty marks a hard limit, which has no cost."""
    return _finite(penalty_eur_per_kwh) * unserved_kwh


def stock_eur(price_eur_per_kwh: Floats | float, fall_kwh: Floats) -> Floats:
    """Return the cost of ending with less stored energy. An infinite price marks a hard limit, which has no cost."""
    return _finite(price_eur_per_kwh) * fall_kwh


def _finite(price: Floats | float) -> Floats:
    return np.where(np.isinf(price), 0, price)
