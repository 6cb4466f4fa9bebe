"""Checks the reserves: the awards and their pay, what each battery kept free, and its response to the frequency.

Within a step a battery runs at `base + called aFRR + fcr × x`, where x follows the frequency. The result tables hold
only the step's energy, so the base power is worked out from that.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flows.audit.devices import level_change_kwh
from flows.audit.findings import TOLERANCE_KWH, Checker, Floats
from flows.audit.records import DayRecords

PRODUCTS = ("fcr", "afrr_up", "afrr_down")
NOMINAL_HZ = 50.0


@dataclass(frozen=True)
class Reserves:
    """One day's holdings, and how the batteries ran with them. Arrays are [step, battery] unless stated."""

    records: DayRecords
    held_kw: dict[str, Floats]
    """By product."""
    signals: list[tuple[Floats, Floats]]
    """For each step, the FCR signal x of every frequency reading, and the hours for which it holds."""
    energy_kwh: Floats
    called_kwh: dict[str, Floats]
    """By aFRR product. Energy that is taken from the grid is positive."""

    @classmethod
    def of(cls, records: DayRecords) -> "Reserves":
        ids = records.batteries.index
        holdings = records.table("reserve_holdings").reindex(columns=["start", "device_id", "product", "held_kw"])
        held_kw = {}
        for product in PRODUCTS:
            sums = holdings[holdings["product"] == product].groupby(["start", "device_id"]).held_kw.sum()
            held_kw[product] = sums.unstack().reindex(index=records.starts, columns=ids).fillna(0).to_numpy(float)
        called_kwh = {}
        for product, sign in (("afrr_up", -1), ("afrr_down", 1)):
            share, _ = _calls(records, product)
            called_kwh[product] = sign * share[:, None] * held_kw[product] * records.hours
        return cls(
            records,
            held_kw,
            _fcr_signals(records, held_kw["fcr"].any()),
            records.stored("deliveries", "energy_kwh", ids),
            called_kwh,
        )

    @property
    def holds(self) -> np.ndarray:
        return np.sum(list(self.held_kw.values()), axis=0) > 0

    @property
    def total_called_kwh(self) -> Floats:
        return self.called_kwh["afrr_up"] + self.called_kwh["afrr_down"]

    @property
    def response_kwh(self) -> Floats:
        """The net energy of the response to the frequency."""
        return self.held_kw["fcr"] * np.array([signal @ hours for signal, hours in self.signals])[:, None]

    @property
    def base_kwh(self) -> Floats:
        return self.energy_kwh - self.response_kwh - self.total_called_kwh

    def energy_at_full_response(self) -> tuple[Floats, Floats]:
        """Return each battery's energy if all that it holds were called for the whole step: upward, and downward."""
        hours = self.records.hours
        giving = self.base_kwh - (self.held_kw["fcr"] + self.held_kw["afrr_up"]) * hours
        taking = self.base_kwh + (self.held_kw["fcr"] + self.held_kw["afrr_down"]) * hours
        return giving, taking

    def level_changes_kwh(self) -> Floats:
        """Return the change of each level, with the losses counted for each frequency reading."""
        batteries = self.records.batteries
        efficiencies = batteries.charge_efficiency.to_numpy(), batteries.discharge_efficiency.to_numpy()
        steady_kwh = self.energy_kwh - self.response_kwh
        changes = [
            level_change_kwh(self._by_reading(step, steady_kwh, self.held_kw["fcr"]), *efficiencies).sum(axis=0)
            for step in range(len(self.signals))
        ]
        return np.array(changes)

    def imports_kwh(self, flow_kwh: Floats) -> Floats:
        """Return what each home's meter counts as import, [step, home], given its net flow."""
        records = self.records
        fcr_kw = records.sum_by_home(self.held_kw["fcr"], records.batteries)
        steady_kwh = flow_kwh - records.sum_by_home(self.response_kwh, records.batteries)
        steps = range(len(self.signals))
        return np.array([np.maximum(self._by_reading(step, steady_kwh, fcr_kw), 0).sum(axis=0) for step in steps])

    def _by_reading(self, step: int, steady_kwh: Floats, fcr_kw: Floats) -> Floats:
        """Return the energy during each frequency reading of a step, as [reading, column]."""
        signal, hours = self.signals[step]
        return hours[:, None] * (steady_kwh[step] / self.records.hours + signal[:, None] * fcr_kw[step])


