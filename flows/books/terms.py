"""A workspace's portfolio and settings, in the terms of `optimization`."""

from datetime import date

import numpy as np
import pandas as pd

from flows.books.network import network_on
from optimization.devices import DEFAULTS, Devices
from optimization.fleet import Fleet, Homes
from optimization.market.premiums import learned_premiums
from optimization.market.procurement import RatePeriod
from optimization.market.terms import Auction, Charges, Tariff, Terms
from optimization.strategies.interface import Options
from storage import calendar
from storage.errors import InputError
from storage.known import Known, known_at
from storage.markets import check_step
from storage.settings import Settings
from storage.settings.tariff import WEEKDAYS, PeriodSettings, minutes_of
from storage.workspace import OpenedWorkspace

PREMIUM_HISTORY = pd.Timedelta(days=90)
NOTICE_SPAN = pd.Timedelta(days=3)
"""A day and any look-ahead."""


def fleet_on(workspace: OpenedWorkspace, day: date, options: Options) -> Fleet:
    """The day's homes and devices, as a variant's options alter them."""
    portfolio = workspace.portfolio.on(day)
    homes = portfolio.homes
    if homes.empty:
        raise InputError(f"portfolio/homes.csv: no home takes part on {day}. Check joins_on and leaves_on.")
    fleet = Fleet(
        Homes(
            homes.home_id.to_numpy(object),
            homes.import_limit_kw.to_numpy(float),
            homes.export_limit_kw.to_numpy(float),
            homes.pv_curtailable.to_numpy(bool) & options.curtailment,
            homes.charges.to_numpy(object),
        ),
        _devices(portfolio.devices, homes, options),
        network_on(workspace, day, homes),
    )
    return fleet.with_batteries_scaled(options.battery_scale)


def _devices(table: pd.DataFrame, homes: pd.DataFrame, options: Options) -> Devices:
    table = table.iloc[np.lexsort((table.draw != "", table.visits))]
    columns = {name: table[name].to_numpy() for name in ("capacity_kwh", "charge_kw")}
    columns |= {name: table[name].to_numpy(object, na_value=DEFAULTS[name]) for name in DEFAULTS if name in table}
    columns["discharge_kw"] = np.where(table.visits & (not options.ev_discharge), 0, table.discharge_kw)
    return Devices.of(table.index, home=pd.Index(homes.home_id).get_indexer(table.home_id), **columns)


def terms_on(workspace: OpenedWorkspace, day: date, options: Options, cutoff: pd.Timestamp) -> Terms:
    """The planning premiums come from the imbalance prices known at `cutoff`, where there are some."""
    settings, market = workspace.settings, workspace.settings.market
    check_step(settings, day)
    trade, zone = _trade(settings, day), settings.site.timezone
    starts, hours = calendar.day_starts(settings.site, day), settings.site.step_minutes / 60
    short = np.full(len(starts), market.short_premium_eur_per_mwh)
    long = np.full(len(starts), market.long_discount_eur_per_mwh)
    if options.learn_premiums and isinstance(trade, Auction):
        end = calendar.day_start(settings.site, day) - pd.Timedelta(days=1)
        past = known_at(workspace, cutoff, end - PREMIUM_HISTORY, end)
        sides = {side: past.imbalance[f"{side}_price_eur_per_mwh"] for side in ("short", "long")}
        prices = pd.DataFrame({"price": past.prices, **sides}).tz_convert(zone)
        short, long = learned_premiums(trade, prices, starts.tz_convert(zone), options.imbalance_margin_eur_per_mwh)
    fees = market.import_fee_eur_per_kwh, market.unserved_eur_per_kwh
    told = notices(known_at(workspace, cutoff, starts[0], starts[0] + NOTICE_SPAN))
    return Terms(starts, hours, trade, short, long, *fees, _charges(settings), zone, told)


def notices(known: Known) -> dict[str, pd.DataFrame]:
    """The temporary limits and outages in a view, as `Terms` and `Scenarios` hold them."""
    if known.limits.empty and known.outages.empty:
        return {}
    return {name: getattr(known, name) for name in ("import_limit_kw", "export_limit_kw", "out_of_service", "held")}


def _charges(settings: Settings) -> dict[str, Charges]:
    tables = {}
    for name, own in settings.charges.items():
        periods = tuple(_period(each, each.import_fee_eur_per_kwh, each.export_fee_eur_per_kwh) for each in own.periods)
        fees = Tariff(settings.site.timezone, own.import_fee_eur_per_kwh, own.export_fee_eur_per_kwh, periods)
        tables[name] = Charges(fees, own.vat, own.peak_eur_per_kw_month, own.peak_floor_kw)
    return tables


def _period(times: PeriodSettings, on_import: float | None, on_export: float | None) -> RatePeriod:
    weekdays = tuple(map(WEEKDAYS.index, WEEKDAYS if times.weekdays is None else times.weekdays))
    minutes = tuple(map(minutes_of, times.hours))
    return RatePeriod(on_import, times.months, weekdays, minutes, times.summer_time, times.first_day, on_export)


def _trade(settings: Settings, day: date) -> Auction | Tariff:
    market, tariff = settings.market, settings.tariff
    if tariff is None:
        return Auction(
            calendar.product_minutes(market, day),
            *calendar.price_limits(market, day),
            market.price_tick_eur_per_mwh,
            market.volume_tick_mw,
            market.short_premium_eur_per_mwh,
            market.long_discount_eur_per_mwh,
            market.max_curve_points,
            market.intraday_cost_eur_per_mwh,
        )
    periods = tuple(_period(each, each.import_eur_per_kwh, each.export_eur_per_kwh) for each in tariff.periods)
    rates = tariff.import_eur_per_kwh, tariff.export_eur_per_kwh
    return Tariff(settings.site.timezone, *rates, periods, tariff.dynamic, tariff.dynamic_export)
