"""Settlement: what a delivered day cost the portfolio, and each home's share of that.

The formulas are those of `costs`, which plans use too. This module applies them to the metered flows and the published
prices, and allocates the result to the homes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optimization import costs
from optimization.arrays import Floats, take
from optimization.delivery.simulator import Delivery
from optimization.fleet import Fleet, State, update_peaks
from optimization.market.procurement import Retail
from optimization.market.rates import HomeRates
from optimization.market.terms import Terms
from optimization.market.trades import DAY_AHEAD_AUCTION, Traded
from optimization.network.settlement import NetworkSettlement, settle_network
from optimization.reserve_settlement import ReserveSettlement, settle_reserves
from optimization.sharing import SharedEnergy, allocate
from optimization.sites import Sites

BALANCED_KWH = 1e-9
"""A portfolio that is short by no more than this in a step has met its position."""
HOMES_PER_BATCH = 4096
"""Homes are billed in batches, so that a large portfolio's arrays by step are never all in memory."""


@dataclass(frozen=True)
class SettlementPrices:
    """The published prices of each step, in EUR/MWh. The imbalance prices are NaN where none is published."""

    day_ahead: Floats
    short: Floats
    long: Floats
    stock: float
    """The price at which the day's fall in stored energy is charged, and a rise credited. It is the same on every day
    of a run, so only the run's net change counts."""


@dataclass(frozen=True)
class Settlement:
    steps: pd.DataFrame
    """The portfolio's position, metered energy and prices in each step."""
    homes: pd.DataFrame
    """Each home's share of every cost item. The shares add up to the portfolio's cost."""
    figures: dict[str, float]
    """The cost items and their total, and the energies and cycles behind them."""
    prices_estimated: bool
    """Whether any imbalance price was estimated from the day-ahead price."""
    network: NetworkSettlement | None = None
    sharing: SharedEnergy | None = None
    """None if no home is in a community."""
    reserves: ReserveSettlement | None = None


@dataclass(frozen=True)
class _MarketBill:
    """What the portfolio as a whole paid for its energy in each step."""

    day_ahead_eur: Floats
    intraday_eur: Floats
    """Of all auctions other than the day-ahead one."""
    deviation_eur: Floats
    """For the energy metered beyond the position: the imbalance, or on a tariff the whole bill."""
    day_ahead_kwh: Floats
    short_eur_per_mwh: Floats
    long_eur_per_mwh: Floats
    home_eur_per_kwh: Floats
    """The price at which each home's own flow is allocated to it."""

    @property
    def total_eur(self) -> float:
        return float(self.day_ahead_eur.sum() + self.intraday_eur.sum() + self.deviation_eur.sum())


class _HomeBills(NamedTuple):
    """What each home pays for the flow through its own meter, apart from a peak charge."""

    energy_eur: Floats
    fees_eur: Floats
    sharing: SharedEnergy | None = None
    sharing_saved_eur: float = 0.0
    """How much more all homes would have paid for the same flows without their communities."""


