"""Recomputes `other_eur`: fees, VAT, peak charges, energy sharing, and the tariff or the homes' retail bills."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flows.audit.findings import Checker, Floats
from flows.audit.records import DayRecords
from storage.settings.tariff import WEEKDAYS, ChargesSettings, PeriodSettings, TariffSettings, minutes_of

_DAY_AHEAD_CONTRACT = TariffSettings(import_eur_per_kwh=0.0, dynamic=True, dynamic_export=True)


@dataclass
class MonthlyPeaks:
    """Each home's highest import so far in the calendar month."""

    month: date = date.min
    power_kw: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class MeterFlows:
    """The energy through the homes' meters as [step, home]. With a reserve, a step can have both import and export."""

    import_kwh: Floats
    export_kwh: Floats

    @property
    def net_kwh(self) -> Floats:
        return self.import_kwh - self.export_kwh


@dataclass(frozen=True)
class _Sharing:
    """What the homes receive from their community and give to it as [step, home], and the rates by home."""

    received_kwh: Floats
    given_kwh: Floats
    price_eur_per_kwh: Floats
    fee_eur_per_kwh: Floats
    """NaN where the home's own import fee applies."""


def other_costs_eur(records: DayRecords, check: Checker, flows: MeterFlows, peaks: MonthlyPeaks) -> float:
    settings = records.settings
    homes = records.homes
    sharing = _share(records, check, flows)
    total = 0.0
    if settings.tariff is not None:  # All homes are behind one meter.
        import_rate, export_rate = _energy_rates(records, settings.tariff)
        site_flow = flows.net_kwh.sum(axis=1)
        total += float(site_flow @ np.where(site_flow > 0, import_rate, export_rate))

    for (charges_name, retail_name), columns in homes.groupby(["charges", "retail"]).indices.items():
        default_charges = ChargesSettings.model_construct(import_fee_eur_per_kwh=settings.market.import_fee_eur_per_kwh)
        charges = settings.charges[charges_name] if charges_name else default_charges
        contract = settings.tariff or _DAY_AHEAD_CONTRACT
        if not settings.market.trading and retail_name:
            contract = settings.retail[retail_name]
        total += _energy_charges_eur(records, flows, sharing, columns, charges, contract)
        total += _peak_charge_eur(records, flows.net_kwh[:, columns], homes.index[columns], charges, peaks)
    return total


def _energy_charges_eur(
    records: DayRecords,
    flows: MeterFlows,
    sharing: _Sharing,
    columns: NDArray,
    charges: ChargesSettings,
    contract: TariffSettings,
) -> float:
    """Return what the homes in `columns` pay per kWh. A community's internal price cancels, apart from its VAT."""
    spot = records.price / 1000
    import_rate, export_rate = _energy_rates(records, contract)
    import_fee = _rate_by_step(records, charges, charges.periods, "import_fee_eur_per_kwh")
    export_fee = _rate_by_step(records, charges, charges.periods, "export_fee_eur_per_kwh")
    if charges.premium_stops_at_negative_prices:
        export_fee = np.where(spot < 0, np.maximum(export_fee, 0), export_fee)
    # What a spot factor adds to the price counts as a fee, also on energy that is shared.
    if contract.dynamic:
        import_fee = import_fee + (charges.import_spot_factor - 1) * spot
    if contract.dynamic_export:
        export_fee = export_fee - (charges.export_spot_factor - 1) * spot

    received = sharing.received_kwh[:, columns]
    exported = flows.export_kwh[:, columns].sum(axis=1)
    from_grid = flows.import_kwh[:, columns].sum(axis=1) - received.sum(axis=1)
    fed_in = exported - sharing.given_kwh[:, columns].sum(axis=1)

    total = from_grid @ (import_fee * (1 + charges.vat) + charges.vat * import_rate)
    total += exported @ export_fee
    community_fee = sharing.fee_eur_per_kwh[columns]
    shared_fee = np.where(np.isnan(community_fee), import_fee[:, None], community_fee)
    total += (received * (shared_fee * (1 + charges.vat) + charges.vat * sharing.price_eur_per_kwh[columns])).sum()
    if not records.settings.market.trading:  # Otherwise the auctions or the site's tariff have paid for the energy.
        total += from_grid @ import_rate - fed_in @ export_rate
    return float(total)


