"""Settles the reserves of a delivered day: the pay for what was held, the penalty for the rest, and called energy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Allocator
from optimization.arrays import Floats, Ints, row_blocks
from optimization.delivery.activation import (
    ByProduct,
    HeldReserves,
    allocate_by_product,
    read_batteries,
    write_batteries,
)
from optimization.fleet import Fleet
from optimization.market.reserves import PRODUCTS
from optimization.market.terms import Terms


@dataclass(frozen=True)
class ReserveSettlement:
    """Money is positive when paid, so income is negative."""

    held_kw: ByProduct
    battery_eur: ByProduct
    """Each battery's pay and called energy. Penalties are the portfolio's."""
    home_eur: Floats
    """[home]: that of its batteries, and its share of the penalties."""
    called_kwh: Floats
    """[step]"""
    battery_called_kwh: Floats
    """[battery, step]"""
    home_of_battery: Ints
    steps: pd.DataFrame
    """A row for each step and each product that the strategy offers or was awarded."""
    figures: dict[str, float]

    def home_called_eur(self, price_eur_per_kwh: Floats) -> Floats:
        """Return each home's called energy, valued at these prices by step."""
        blocks = row_blocks(len(self.home_of_battery))
        by_battery = np.concatenate([self.battery_called_kwh[rows] @ price_eur_per_kwh for rows in blocks])
        return np.bincount(self.home_of_battery, by_battery, len(self.home_eur)).astype(float)


def settle_reserves(
    fleet: Fleet, terms: Terms, delivered: HeldReserves, allocate: Allocator = np.empty
) -> ReserveSettlement:
    """Settle the holdings against the awards in the terms. Holding more than an award earns nothing."""
    reserves = terms.reserves
    assert reserves is not None
    hours = terms.step_hours
    activation = delivered.activation
    is_battery = fleet.devices.roles.cycling
    home = fleet.devices.home[is_battery]
    blocks = row_blocks(len(home))
    total_kw = np.sum([read_batteries(delivered.held_kw, rows).sum(1) for rows in blocks], axis=0)
    held_kw = np.minimum(total_kw, reserves.awarded_kw)
    paid_share = held_kw / np.maximum(total_kw, 1e-12)
    penalty_eur = reserves.penalty_eur(held_kw, hours)

    battery_eur = allocate_by_product(allocate, len(home), len(terms.starts))
    battery_called_kwh = allocate((len(home), len(terms.starts)), float)
    battery_total_eur = np.empty(len(home))
    called_kwh = np.zeros_like(held_kw)
    product_eur = penalty_eur.copy()
    for rows in blocks:
        paid_kw = read_batteries(delivered.held_kw, rows) * paid_share[:, None]
        kwh = activation.called_kwh(paid_kw, hours)
        call_eur = kwh * activation.call_price_eur_per_mwh[:, None] / 1000
        eur = call_eur - paid_kw * reserves.pay_eur_per_kw(hours)[:, None]
        write_batteries(battery_eur, rows, eur)
        battery_called_kwh[rows] = kwh.sum(0)
        battery_total_eur[rows] = eur.sum((0, 2))
        called_kwh += kwh.sum(1)
        product_eur += eur.sum(1)

    # A shortfall is nobody's in particular, so the homes bear it by their batteries' capacity.
    homes = len(fleet.homes)
    size = np.bincount(home, (fleet.devices.capacity_kwh * fleet.devices.sells_reserves)[is_battery], homes) + 1e-12
    home_eur = np.bincount(home, battery_total_eur, homes) + penalty_eur.sum() * size / size.sum()

    products = np.flatnonzero(np.isin(PRODUCTS, reserves.products) | reserves.is_awarded)
    by_product = {
        "awarded_kw": reserves.awarded_kw,
        "held_kw": held_kw,
        "price_eur_per_mw_h": reserves.price_eur_per_mw_h,
        "called_kwh": called_kwh,
        "penalty_eur": penalty_eur,
        "reserve_eur": product_eur,
    }
    steps = pd.DataFrame(
        {
            "start": terms.starts[np.tile(np.arange(len(terms.starts)), len(products))],
            "product": pd.array(np.repeat(np.array(PRODUCTS)[products], len(terms.starts)), "str"),
            **{name: values[products].ravel() for name, values in by_product.items()},
        }
    )
    figures = {f"{name}_eur": eur.sum() for name, eur in zip(PRODUCTS, product_eur, strict=True)}
    figures["reserve_awarded_kw_h"] = reserves.awarded_kw.sum() * hours
    figures["reserve_missing_kw_h"] = (reserves.awarded_kw - held_kw).sum() * hours
    return ReserveSettlement(
        held_kw=delivered.held_kw,
        battery_eur=battery_eur,
        home_eur=home_eur,
        called_kwh=called_kwh.sum(0),
        battery_called_kwh=battery_called_kwh,
        home_of_battery=home,
        steps=steps,
        figures=figures,
    )