def settle(
    fleet: Fleet,
    terms: Terms,
    start: State,
    delivery: Delivery,
    position: Floats,
    prices: SettlementPrices,
    traded: Sequence[Traded] = (),
) -> Settlement:
    """Settle a day that began in the state `start`.

    `position` is the total of all auctions in kWh per step, and `traded` holds their results in any order. Without
    `traded`, the whole position was bought day-ahead.
    """
    metered_kwh = _total_by_step(delivery.flow_kwh)
    assets_kwh = np.zeros_like(metered_kwh)
    network = None
    if fleet.network and delivery.network:
        network = settle_network(
            fleet.network, terms.starts, terms.step_hours, start.network, delivery.flow_kwh, delivery.network
        )
        assets_kwh = delivery.network.net_kwh
        metered_kwh = metered_kwh + assets_kwh
    reserves = settle_reserves(fleet, terms, delivery.reserves) if delivery.reserves else None
    # Called aFRR energy is paid with the reserves, and so is neither imbalance nor a home's own energy.
    called_kwh = reserves.home_called_kwh.sum(0) if reserves else np.zeros_like(metered_kwh)
    bill = _market_bill(terms, prices, traded, position, metered_kwh - called_kwh)

    # Each home pays for its own flow. What is left of the bill comes from the bid's errors, and is shared by size.
    size = _home_sizes(delivery.sites)
    bills = _home_bills(fleet, terms, delivery, prices.day_ahead, bill.home_eur_per_kwh)
    energy_eur = bills.energy_eur
    fees_eur = bills.fees_eur + _peak_charges_eur(fleet, terms, start, delivery)
    if reserves:
        energy_eur = energy_eur - reserves.home_called_kwh @ bill.home_eur_per_kwh
        fees_eur += _counterflow_fees_eur(delivery)
    assets_eur = assets_kwh @ bill.home_eur_per_kwh
    if isinstance(terms.trade, Retail):
        # Nothing is netted between homes, so the portfolio pays just the sum of their bills.
        tariff_eur = energy_eur.sum() + assets_eur
    else:
        tariff_eur = 0.0 if terms.trade.takes_bids else bill.total_eur
    imbalance_eur = bill.deviation_eur if terms.trade.takes_bids else np.zeros(len(position))
    portfolio_eur = bill.total_eur if terms.trade.takes_bids else tariff_eur
    balancing_eur = portfolio_eur - energy_eur.sum() - assets_eur
    homes = pd.DataFrame(
        {
            "energy_eur": energy_eur,
            "balancing_eur": balancing_eur * size / size.sum(),
            **_device_costs(fleet, terms, start, delivery, prices.stock),
            "fees_eur": fees_eur,
            "reserve_eur": reserves.home_eur if reserves else 0.0,
        }
    )
    if network:
        homes["network_eur"] = (assets_eur + network.cost_eur) * size / size.sum()

    market_eur = {
        "day_ahead_eur": bill.day_ahead_eur,
        "intraday_eur": bill.intraday_eur,
        "imbalance_eur": imbalance_eur,
    }
    figures = _cost_figures(market_eur, tariff_eur, homes.sum(), network) | _usage_figures(fleet, delivery)
    if bills.sharing:
        figures["shared_kwh"] = bills.sharing.received_kwh.sum()
        figures["sharing_saved_eur"] = bills.sharing_saved_eur
    if network:
        figures |= network.figures
    if reserves:
        figures |= reserves.figures
    homes["total_eur"] = homes.sum(axis=1)
    homes.insert(0, "home_id", pd.array(fleet.homes.ids, "str"))
    steps = pd.DataFrame(
        {
            "start": terms.starts,
            "position_kwh": bill.day_ahead_kwh,
            "intraday_kwh": position - bill.day_ahead_kwh,
            "metered_kwh": metered_kwh,
            "called_kwh": called_kwh,
            "curtailed_kwh": _total_by_step(delivery.curtailed_kwh),
            "price_eur_per_mwh": prices.day_ahead,
            "short_price_eur_per_mwh": bill.short_eur_per_mwh,
            "long_price_eur_per_mwh": bill.long_eur_per_mwh,
            **market_eur,
        }
    )
    return Settlement(
        steps=steps,
        homes=homes,
        figures={name: float(value) for name, value in figures.items()},
        prices_estimated=terms.trade.takes_bids and bool(np.isnan(prices.short + prices.long).any()),
        network=network,
        sharing=bills.sharing,
        reserves=reserves,
    )


