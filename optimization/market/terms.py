"""The terms of one delivery day: its steps, how its energy is bought, and what the homes pay beside the energy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from optimization import costs
from optimization.arrays import Floats, Ints, Names, rows_in
from optimization.market.procurement import Auction, Procurement, RatePeriod, Tariff
from optimization.market.reserves import ReserveTerms
from optimization.sharing import Community


@dataclass(frozen=True)
class Charges:
    """What a home pays on its own meter, beside the energy: grid fees, VAT and a peak charge."""

    fees: Tariff
    """The home pays both rates, so a negative export rate is a feed-in premium."""
    vat: float = 0.0
    """The share of the import fee and of the energy's price that is added on imports."""
    peak_eur_per_kw_month: float = 0.0
    peak_floor_kw: float = 0.0
    """The part of the month's peak that is free."""
    peak_periods: tuple[RatePeriod, ...] = ()
    """When an import counts toward the peak. With none it always does. Their rates are not used."""
    import_spot_factor: float = 1.0
    """The home pays this many times the day-ahead price for an import."""
    export_spot_factor: float = 1.0
    premium_stops_at_negative_prices: bool = False

    def fee_rates(
        self,
        starts: pd.DatetimeIndex,
        step_hours: float,
        energy_eur_per_kwh: Floats,
        day_ahead_eur_per_kwh: Floats,
        negative_share: Floats,
    ) -> tuple[Floats, Floats]:
        """Return each step's import fee, including the VAT on the fee and on the energy, and its export fee.

        `negative_share` is the probability that the step's day-ahead price is below zero.
        """
        import_fee, export_fee = self.fees.rates(starts, step_hours, 0 * energy_eur_per_kwh)
        if self.premium_stops_at_negative_prices:
            export_fee = costs.without_premium(export_fee, negative_share)
        import_fee = import_fee + costs.spot_surcharge(self.import_spot_factor, day_ahead_eur_per_kwh)
        export_fee = export_fee - costs.spot_surcharge(self.export_spot_factor, day_ahead_eur_per_kwh)
        return import_fee + self.vat * (import_fee + energy_eur_per_kwh), export_fee

    def in_peak_hours(self, starts: pd.DatetimeIndex, step_hours: float) -> Floats:
        """Return 1 for each step that counts toward the peak, and otherwise 0. A step that a period touches counts."""
        if not self.peak_periods:
            return np.ones(len(starts))
        marked = tuple(replace(period, import_eur_per_kwh=1.0) for period in self.peak_periods)
        covered_share, _ = Tariff(self.fees.timezone, 0.0, periods=marked).rates(starts, step_hours, np.zeros(1))
        return (covered_share > 0).astype(float)


