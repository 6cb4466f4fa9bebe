"""Settlement: what a delivered day cost the portfolio, and each home's share of that.

The formulas are those of `costs`, which plans use too. This module applies them to the metered flows and the published
prices, and allocates the result to the homes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forecasting.arrays import Allocator
from optimization import costs
from optimization.arrays import Floats, row_blocks
from optimization.delivery.simulator import Delivery
from optimization.fleet import Fleet, State
from optimization.home_bills import bill_homes
from optimization.market.procurement import Retail
from optimization.market.terms import Terms
from optimization.market.trades import DAY_AHEAD_AUCTION, Traded
from optimization.network.settlement import NetworkSettlement, settle_network
from optimization.reserve_settlement import ReserveSettlement, settle_reserves
from optimization.sharing import SharedEnergy

BALANCED_KWH = 1e-9
"""A portfolio that is short by no more than this in a step has met its position."""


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


def settle(
    fleet: Fleet,
    terms: Terms,
    start: State,
    delivery: Delivery,
    position: Floats,
    prices: SettlementPrices,
    traded: Sequence[Traded] = (),
    *,
    parallel_map: Callable[..., Iterable[Any]] = map,
    allocate: Allocator = np.empty,
) -> Settlement:
    """Settle a day that began in the state `start`.

    `position` is the total of all auctions in kWh per step, and `traded` holds their results in any order. Without
    `traded`, the whole position was bought day-ahead. `parallel_map` and `allocate` are as for `deliver`.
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
    reserves = settle_reserves(fleet, terms, delivery.reserves, allocate) if delivery.reserves else None
    # Called aFRR energy is paid with the reserves, and so is neither imbalance nor a home's own energy.
    called_kwh = reserves.called_kwh if reserves else np.zeros_like(metered_kwh)
    bill = _market_bill(terms, prices, traded, position, metered_kwh - called_kwh)

    # Each home pays for its own flow. What is left of the bill comes from the bid's errors, and is shared by size.
    bills = bill_homes(terms, delivery, prices.day_ahead, bill.home_eur_per_kwh, parallel_map, allocate)
    size = bills.size_kwh
    energy_eur = bills.energy_eur
    if reserves:
        energy_eur = energy_eur - reserves.home_called_eur(bill.home_eur_per_kwh)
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
            "fees_eur": bills.fees_eur,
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
        figures["shared_kwh"] = _total_by_step(bills.sharing.received_kwh).sum()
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


def _total_by_step(kwh: Floats) -> Floats:
    """Sum a [home, step] array over the homes."""
    return np.sum([kwh[rows].sum(0) for rows in row_blocks(len(kwh))], axis=0)


def _unserved_kwh(delivery: Delivery) -> Floats:
    """Return each device's unserved energy over the day."""
    kwh = delivery.unserved_kwh
    return np.concatenate([kwh[rows].sum(1) for rows in row_blocks(len(kwh))])


def _device_costs(
    fleet: Fleet, terms: Terms, start: State, delivery: Delivery, stock_eur_per_mwh: float
) -> dict[str, Floats]:
    """Return the cost items that arise in devices, summed by home, under the names of their columns."""
    devices = fleet.devices

    def by_home(amounts: Floats) -> Floats:
        # Resident devices come first in a fleet, so `amounts` may cover only those.
        return np.bincount(devices.home[: len(amounts)], amounts, len(fleet.homes)).astype(float)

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
