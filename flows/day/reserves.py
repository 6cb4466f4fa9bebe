"""Reads what a day's reserves need: their terms, past prices, the awards, the frequency and the calls."""

import hashlib
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization.delivery.activation import Activation
from optimization.fleet import Fleet
from optimization.frequency import responses_by_step
from optimization.market.reserves import FCR, PRODUCTS, ReserveRules, ReserveTerms, clear_offers
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.strategies.reserve_offers import CapacityForecast, ReserveGate
from storage import calendar
from storage.errors import InputError
from storage.known import Known, known_at
from storage.known.reserves import frequency_gap_seconds
from storage.markets import ORDINARY_DAY, Market, markets_of
from storage.notices import Notice
from storage.settings import Settings
from storage.workspace import OpenedWorkspace

SETTLED_KINDS = ("reserve_prices", "frequency", "reserve_calls")
"""The kinds of input that a backfill settles a day's reserves on."""


@dataclass(frozen=True)
class ReserveActuals:
    """What a day's reserves are delivered and settled on."""

    activation: Activation
    has_calls: bool
    """Whether the day has any row of `reserve_calls`."""
    frequency_gap_seconds: float
    """For how long the frequency is not known."""


def reserve_terms(workspace: OpenedWorkspace, day: date, options: Options) -> ReserveTerms | None:
    """Return a day's reserve terms with nothing awarded yet, or None if the options offer no product."""
    if not options.reserves:
        return None
    settings = workspace.settings
    markets = markets_of(settings)
    if not markets.main.takes_orders:
        raise InputError(
            "flexbid.toml: reserves need a portfolio that trades, since their response is settled as imbalance. "
            "Remove `reserves` from the strategy, or remove [tariff] and `trading = false`."
        )
    if workspace.portfolio.network is not None:
        raise InputError("flexbid.toml: reserves cannot be sold on a network. Remove `reserves` from the strategy.")
    gates = [*offered_markets(workspace, options), markets.day_ahead]
    for earlier, later in pairwise(gates):
        if earlier.results_at(ORDINARY_DAY) > later.gate_closure(ORDINARY_DAY):
            raise InputError(
                f"flexbid.toml, [reserves]: the results of {earlier.name} come after the gate of {later.name}, so the "
                "same capacity could be sold twice. Change the gates or results_after_minutes."
            )
    products = tuple(product for product in PRODUCTS if product in options.reserves)
    return ReserveTerms.unsold(reserve_rules(settings), products, len(calendar.day_starts(settings.site, day)))


def reserve_rules(settings: Settings) -> ReserveRules:
    return ReserveRules(**{name: getattr(settings.reserves, name) for name in vars(ReserveRules())})


def offered_markets(workspace: OpenedWorkspace, options: Options) -> list[Market]:
    """Return the reserve markets in which these options offer a product, in the order of their gates."""
    markets = markets_of(workspace.settings).reserves
    return [market for market in markets if set(market.reserve_products) & set(options.reserves)]


def price_history(workspace: OpenedWorkspace, day: date, as_of: pd.Timestamp | None) -> Known:
    """Return the inputs that the forecast of a day's capacity prices learns from."""
    from forecasting.reserves import HISTORY_DAYS

    site = workspace.settings.site
    return known_at(
        workspace, as_of, calendar.day_start(site, day - timedelta(HISTORY_DAYS)), calendar.day_start(site, day)
    )


def reserve_gate(
    workspace: OpenedWorkspace, day: date, options: Options, market: Market, as_of: pd.Timestamp | None
) -> ReserveGate:
    """Describe a market's gate as it is seen at `as_of`. With None it has the day's true prices, for `hindsight`."""
    from forecasting.reserves import forecast_capacity_prices

    blocks = market.blocks(day)
    if as_of is None:
        prices = known_at(workspace, None, blocks[0][0], blocks[-1][1]).reserve_prices()
    else:
        prices = price_history(workspace, day, as_of).reserve_prices()
    forecasts = {}
    for open_market in offered_markets(workspace, options):
        if open_market.closes_before(market):
            continue
        for product in _offered_products(open_market, options):
            samples = (_true_prices if as_of is None else forecast_capacity_prices)(prices, product, blocks)
            if samples is not None:
                forecasts[product] = CapacityForecast(samples, open_market.pays_as_bid)
    return ReserveGate(_offered_products(market, options), blocks, forecasts)


