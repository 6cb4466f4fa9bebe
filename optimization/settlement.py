"""The money of a delivered day, for the portfolio and for each home."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from optimization.arrays import Floats, take
from optimization.delivery.simulator import Delivery
from optimization.fleet import Fleet, State
from optimization.market.peaks import raised
from optimization.market.terms import Tariff, Terms, imbalance_prices
from optimization.market.trades import Traded
from optimization.network.books import Books, keep_books

HOMES_AT_ONCE = 4096


@dataclass(frozen=True)
class Prices:
    """EUR/MWh. The imbalance prices are NaN where none is published."""

    day_ahead: Floats
    short: Floats
    long: Floats
    stock: float
    """The one price at which a run values the fall in its levels."""


@dataclass(frozen=True)
class Settlement:
    steps: pd.DataFrame
    homes: pd.DataFrame
    """Each home's share of every cost. They add up to the portfolio's."""
    figures: dict[str, float]
    """The parts of the cost and their total, and the energies and cycles behind them."""
    prices_estimated: bool
    network: Books | None = None


def settle(
    fleet: Fleet,
    terms: Terms,
    start: State,
    delivery: Delivery,
    position: Floats,
    prices: Prices,
    traded: Sequence[Traded] = (),
) -> Settlement:
    """`traded` is how the position came about, the day-ahead auction first. Without it, all was bought there."""
    day_ahead, *intraday = traded or [Traded.at("", position, prices.day_ahead)]
    flow, devices, sites = delivery.flow_kwh, fleet.devices, delivery.sites
    metered, tariff = flow.sum(0), isinstance(terms.trade, Tariff)
    books, assets_kwh = None, np.zeros_like(metered)
    if fleet.network and delivery.network:
        books = keep_books(fleet.network, terms, start.network, flow, delivery.network)
        metered, assets_kwh = metered + delivery.network.net_kwh, delivery.network.net_kwh
    missing = metered - position
    if isinstance(terms.trade, Tariff):
        short, long = (1000 * rate for rate in terms.trade.rates(terms.starts, terms.step_hours, prices.day_ahead))
    else:
        short, long = imbalance_prices(terms.trade, prices.day_ahead, prices.short, prices.long)
    rate = np.where(missing > 0, short, long) / 1000
    auction_eur, remainder_eur = day_ahead.cost_eur.sum(), missing @ rate
    intraday_eur = sum(each.cost_eur.sum() for each in intraday)

    def by_home(amounts: Floats) -> Floats:
        return np.bincount(devices.home[: len(amounts)], amounts, len(sites)).astype(float)

    cycling, unserved, wear = (
        devices.roles.cycling,
        delivery.unserved_kwh.sum(1),
        delivery.cycles * devices.full_cycle_eur,
    )
    fall = start.residents.level_kwh - delivery.end.residents.level_kwh
    peak_price, floor_kw = terms.peak_charges(fleet.homes.charges)
    peak_rise = raised(start.peaks, terms.months, fleet.homes.ids, flow / terms.step_hours, floor_kw)[1]
    # A home pays the step's price for its own flow. What the bid's errors cost is shared by size.
    own_rate = rate if tariff else prices.day_ahead / 1000
    energy_eur, assets_eur = flow @ own_rate, assets_kwh @ own_rate
    balancing_eur = auction_eur + intraday_eur + remainder_eur - energy_eur.sum() - assets_eur
    size, fees_eur = np.empty((2, len(sites)))
    for rows in (slice(first, first + HOMES_AT_ONCE) for first in range(0, len(sites), HOMES_AT_ONCE)):
        some = take(sites, rows)
        size[rows] = (some.load_kwh + some.pv_kwh).sum((1, 2)) + 1e-9
        fees_eur[rows] = some.fees_eur(flow[rows, None]).sum((1, 2))
    homes = pd.DataFrame(
        {
            "energy_eur": energy_eur,
            "balancing_eur": balancing_eur * size / size.sum(),
            "aging_eur": by_home(wear * ~devices.visits),
            "ev_aging_eur": by_home(wear * devices.visits),
            "unserved_eur": terms.unserved_eur_per_kwh * by_home(unserved),
            "stock_eur": prices.stock / 1000 * by_home(fall * fleet.residents.stock_share),
            "fees_eur": fees_eur + peak_price * peak_rise,
        }
    )
    if books:
        homes["network_eur"] = (assets_eur + books.cost_eur) * size / size.sum()
    totals = homes.sum()
    figures = {
        "day_ahead_eur": auction_eur,
        "intraday_eur": intraday_eur,
        "imbalance_eur": 0.0 if tariff else remainder_eur,
        **{part: totals[part] for part in ("aging_eur", "ev_aging_eur", "unserved_eur", "stock_eur")},
        "other_eur": totals.fees_eur + remainder_eur * tariff + (books.cost_eur if books else 0.0),
    }
    figures |= {
        "total_eur": sum(figures.values()),
        "battery_cycles": delivery.cycles @ cycling / max(cycling.sum(), 1),
        "life_used": (delivery.cycles / devices.life_cycles) @ cycling / max(cycling.sum(), 1),
    }
    served = np.where(devices.visits, "ev_kwh", devices.draw)
    for name in sorted({"hot_water_kwh", "ev_kwh", *served} - {""}):
        figures |= {f"unserved_{name}": unserved @ (served == name), name: delivery.demand_kwh @ (served == name)}
    figures |= books.figures if books else {}
    homes["total_eur"] = homes.sum(axis=1)
    homes.insert(0, "home_id", pd.array(fleet.homes.ids, "str"))
    steps = pd.DataFrame(
        {
            "start": terms.starts,
            "position_kwh": day_ahead.volume_kwh,
            "intraday_kwh": position - day_ahead.volume_kwh,
            "metered_kwh": metered,
            "curtailed_kwh": delivery.curtailed_kwh.sum(0),
            "price_eur_per_mwh": prices.day_ahead,
            "short_price_eur_per_mwh": short,
            "long_price_eur_per_mwh": long,
        }
    )
    estimated = not tariff and bool(np.isnan(prices.short + prices.long).any())
    return Settlement(steps, homes, {name: float(value) for name, value in figures.items()}, estimated, books)