def _market_bill(
    terms: Terms, prices: SettlementPrices, traded: Sequence[Traded], position_kwh: Floats, metered_kwh: Floats
) -> _MarketBill:
    traded = traded or [Traded.at(DAY_AHEAD_AUCTION, position_kwh, prices.day_ahead)]
    no_trade = Traded.at(DAY_AHEAD_AUCTION, np.zeros(len(position_kwh)), prices.day_ahead)
    day_ahead = next((trade for trade in traded if trade.is_day_ahead), no_trade)
    short, long = terms.trade.settlement_prices(
        terms.starts, terms.step_hours, prices.day_ahead, prices.short, prices.long
    )
    deviation_kwh = metered_kwh - position_kwh
    # Where the homes offset each other, rounding must not decide at which of the two prices they are billed.
    deviation_eur_per_kwh = costs.imbalance_price(short, long, deviation_kwh - BALANCED_KWH) / 1000
    return _MarketBill(
        day_ahead_eur=day_ahead.cost_eur,
        intraday_eur=sum((trade.cost_eur for trade in traded if not trade.is_day_ahead), np.zeros(len(position_kwh))),
        deviation_eur=deviation_kwh * deviation_eur_per_kwh,
        day_ahead_kwh=day_ahead.volume_kwh,
        short_eur_per_mwh=short,
        long_eur_per_mwh=long,
        home_eur_per_kwh=terms.trade.home_price(prices.day_ahead / 1000, deviation_eur_per_kwh),
    )


def _batches(homes: int) -> list[slice]:
    return [slice(first, first + HOMES_PER_BATCH) for first in range(0, max(homes, 1), HOMES_PER_BATCH)]


def _total_by_step(kwh: Floats) -> Floats:
    """Sum a [home, step] array over the homes."""
    return np.sum([kwh[rows].sum(0) for rows in _batches(len(kwh))], axis=0)


def _by_row(kwh: Floats, reduce: Callable[[Floats], Floats]) -> Floats:
    """Reduce a [home or device, step] array to one value for each row."""
    return np.concatenate([reduce(kwh[rows]) for rows in _batches(len(kwh))])


def _unserved_kwh(delivery: Delivery) -> Floats:
    """Return each device's unserved energy over the day."""
    return _by_row(delivery.unserved_kwh, lambda kwh: kwh.sum(1))


def _home_sizes(sites: Sites) -> Floats:
    """Return each home's load plus PV over the day, the key by which common costs are shared. It is never zero."""
    size = np.empty(len(sites))
    for rows in _batches(len(sites)):
        size[rows] = (sites.load_kwh[rows] + sites.pv_kwh[rows]).sum((1, 2)) + 1e-9
    return size


def _home_bills(
    fleet: Fleet, terms: Terms, delivery: Delivery, day_ahead_eur_per_mwh: Floats, portfolio_eur_per_kwh: Floats
) -> _HomeBills:
    """Bill each home's flow at its retail rates or the portfolio's price, and what it shared at its community's."""
    if fleet.homes.membership is None and not isinstance(terms.trade, Retail):
        return _HomeBills(_by_row(delivery.flow_kwh, lambda kwh: kwh @ portfolio_eur_per_kwh), _fees_eur(delivery))

    flow_kwh = delivery.flow_kwh[:]  # A community's members may lie in any batch, so all flows are read.
    rates = HomeRates.of(fleet.homes, terms, terms.starts, day_ahead_eur_per_mwh)
    if rates.retail:
        import_rate = rates.retail.import_eur_per_kwh
        export_rate = rates.retail.export_eur_per_kwh
    else:
        import_rate = export_rate = np.broadcast_to(portfolio_eur_per_kwh, flow_kwh.shape)
    energy_eur = costs.fees_eur(import_rate, -export_rate, flow_kwh).sum(1)
    fees_eur = costs.fees_eur(rates.import_fee, rates.export_fee, flow_kwh).sum(1)
    if rates.members is None:
        return _HomeBills(energy_eur, fees_eur)

    assert rates.received_fee is not None
    rows = rates.members.home
    shared = allocate(rates.members, flow_kwh[rows])
    price = rates.members.price_eur_per_kwh[:, None]
    energy_change = shared.received_kwh * (price - import_rate[rows]) - shared.given_kwh * (price - export_rate[rows])
    fee_change = shared.received_kwh * (rates.received_fee - rates.import_fee[rows])
    energy_eur[rows] += energy_change.sum(1)
    fees_eur[rows] += fee_change.sum(1)
    return _HomeBills(energy_eur, fees_eur, shared, -float(energy_change.sum() + fee_change.sum()))


def _fees_eur(delivery: Delivery) -> Floats:
    """Return each home's fees and VAT."""
    fees = np.empty(len(delivery.sites))
    for rows in _batches(len(delivery.sites)):
        fees[rows] = take(delivery.sites, rows).fees_eur(delivery.flow_kwh[rows][:, None]).sum((1, 2))
    return fees


