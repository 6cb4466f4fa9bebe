"""The markets for reserve capacity: their rules, how offers clear, and what holding an award earns.

An *award* is the capacity that the portfolio has sold for a block of hours. A *holding* is the part of it that one
battery keeps ready in one step. Arrays by product have a row for each of `PRODUCTS`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats

PRODUCTS = ("fcr", "afrr_up", "afrr_down")
FCR, AFRR_UP, AFRR_DOWN = range(len(PRODUCTS))
CALL_DIRECTION = np.array([0.0, -1.0, 1.0])
"""[product]: the sign of a battery's energy when the product is called. FCR follows the frequency instead."""
OFFER_COLUMNS = ("start", "end", "product", "volume_kw", "price_eur_per_mw_h")
"""The columns of a table of offers, and of one of awards."""


@dataclass(frozen=True)
class ReserveRules:
    """What the grid operator asks of a battery, and what the provider's contract pays. See `[reserves]`."""

    fcr_power_factor: float = 1.25
    fcr_hours: float = 0.5
    afrr_hours: float = 2.0
    fcr_deadband_hz: float = 0.01
    fcr_full_response_hz: float = 0.2
    provider_share: float = 0.0
    lot_kw: float = 0.0
    penalty: float = 1.0

    @property
    def needs(self) -> Floats:
        """[product, need]: what each kW that is held ties up, on the grid side.

        The needs are kW of charging power, kW of discharging power, kWh to give, and kWh to take.
        """
        return np.array(
            [
                [self.fcr_power_factor, self.fcr_power_factor, self.fcr_hours, self.fcr_hours],
                [0.0, 1.0, self.afrr_hours, 0.0],
                [1.0, 0.0, 0.0, self.afrr_hours],
            ]
        )


@dataclass(frozen=True)
class ReserveTerms:
    """The reserves of one delivery day: what a strategy may sell, and what it has been awarded so far."""

    rules: ReserveRules
    products: tuple[str, ...]
    """Those that the strategy offers."""
    awarded_kw: Floats
    """[product, step]"""
    price_eur_per_mw_h: Floats
    """[product, step]: the mean price of the award."""
    is_awarded: Flags
    """[product]: whether the portfolio has any award of it on this day."""

    @classmethod
    def unsold(cls, rules: ReserveRules, products: tuple[str, ...], steps: int) -> Self:
        nothing = np.zeros((len(PRODUCTS), steps))
        return cls(rules, products, nothing, nothing, np.zeros(len(PRODUCTS), bool))

    def with_awards(self, awards: pd.DataFrame, starts: pd.DatetimeIndex) -> Self:
        """Return the terms with this table as all of the day's awards. Rows that overlap add up."""
        awarded_kw, weighted_price = np.zeros((2, len(PRODUCTS), len(starts)))
        for start, end, product, volume_kw, price in awards[list(OFFER_COLUMNS)].itertuples(index=False):
            cells = PRODUCTS.index(product), (starts >= start) & (starts < end)
            awarded_kw[cells] += volume_kw
            weighted_price[cells] += volume_kw * price
        price = np.divide(weighted_price, awarded_kw, out=np.zeros(awarded_kw.shape), where=awarded_kw > 0)
        return replace(self, awarded_kw=awarded_kw, price_eur_per_mw_h=price, is_awarded=awarded_kw.sum(1) > 0)

    def since(self, step: int) -> Self:
        return replace(self, awarded_kw=self.awarded_kw[:, step:], price_eur_per_mw_h=self.price_eur_per_mw_h[:, step:])

    def scaled(self, share: Floats) -> Self:
        """Return the terms of a part of the portfolio that holds this [product] share of the awards."""
        return replace(self, awarded_kw=share[:, None] * self.awarded_kw)

    def pay_eur_per_kw(self, step_hours: float) -> Floats:
        """Return what a kW earns in each [product, step], after the provider's share."""
        return self.price_eur_per_mw_h * (1 - self.rules.provider_share) * step_hours / 1000

    def penalty_eur(self, held_kw: Floats, step_hours: float) -> Floats:
        """Return the [product, step] penalty for what is not held. The provider bears no share of it."""
        missing_kw = np.maximum(self.awarded_kw - held_kw, 0)
        return missing_kw * self.rules.penalty * self.price_eur_per_mw_h * step_hours / 1000


def no_offers() -> pd.DataFrame:
    """Return an empty table of offers or awards."""
    times = pd.DatetimeIndex([], tz="UTC")
    values = (times, times, pd.array([], "str"), np.zeros(0), np.zeros(0))
    return pd.DataFrame(dict(zip(OFFER_COLUMNS, values, strict=True)))


def clear_offers(offers: pd.DataFrame, published: pd.DataFrame, *, pays_as_bid: bool) -> pd.DataFrame:
    """Return the offers that win, each with the price that it is paid.

    An offer wins if its price is at most the published one of its block. Where none is published, nothing wins.
    """
    keys = ["start", "end", "product"]
    highest = {tuple(key): price for *key, price in published[[*keys, "price_eur_per_mw_h"]].itertuples(index=False)}
    marginal = np.array([highest.get(tuple(key), np.nan) for key in offers[keys].itertuples(index=False)], float)
    wins = offers.price_eur_per_mw_h.to_numpy() <= marginal
    awards = offers.loc[wins, list(OFFER_COLUMNS)].reset_index(drop=True)
    return awards if pays_as_bid else awards.assign(price_eur_per_mw_h=marginal[wins])