@dataclass(frozen=True)
class Terms:
    """The market rules and rates under which one day is planned and settled."""

    starts: pd.DatetimeIndex
    """The start of each step of the delivery day, in UTC. A plan's horizon continues beyond them."""
    step_hours: float
    trade: Procurement
    """The day-ahead auction, the site's tariff, or the homes' retail contracts."""
    planning_short_eur_per_mwh: Floats | float = 40.0
    """The premium over the day-ahead price that plans and delivery assume for being short, by step of the day."""
    planning_long_eur_per_mwh: Floats | float = 30.0
    """The discount that they assume for being long."""
    fee_eur_per_kwh: float = 0.0
    """The import fee of a home that has no `charges`."""
    unserved_eur_per_kwh: float = 1.0
    charges: Mapping[str, Charges] = field(default_factory=dict)
    """By the name that homes refer to."""
    timezone: str = "UTC"
    """The homes' time zone, which decides when a month begins."""
    notices: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Temporary restrictions, with a row per step: `import_limit_kw`, `export_limit_kw` and `devices_limit_kw` with
    a column per home, and `out_of_service` and `held` with a column per device."""
    communities: Mapping[str, Community] = field(default_factory=dict)
    """By the name that homes refer to."""
    reserves: ReserveTerms | None = field(default=None, metadata={"optional": True})
    """None if the strategy sells no reserves."""

    @property
    def auction(self) -> Auction:
        """The auction's rules, for code that writes orders. Only valid if `trade.takes_bids`."""
        if not isinstance(self.trade, Auction):
            raise TypeError("These terms have no auction, so there are no orders to write.")
        return self.trade

    @property
    def steps_per_product(self) -> int:
        return self.trade.steps_per_product(self.step_hours)

    @cached_property
    def months(self) -> Ints:
        """The local calendar month of each step, counted from January of the year 0."""
        local = self.starts.tz_convert(self.timezone)
        return local.tz_localize(None).to_numpy().astype("datetime64[M]").astype(np.int32) + 12 * 1970

    def since(self, step: int) -> Self:
        """Return the terms from this step on. Each step is a product of its own, as in the intraday auctions."""
        steps = len(self.starts)
        return replace(
            self,
            starts=self.starts[step:],
            trade=self.trade.with_product_minutes(round(60 * self.step_hours)),
            planning_short_eur_per_mwh=np.broadcast_to(self.planning_short_eur_per_mwh, steps)[step:],
            planning_long_eur_per_mwh=np.broadcast_to(self.planning_long_eur_per_mwh, steps)[step:],
            reserves=self.reserves and self.reserves.since(step),
        )

    def by_product(self, values: Floats) -> Floats:
        """Average [..., step] values over each product of the day. Steps after the day are left unchanged."""
        day_steps = len(self.starts)
        size = self.steps_per_product
        means = values[..., :day_steps].reshape(*values.shape[:-1], day_steps // size, size).sum(-1) / size
        return np.concatenate([means.repeat(size, -1), values[..., day_steps:]], -1)

    def with_another_day(self, steps: int) -> Ints:
        """Return the indices of a horizon's steps, followed by those of its last 24 hours again.

        Indexing prices with them gives a guess for the cars that stay beyond the horizon.
        """
        last_day = max(steps - round(24 / self.step_hours), 0)
        return np.concatenate([np.arange(steps), np.arange(last_day, steps)])

    def planning_prices(self, starts: pd.DatetimeIndex, price_eur_per_mwh: Floats) -> tuple[Floats, Floats]:
        """Return the short and long prices in EUR/kWh, for a horizon that begins with the day's first step.

        There is no imbalance premium after midnight, because the next day's bid can still match any plan.
        """
        premium = np.zeros(len(starts))
        discount = np.zeros(len(starts))
        premium[: len(self.starts)] = self.planning_short_eur_per_mwh
        discount[: len(self.starts)] = self.planning_long_eur_per_mwh
        return self.trade.planning_prices(starts, self.step_hours, price_eur_per_mwh, premium, discount)

    def fees(
        self, names: Names, starts: pd.DatetimeIndex, price_eur_per_mwh: Floats, negative_share: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the import fee with VAT, and the export fee, of homes with these charges: [home, step or 1].

        While the prices are only expected, `negative_share` is the probability that each will be below zero.
        """
        if not self.charges:
            return np.full((len(names), 1), self.fee_eur_per_kwh), np.zeros((len(names), 1))
        energy_price = self.trade.import_price(starts, self.step_hours, price_eur_per_mwh)
        if negative_share is None:
            negative_share = (price_eur_per_mwh < 0).astype(float)
        rates = [
            charges.fee_rates(starts, self.step_hours, energy_price, price_eur_per_mwh / 1000, negative_share)
            for charges in self.charges.values()
        ]
        default = (self.fee_eur_per_kwh + 0 * energy_price, 0 * energy_price)
        by_home = np.array([*rates, default])[self._charges_index(names)]
        return by_home[:, 0], by_home[:, 1]

    def vat(self, names: Names) -> Floats:
        """Return the rate of VAT of homes with these charges."""
        return np.array([*(charges.vat for charges in self.charges.values()), 0.0])[self._charges_index(names)]

    def peak_charges(self, names: Names) -> tuple[Floats, Floats]:
        """Return the price per kW of the month's peak, and the free peak in kW, of homes with these charges."""
        rates = [(charges.peak_eur_per_kw_month, charges.peak_floor_kw) for charges in self.charges.values()]
        by_home = np.array([*rates, (0.0, 0.0)])[self._charges_index(names)]
        return by_home[:, 0], by_home[:, 1]

    def in_peak_hours(self, names: Names, starts: pd.DatetimeIndex) -> Floats:
        """Return 1 where the import of homes with these charges counts toward their peak: [home, step or 1]."""
        if not any(charges.peak_periods for charges in self.charges.values()):
            return np.ones((len(names), 1))
        by_charges = [charges.in_peak_hours(starts, self.step_hours) for charges in self.charges.values()]
        return np.array([*by_charges, np.ones(len(starts))])[self._charges_index(names)]

    def _charges_index(self, names: Names) -> Ints:
        """Return each name's place in `charges`. An unknown name gives -1, which selects a default appended last."""
        return rows_in(self.charges, names)
