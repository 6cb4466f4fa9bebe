"""Sums each home's bills and its devices' energy over a month. One day is in memory at a time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from flows.billing import members
from flows.billing.bills import BillingDay
from flows.billing.payouts import beside_own_rule, gain_shares, unrounded_payout_eur
from flows.billing.period import BillingPeriod
from flows.day.ledger import RESERVE_HOLDINGS
from optimization.market.reserves import PRODUCTS
from storage.input_kinds import KINDS
from storage.inputs.store import InputStore

HOURS = [f"hour_{hour}" for hour in range(24)]
"""The columns with the batteries' net energy in each hour of the site's clock."""


@dataclass(frozen=True, eq=False)
class MonthTotals:
    """A month's figures by `home_id`, before any rounding."""

    sums: pd.DataFrame
    homes: pd.DataFrame
    """Each home's `first_day` and `last_day`, and its contract and community on the last."""
    site_shares: dict[str, tuple[pd.Index, pd.Series]]
    """See `members.site_shares`."""
    reserve_pay_eur: pd.DataFrame
    """What each battery was paid for reserves, by `home_id` and `device_id`, with a column for each product."""

    @classmethod
    def of(cls, period: BillingPeriod) -> Self:
        """Bill the days of a period that has at least one, and that has passed its `check`."""
        has_allocations = bool(InputStore(period.workspace, KINDS["allocations"]).partitions())
        estimated_days = period.days_marked("estimated")
        simulated_days = period.days_marked("simulated")
        uncalled_days = period.days_marked("calls_not_simulated")
        figures = []
        reserve_pay = []
        homes = []
        weights = []
        for day, steered, own_rule in period.billing_days():
            flows = day.flows(steered)
            gain_share = gain_shares(day)
            bills = beside_own_rule(day.bills(steered, flows), day.bills(own_rule), gain_share)
            parts = [bills, _device_energy(day, steered.strategy)]
            if has_allocations and day.rates.members is not None:
                parts.append(members.against_allocations(day, flows))
            counts = {
                "days": 1,
                "estimated_days": int(day.day in estimated_days),
                "simulated_days": int(day.day in simulated_days),
                "uncalled_days": int(day.day in uncalled_days),
            }
            figures.append(pd.concat(parts, axis=1).assign(**counts))
            reserve_pay.append(_reserve_pay_eur(day, steered.strategy))
            contracts = day.workspace.portfolio.homes.set_index("home_id")[["retail", "community", "has_load"]]
            homes.append(contracts.assign(gain_share=gain_share, last_day=str(day.day)))
            weights.append(members.key_weights(day, bills))

        by_home = pd.concat(homes).groupby("home_id")
        latest = by_home.last().assign(first_day=by_home["last_day"].first())
        month_weights = pd.concat(weights).groupby(["community", "home_id"]).sum()
        sums = pd.concat(figures).groupby("home_id").sum(min_count=1)
        reserve_pay_eur = pd.concat(reserve_pay).groupby(["home_id", "device_id"]).sum()
        return cls(sums, latest, members.site_shares(latest, month_weights), reserve_pay_eur)

    def unrounded_due_eur(self) -> pd.Series:
        """Return what each home pays for the month. Corrections compare these, so that rounding causes none."""
        own_eur = self.sums["bill_eur"] - unrounded_payout_eur(self.sums)
        return own_eur + members.pass_on(own_eur, self.site_shares)


def _reserve_pay_eur(day: BillingDay, strategy: str) -> pd.DataFrame:
    """Return the day's part of `MonthTotals.reserve_pay_eur`."""
    rows = day.read(RESERVE_HOLDINGS, strategy, ["device_id", "product", "reserve_eur"])
    cost_eur = rows.groupby(["device_id", "product"])["reserve_eur"].sum().unstack()
    pay_eur = 0.0 - cost_eur.reindex(columns=list(PRODUCTS)).astype(float).fillna(0.0)
    home_ids = day.workspace.portfolio.devices["home_id"].reindex(pay_eur.index)
    return pay_eur.set_axis(pd.MultiIndex.from_arrays([home_ids, pay_eur.index], names=["home_id", "device_id"]))


def _device_energy(day: BillingDay, strategy: str) -> pd.DataFrame:
    """Return what each home's batteries, cars and heating took and gave, and how much of its PV was curtailed."""
    devices = day.workspace.portfolio.devices
    rows = day.read("deliveries", strategy, ["start", "device_id", "energy_kwh"])
    energy_kwh = np.nan_to_num(day.on_grid(rows, "device_id", devices.index, "energy_kwh"))
    is_car = devices.visits.to_numpy(bool)
    is_heating = (devices.draw != "").to_numpy()
    is_battery = ~is_car & ~is_heating
    charged_kwh = np.maximum(energy_kwh, 0).sum(1)
    discharged_kwh = np.maximum(-energy_kwh, 0).sum(1)

    hour_of_step = day.starts.tz_convert(day.workspace.settings.site.timezone).hour.to_numpy()
    by_hour_kwh = energy_kwh @ (hour_of_step[:, None] == np.arange(len(HOURS)))
    by_device = {
        "batteries": is_battery.astype(int),
        "battery_charged_kwh": charged_kwh * is_battery,
        "battery_discharged_kwh": discharged_kwh * is_battery,
        "ev_charged_kwh": charged_kwh * is_car,
        "ev_discharged_kwh": discharged_kwh * is_car,
        "heating_kwh": charged_kwh * is_heating,
        **dict(zip(HOURS, by_hour_kwh.T * is_battery, strict=True)),
    }
    by_home = pd.DataFrame(by_device).groupby(devices.home_id.array).sum().reindex(day.home_ids, fill_value=0)
    rows = day.read("home_flows", strategy, ["home_id", "curtailed_kwh"])
    return by_home.assign(curtailed_kwh=rows.groupby("home_id")["curtailed_kwh"].sum())