def _peak_charge_eur(
    records: DayRecords, flow_kwh: Floats, ids: pd.Index, charges: ChargesSettings, peaks: MonthlyPeaks
) -> float:
    """Return the price of what the day adds to the month's peaks above the floor."""
    month = records.day.replace(day=1)
    if peaks.month != month:
        peaks.month = month
        peaks.power_kw.clear()
    counts = np.ones(len(records.starts), bool)
    if charges.peak_periods:
        counts = np.any([_minutes_within(records, period).any(axis=1) for period in charges.peak_periods], axis=0)
    before = np.array([peaks.power_kw.get(home_id, 0.0) for home_id in ids])
    after = np.maximum(before, flow_kwh[counts].max(axis=0, initial=0.0) / records.hours)
    peaks.power_kw.update(zip(ids, after, strict=True))
    rise = np.maximum(after, charges.peak_floor_kw) - np.maximum(before, charges.peak_floor_kw)
    return charges.peak_eur_per_kw_month * float(rise.sum())


def _share(records: DayRecords, check: Checker, flows: MeterFlows) -> _Sharing:
    """Divide each community's exports among its members, and compare with the table `sharing`."""
    homes = records.homes
    received = np.zeros(flows.import_kwh.shape)
    given = np.zeros(flows.import_kwh.shape)
    price = np.zeros(len(homes))
    fee = np.full(len(homes), np.nan)
    for name, community in records.settings.communities.items():
        members = np.flatnonzero(homes.community == name)
        imports = np.maximum(flows.net_kwh[:, members], 0)
        exports = np.maximum(-flows.net_kwh[:, members], 0)
        shares = _proportions(imports) if community.key == "dynamic" else homes.community_share.to_numpy()[members]
        received[:, members] = np.minimum(imports, shares * exports.sum(axis=1, keepdims=True))
        given[:, members] = _proportions(exports) * received[:, members].sum(axis=1, keepdims=True)
        price[members] = community.price_eur_per_kwh
        if community.import_fee_eur_per_kwh is not None:
            fee[members] = community.import_fee_eur_per_kwh
        ids = homes.index[members]
        check.equal("energy sharing", records.stored("sharing", "received_kwh", ids), received[:, members], ids)
        check.equal("energy sharing", records.stored("sharing", "given_kwh", ids), given[:, members], ids)
    return _Sharing(received, given, price, fee)


def _proportions(values: Floats) -> Floats:
    totals = values.sum(axis=1, keepdims=True)
    return values / np.where(totals > 0, totals, 1.0)


def _energy_rates(records: DayRecords, contract: TariffSettings) -> tuple[Floats, Floats]:
    """Return a contract's import and export rates in EUR/kWh, by step."""
    import_rate = _rate_by_step(records, contract, contract.periods, "import_eur_per_kwh")
    export_rate = _rate_by_step(records, contract, contract.periods, "export_eur_per_kwh")
    if contract.dynamic:
        import_rate += records.price / 1000
    if contract.dynamic_export:
        export_rate += records.price / 1000
    return import_rate, export_rate


def _rate_by_step(records: DayRecords, table: object, periods: Sequence[PeriodSettings], key: str) -> Floats:
    """Return a rate as its mean over each step's minutes. A later period overrides an earlier one."""
    rate = np.full((len(records.starts), records.settings.site.step_minutes), float(getattr(table, key)))
    for period in periods:
        if getattr(period, key) is not None:
            rate[_minutes_within(records, period)] = getattr(period, key)
    return rate.mean(axis=1)


def _minutes_within(records: DayRecords, period: PeriodSettings) -> NDArray:
    """Return whether each minute of the day lies in a period, as [step, minute]."""
    site = records.settings.site
    clock = pd.date_range(records.starts[0], records.end, freq="min", inclusive="left").tz_convert(site.timezone)
    minute_of_day = np.asarray(60 * clock.hour + clock.minute)
    within = np.zeros(len(clock), bool)
    for span in period.hours:
        begin, end = minutes_of(span)
        if begin < end:
            within |= (minute_of_day >= begin) & (minute_of_day < end)
        else:
            within |= (minute_of_day >= begin) | (minute_of_day < end)
    within &= np.isin(clock.month, period.months)
    if period.weekdays is not None:
        within &= np.isin(clock.day_of_week, [WEEKDAYS.index(name) for name in period.weekdays])
    if period.summer_time is not None:
        within &= np.array([bool(moment.dst()) for moment in clock]) == period.summer_time
    if period.first_day is not None:
        within &= clock.date >= period.first_day
    return within.reshape(len(records.starts), site.step_minutes)