def _offered_products(market: Market, options: Options) -> tuple[str, ...]:
    return tuple(product for product in market.reserve_products if product in options.reserves)


def _true_prices(
    published: pd.DataFrame, product: str, blocks: list[tuple[pd.Timestamp, pd.Timestamp]]
) -> np.ndarray | None:
    rows = published[published["product"] == product]
    if rows.empty:
        return None
    by_start = dict(zip(rows.start, rows.price_eur_per_mw_h, strict=True))
    return np.array([[max(by_start.get(start, 0.0), 0.0)] for start, _ in blocks])


def simulated_awards(known: Known, market: Market, offers: pd.DataFrame) -> pd.DataFrame:
    """Return the offers that win at the published prices in a view of their day."""
    return clear_offers(offers, known.reserve_prices(), pays_as_bid=market.pays_as_bid)


def read_activation(known: Known, terms: Terms) -> ReserveActuals:
    """Read a day's frequency and calls. With no reading at all, the frequency is taken to be typical."""
    assert terms.reserves is not None
    rules = terms.reserves.rules
    starts = terms.starts
    step = pd.Timedelta(hours=terms.step_hours)
    activation = Activation.typical(rules, len(starts))
    readings = known.frequency()
    if len(readings):
        activation = replace(activation, responses=responses_by_step(readings, starts, terms.step_hours, rules))

    calls = known.reserve_calls()
    share, value = np.zeros((2, len(PRODUCTS), len(starts)))
    for row, product in enumerate(PRODUCTS):
        rows = calls[calls["product"] == product]
        # [call, step]: how much of each step a call covers, times its share.
        begin, end = (((rows[name] - starts[0]) / step).to_numpy(float)[:, None] for name in ("start", "end"))
        steps = np.arange(len(starts))
        called = (np.clip(end - steps, 0, 1) - np.clip(begin - steps, 0, 1)) * rows.share.to_numpy(float)[:, None]
        share[row] = called.sum(0)
        value[row] = rows.price_eur_per_mwh.to_numpy(float) @ called
    price = np.divide(value, share, out=np.zeros(share.shape), where=share > 0)
    activation = replace(activation, called_share=share, call_price_eur_per_mwh=price)
    return ReserveActuals(activation, len(calls) > 0, frequency_gap_seconds(readings, starts[0], starts[-1] + step))


def activation_notices(terms: Terms, actuals: ReserveActuals) -> list[Notice]:
    """Say what a day's reserves were settled without."""
    assert terms.reserves is not None
    notices = []
    if lacks_frequency(terms, actuals):
        text = (
            f"The frequency is missing for {actuals.frequency_gap_seconds / 60:.0f} minutes, so the FCR response is an "
            "estimate: the last reading holds, or a typical frequency stands in if there is none."
        )
        notices.append(Notice.warning("frequency_gap", text))
    if lacks_calls(terms, actuals):
        text = "Calls of aFRR were not simulated, since there are no reserve_calls. Their wear and fees are left out."
        notices.append(Notice.info("calls_not_simulated", text))
    return notices


def lacks_frequency(terms: Terms, actuals: ReserveActuals) -> bool:
    return bool(terms.reserves and terms.reserves.awarded_kw[FCR].any() and actuals.frequency_gap_seconds > 0)


def lacks_calls(terms: Terms, actuals: ReserveActuals) -> bool:
    return bool(terms.reserves and set(terms.reserves.products) - {PRODUCTS[FCR]} and not actuals.has_calls)


def with_random_failures(realized: Scenarios, fleet: Fleet, day: date, share: float) -> Scenarios:
    """Take each battery out of service for the whole day with this probability. No bid or plan is told.

    The draw depends only on the day and the battery's id, so a backfill can be repeated.
    """
    batteries = fleet.devices.ids[fleet.devices.roles.cycling]
    failed = [name for name in batteries if _uniform(f"{day} {name}") < share]
    if not failed:
        return realized
    outages = pd.DataFrame(1.0, realized.starts, failed)
    if "out_of_service" in realized.notices:
        outages = realized.notices["out_of_service"].drop(columns=failed, errors="ignore").join(outages, how="outer")
    return replace(realized, notices={**realized.notices, "out_of_service": outages.fillna(0)})


def _uniform(seed: str) -> float:
    return int.from_bytes(hashlib.sha256(seed.encode()).digest()[:8]) / 2**64