def check_headroom(reserves: Reserves, check: Checker, opening_kwh: Floats) -> None:
    """Check that each battery had the power and the energy to deliver what it held."""
    records = reserves.records
    rules = records.settings.reserves
    batteries = records.batteries
    ids = batteries.index
    holds = reserves.holds
    fcr, up, down = (reserves.held_kw[product] for product in PRODUCTS)
    check.at_least("reserve holdings", np.minimum.reduce([fcr, up, down]), 0.0, ids, where=holds)

    in_service = 1 - records.restriction("out_of_service", ids, default=0.0)
    base_kw = reserves.base_kwh / records.hours
    fcr_kw = rules.fcr_power_factor * fcr
    check.at_most("reserve power", base_kw + fcr_kw + down, batteries.charge_kw.to_numpy() * in_service, ids, holds)
    check.at_most("reserve power", fcr_kw + up - base_kw, batteries.discharge_kw.to_numpy() * in_service, ids, holds)

    charge_efficiency = batteries.charge_efficiency.to_numpy()
    discharge_efficiency = batteries.discharge_efficiency.to_numpy()
    lowest = batteries.min_kwh.to_numpy() + (fcr * rules.fcr_hours + up * rules.afrr_hours) / discharge_efficiency
    highest = batteries.capacity_kwh.to_numpy() - (fcr * rules.fcr_hours + down * rules.afrr_hours) * charge_efficiency
    base_change = level_change_kwh(reserves.base_kwh, charge_efficiency, discharge_efficiency)
    running_loss = batteries.running_loss_kw.to_numpy() * records.hours
    for level in (opening_kwh, opening_kwh + base_change - running_loss):
        check.at_least("reserve energy", level, lowest, ids, holds)
        check.at_most("reserve energy", level, highest, ids, holds)


def reserve_cost_eur(reserves: Reserves, check: Checker) -> float:
    """Clear the offers at the published prices, and return the penalties and the called energy, less the pay."""
    records = reserves.records
    rules = records.settings.reserves
    total = 0.0
    for product in PRODUCTS:
        awarded_kw, pay_eur = _award(records, product)
        held_kw = reserves.held_kw[product].sum(axis=1)
        check.at_most("holdings within the award", held_kw, awarded_kw, where=held_kw > 0)
        held_share = np.minimum(held_kw / np.maximum(awarded_kw, TOLERANCE_KWH), 1)
        total += float(pay_eur @ (rules.penalty * (1 - held_share) - (1 - rules.provider_share) * held_share))
    for product, called_kwh in reserves.called_kwh.items():
        _, price = _calls(records, product)
        total += float(called_kwh.sum(axis=1) @ price) / 1000
    return total


def _award(records: DayRecords, product: str) -> tuple[Floats, Floats]:
    """Return the awarded power and its full pay in each step. FCR is paid the published price, and aFRR as offered."""
    published = _by_step(records, records.inputs.reserve_prices(), product, "price_eur_per_mw_h")
    awarded_kw = np.zeros(len(published))
    pay_eur = np.zeros(len(published))
    offers = records.table("reserve_bids")
    for offer in offers[offers["product"] == product].itertuples() if len(offers) else ():
        wins = (records.starts >= offer.start) & (records.starts < offer.end) & (offer.price_eur_per_mw_h <= published)
        price = published[wins] if product == "fcr" else offer.price_eur_per_mw_h
        awarded_kw[wins] += offer.volume_kw
        pay_eur[wins] += offer.volume_kw * price * records.hours / 1000
    return awarded_kw, pay_eur


def _calls(records: DayRecords, product: str) -> tuple[Floats, Floats]:
    """Return the mean called share of an aFRR product in each step, and the price of that energy in EUR/MWh."""
    share = np.zeros(len(records.starts))
    weighted_price = np.zeros(len(records.starts))
    calls = records.inputs.reserve_calls()
    for call in calls[calls["product"] == product].itertuples():
        part = call.share * records.overlap(call.start, call.end)
        share += part
        weighted_price += part * call.price_eur_per_mwh
    return share, weighted_price / np.where(share > 0, share, 1.0)


def _by_step(records: DayRecords, rows: pd.DataFrame, product: str, column: str) -> Floats:
    values = np.full(len(records.starts), np.nan)
    for row in rows[rows["product"] == product].itertuples():
        values[(records.starts >= row.start) & (records.starts < row.end)] = getattr(row, column)
    return values


def _fcr_signals(records: DayRecords, holds_fcr: bool) -> list[tuple[Floats, Floats]]:
    """Return each step's signals and their durations. A reading holds until the next, and before the first x is 0."""
    if not holds_fcr:
        return [(np.zeros(1), np.full(1, records.hours))] * len(records.starts)
    rules = records.settings.reserves
    readings = records.inputs.frequency()
    deviation = readings.frequency_hz.to_numpy(float) - NOMINAL_HZ
    signal = np.clip(deviation / rules.fcr_full_response_hz, -1, 1)
    signal[np.round(np.abs(deviation), 9) <= rules.fcr_deadband_hz] = 0
    signal = np.r_[0.0, signal]
    reading_hours = ((readings.start - records.starts[0]) / pd.Timedelta(hours=1)).to_numpy(float)
    edges = np.r_[-np.inf, reading_hours, np.inf]

    signals = []
    for step in range(len(records.starts)):
        hours = np.diff(edges.clip(step * records.hours, (step + 1) * records.hours))
        signals.append((signal[hours > 0], hours[hours > 0]))
    return signals
