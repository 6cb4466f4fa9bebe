"""Settles the reserves of a delivered day: the pay for what was held, the penalty for the rest, and called energy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optimization.arrays import Floats, group_sums
from optimization.delivery.activation import HeldReserves
from optimization.fleet import Fleet
from optimization.market.reserves import PRODUCTS
from optimization.market.terms import Terms


@dataclass(frozen=True)
class ReserveSettlement:
    """Money is positive when paid, so income is negative."""

    held_kw: Floats
    """[product, battery, step]"""
    battery_eur: Floats
    """[product, battery, step]: its pay and its called energy. Penalties are the portfolio's."""
    home_eur: Floats
    """[home]: that of its batteries, and its share of the penalties."""
    home_called_kwh: Floats
    """[home, step]"""
    steps: pd.DataFrame
    """A row for each step and each product that the strategy offers or was awarded."""
    figures: dict[str, float]


def settle_reserves(fleet: Fleet, terms: Terms, delivered: HeldReserves) -> ReserveSettlement:
    """Settle the holdings against the awards in the terms. Holding more than an award earns nothing."""
    reserves = terms.reserves
    assert reserves is not None
    hours = terms.step_hours
    activation = delivered.activation
    total_kw = delivered.held_kw.sum(1)
    held_kw = np.minimum(total_kw, reserves.awarded_kw)
    paid_kw = delivered.held_kw * (held_kw / np.maximum(total_kw, 1e-12))[:, None]
    called_kwh = activation.called_kwh(paid_kw, hours)
    call_eur = called_kwh * activation.call_price_eur_per_mwh[:, None] / 1000
    battery_eur = call_eur - paid_kw * reserves.pay_eur_per_kw(hours)[:, None]
    penalty_eur = reserves.penalty_eur(held_kw, hours)
    product_eur = battery_eur.sum(1) + penalty_eur

    # A shortfall is nobody's in particular, so the homes bear it by their batteries' capacity.
    homes = len(fleet.homes)
    is_battery = fleet.devices.roles.cycling
    home = fleet.devices.home[is_battery]
    size = np.bincount(home, (fleet.devices.capacity_kwh * fleet.devices.sells_reserves)[is_battery], homes) + 1e-12
    home_eur = np.bincount(home, battery_eur.sum((0, 2)), homes) + penalty_eur.sum() * size / size.sum()

    rows = np.flatnonzero(np.isin(PRODUCTS, reserves.products) | reserves.is_awarded)
    by_product = {
        "awarded_kw": reserves.awarded_kw,
        "held_kw": held_kw,
        "price_eur_per_mw_h": reserves.price_eur_per_mw_h,
        "called_kwh": called_kwh.sum(1),
        "penalty_eur": penalty_eur,
        "reserve_eur": product_eur,
    }
    steps = pd.DataFrame(
        {
            "start": terms.starts[np.tile(np.arange(len(terms.starts)), len(rows))],
            "product": pd.array(np.repeat(np.array(PRODUCTS)[rows], len(terms.starts)), "str"),
            **{name: values[rows].ravel() for name, values in by_product.items()},
        }
    )
    figures = {f"{name}_eur": eur.sum() for name, eur in zip(PRODUCTS, product_eur, strict=True)}
    figures["reserve_awarded_kw_h"] = reserves.awarded_kw.sum() * hours
    figures["reserve_missing_kw_h"] = (reserves.awarded_kw - held_kw).sum() * hours
    home_called_kwh = group_sums(home, called_kwh.sum(0), homes)
    return ReserveSettlement(delivered.held_kw, battery_eur, home_eur, home_called_kwh, steps, figures)