def _counterflow_fees_eur(delivery: Delivery) -> Floats:
    """Return each home's fees on what the response to the frequency adds to both its import and its export."""
    assert delivery.reserves is not None
    both_fees = (delivery.sites.import_fee_eur_per_kwh + delivery.sites.export_fee_eur_per_kwh)[:, 0]
    return (both_fees * delivery.reserves.counterflow_kwh).sum(1)


def _peak_charges_eur(fleet: Fleet, terms: Terms, start: State, delivery: Delivery) -> Floats:
    """Return what each home pays for raising its peak of the month on this day."""
    price_eur_per_kw, floor_kw = terms.peak_charges(fleet.homes.charges)
    rise_kw = np.zeros(len(fleet.homes))
    for rows in _batches(len(fleet.homes)):
        if price_eur_per_kw[rows].any():
            flow_kw = delivery.flow_kwh[rows] * (delivery.sites.in_peak_hours[rows, 0] / terms.step_hours)
            _, rise_kw[rows] = update_peaks(start.peaks, terms.months, fleet.homes.ids[rows], flow_kw, floor_kw[rows])
    return price_eur_per_kw * rise_kw


def _device_costs(
    fleet: Fleet, terms: Terms, start: State, delivery: Delivery, stock_eur_per_mwh: float
) -> dict[str, Floats]:
    """Return the cost items that arise in devices, summed by home, under the names of their columns."""
    devices = fleet.devices

    def by_home(amounts: Floats) -> Floats:
        # Resident devices come first in a fleet, so `amounts` may cover only those.
        return np.bincount(devices.home[: len(amounts)], amounts, len(delivery.sites)).astype(float)

    aging_eur = costs.aging_eur(devices.full_cycle_eur, delivery.cycles)
    fall_kwh = start.residents.level_kwh - delivery.end.residents.level_kwh
    return {
        "aging_eur": by_home(aging_eur * ~devices.visits),
        "ev_aging_eur": by_home(aging_eur * devices.visits),
        "unserved_eur": costs.unserved_eur(terms.unserved_eur_per_kwh, by_home(_unserved_kwh(delivery))),
        "stock_eur": costs.stock_eur(stock_eur_per_mwh / 1000, by_home(fall_kwh * fleet.residents.stock_share)),
    }


def _cost_figures(
    market_eur: dict[str, Floats], tariff_eur: float, home_totals: pd.Series, network: NetworkSettlement | None
) -> dict[str, float]:
    """Return the portfolio's cost items and their total. A tariff has no imbalance: its bill counts as other cost."""
    network_eur = network.cost_eur if network else 0.0
    figures = {
        **{item: float(by_step.sum()) for item, by_step in market_eur.items()},
        **{item: home_totals[item] for item in ("aging_eur", "ev_aging_eur", "unserved_eur", "stock_eur")},
        "other_eur": home_totals["fees_eur"] + tariff_eur + network_eur,
        "reserve_eur": home_totals["reserve_eur"],
    }
    return figures | {"total_eur": sum(figures.values())}


def _usage_figures(fleet: Fleet, delivery: Delivery) -> dict[str, float]:
    """Return the batteries' mean wear, and the demand and unserved energy of each kind of use."""
    devices = fleet.devices
    is_battery = devices.roles.cycling
    batteries = max(is_battery.sum(), 1)
    figures: dict[str, Any] = {
        "battery_cycles": delivery.cycles @ is_battery / batteries,
        "life_used": (delivery.cycles / devices.life_cycles) @ is_battery / batteries,
    }
    unserved_kwh = _unserved_kwh(delivery)
    # A device's use is EV charging, or the meter column that it serves. A battery has none, which is "".
    use = np.where(devices.visits, "ev_kwh", devices.draw)
    for name in sorted({"hot_water_kwh", "ev_kwh", *use} - {""}):
        figures[f"unserved_{name}"] = unserved_kwh @ (use == name)
        figures[name] = delivery.demand_kwh @ (use == name)
    return figures
