"""Translate a workspace's portfolio and settings into the `Fleet` and the `Terms` of one delivery day.

`storage` and `optimization` do not know each other, so this module turns storage's tables into optimization's arrays.
"""

from dataclasses import fields, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from flows.day.reserves import reserve_terms
from optimization.arrays import Floats, take
from optimization.devices import DEFAULTS, Devices
from optimization.fleet import Fleet, Homes
from optimization.market.premiums import learned_premiums
from optimization.market.procurement import Auction, Procurement, RatePeriod, Retail, Tariff
from optimization.market.terms import Charges, Terms
from optimization.network.assets import AssetDispatch, Generators, Network, ShiftableLoads
from optimization.network.grid import Buses, Grid, Lines
from optimization.options import Options
from optimization.sharing import Community, Membership
from storage import calendar
from storage.errors import InputError
from storage.known import Known, known_at
from storage.markets import check_step, markets_of
from storage.portfolio import Portfolio
from storage.settings import Settings
from storage.settings.site import SiteSettings
from storage.settings.tariff import WEEKDAYS, PeriodSettings, TariffSettings, minutes_of
from storage.workspace import OpenedWorkspace

PREMIUM_HISTORY = pd.Timedelta(days=90)
"""The span of past imbalance prices from which the planning premiums are learned."""
RESTRICTION_SPAN = pd.Timedelta(days=3)
"""Long enough for a delivery day and any look-ahead."""


# The fleet


def fleet_on(workspace: OpenedWorkspace, day: date, options: Options) -> Fleet:
    """Return the homes, devices and network that take part on a day, as a strategy's options alter them."""
    portfolio = workspace.portfolio.on(day)
    if portfolio.homes.empty:
        raise InputError(f"portfolio/homes.csv: no home takes part on {day}. Check joins_on and leaves_on.")
    listed = portfolio.derived("fleet", lambda: Fleet(_homes(portfolio.homes), _devices(portfolio)))
    homes = take(listed.homes, np.arange(len(listed.homes)))  # A copy, which a user's strategy may change.
    homes = replace(
        homes,
        curtailable=homes.curtailable & options.curtailment,
        retail=None if workspace.settings.market.trading else homes.retail,
    )
    may_discharge = ~listed.devices.visits | options.ev_discharge
    devices = replace(listed.devices, discharge_kw=np.where(may_discharge, listed.devices.discharge_kw, 0))
    fleet = Fleet(homes, devices, network_on(workspace, day, portfolio.homes))
    return fleet.with_batteries_scaled(options.battery_scale)  # This copies the devices.


def _homes(table: pd.DataFrame) -> Homes:
    return Homes(
        ids=table.home_id.to_numpy(object),
        import_limit_kw=table.import_limit_kw.to_numpy(float),
        export_limit_kw=table.export_limit_kw.to_numpy(float),
        curtailable=table.pv_curtailable.to_numpy(bool),
        charges=table.charges.to_numpy(object),
        retail=table.retail.to_numpy(object),
        membership=_membership(table),
    )


def _membership(homes: pd.DataFrame) -> Membership | None:
    community = homes.community.to_numpy(object)
    if (community == "").all():
        return None
    return Membership(community, homes.community_share.to_numpy(float), homes.has_load.to_numpy(bool))


def _devices(portfolio: Portfolio) -> Devices:
    table = portfolio.devices
    table = table.iloc[np.lexsort((table.draw != "", table.visits))]  # By role: cycling, thermal, sessions.
    columns = {name: table[name].to_numpy() for name in ("capacity_kwh", "charge_kw")}
    columns |= {name: table[name].to_numpy(object, na_value=DEFAULTS[name]) for name in DEFAULTS if name in table}
    return Devices.of(table.index, home=pd.Index(portfolio.homes.home_id).get_indexer(table.home_id), **columns)


def network_on(workspace: OpenedWorkspace, day: date, homes: pd.DataFrame) -> Network | None:
    """Return the network with these homes at its buses, or None if the portfolio has none."""
    tables = workspace.portfolio.network
    if tables is None:
        return None
    bus_rows = pd.Index(tables.buses.bus_id).get_indexer
    buses = _from_table(Buses, tables.buses, "bus_id", grid=tables.buses.grid.to_numpy(bool))
    lines = _from_table(
        Lines, tables.lines, "line_id", from_bus=bus_rows(tables.lines.from_bus), to_bus=bus_rows(tables.lines.to_bus)
    )
    generators = _from_table(Generators, tables.generators, "device_id", bus=bus_rows(tables.generators.bus_id))
    loads = tables.shiftable_loads
    most_kwh = _shiftable_limits_kwh(loads, workspace.settings.site, day)
    shiftable = _from_table(ShiftableLoads, loads, "device_id", bus=bus_rows(loads.bus_id), most_kwh=most_kwh)
    return Network(Grid(buses, lines), bus_rows(homes.bus_id), generators, shiftable)


def _shiftable_limits_kwh(loads: pd.DataFrame, site: SiteSettings, day: date) -> Floats:
    """Return the most that each load can take, [load, step]. It may run if the step's middle is within its hours."""
    hours = site.step_minutes / 60
    clock = calendar.day_starts(site, day).tz_convert(site.timezone)
    middle = np.asarray(clock.hour + clock.minute / 60 + hours / 2)
    from_hour = loads.from_hour.to_numpy(float)[:, None]
    until_hour = loads.until_hour.to_numpy(float)[:, None]
    window_hours = (until_hour - from_hour) % 24  # It may wrap around midnight, and zero means the whole day.
    may_run = (middle - from_hour) % 24 < np.where(window_hours, window_hours, 24)
    return may_run * loads.max_kw.to_numpy(float)[:, None] * hours


def _from_table(table_class: Any, table: pd.DataFrame, id_column: str, **given: np.ndarray) -> Any:
    """Build a table of arrays. The fields that are not given are the frame's columns of the same name."""
    given["ids"] = table[id_column].to_numpy(object)
    names = [field.name for field in fields(table_class) if field.name not in given]
    return table_class(**given, **{name: table[name].to_numpy(float) for name in names})


def dispatch_rows(network: Network, dispatch: AssetDispatch) -> pd.DataFrame:
    """Return the network's rows of one step's dispatch: its generators, shiftable loads, and buses that shed.

    Consumption is positive, so generation and shed load are negative.
    """
    generators = network.generators
    loads = network.shiftable
    shedding = np.flatnonzero(dispatch.shed_kwh > 0)
    counts = [len(generators.ids), len(loads.ids), len(shedding)]
    return pd.DataFrame(
        {
            "home_id": "",
            "device_id": np.r_[generators.ids, loads.ids, [""] * len(shedding)],
            "kind": np.repeat(["generator", "shiftable_load", "shedding"], counts),
            "energy_kwh": np.r_[0 - dispatch.generated_kwh, dispatch.shifted_kwh, -dispatch.shed_kwh[shedding]],
            "bus_id": network.grid.buses.ids[np.r_[generators.bus, loads.bus, shedding]],
        }
    )


# The terms


def terms_on(workspace: OpenedWorkspace, day: date, options: Options, cutoff: pd.Timestamp) -> Terms:
    """Return a day's terms, with the imbalance premiums and the restrictions as they are known at `cutoff`."""
    settings = workspace.settings
    check_step(settings, day)
    starts = calendar.day_starts(settings.site, day)
    terms = Terms(
        starts=starts,
        step_hours=settings.site.step_minutes / 60,
        trade=_procurement(settings, day) if settings.market.trading else retail_contracts(workspace),
        planning_short_eur_per_mwh=np.full(len(starts), settings.market.short_premium_eur_per_mwh),
        planning_long_eur_per_mwh=np.full(len(starts), settings.market.long_discount_eur_per_mwh),
        fee_eur_per_kwh=settings.market.import_fee_eur_per_kwh,
        unserved_eur_per_kwh=settings.market.unserved_eur_per_kwh,
        charges=_charges(settings),
        communities=_communities(settings),
        timezone=settings.site.timezone,
        notices=restrictions(known_at(workspace, cutoff, starts[0], starts[0] + RESTRICTION_SPAN)),
        reserves=reserve_terms(workspace, day, options),
    )
    if options.learn_premiums and terms.trade.takes_bids:
        return _with_learned_premiums(terms, workspace, day, options, cutoff)
    return terms


def restrictions(known: Known) -> dict[str, pd.DataFrame]:
    """Return the temporary limits and outages in a view, in the form that `Terms` and `Scenarios` hold them."""
    if known.limits.empty and known.outages.empty:
        return {}
    names = ("import_limit_kw", "export_limit_kw", "devices_limit_kw", "out_of_service", "held")
    return {name: getattr(known, name) for name in names}


def _with_learned_premiums(
    terms: Terms, workspace: OpenedWorkspace, day: date, options: Options, cutoff: pd.Timestamp
) -> Terms:
    end = calendar.day_start(workspace.settings.site, day) - pd.Timedelta(days=1)
    known = known_at(workspace, cutoff, end - PREMIUM_HISTORY, end)
    columns = {
        "price": known.prices.to_numpy(),
        "short": known.imbalance["short_price_eur_per_mwh"].to_numpy(),
        "long": known.imbalance["long_price_eur_per_mwh"].to_numpy(),
    }
    past = pd.DataFrame(columns, known.prices.index.tz_convert(terms.timezone), copy=False)
    premium, discount = learned_premiums(
        terms.auction,
        past,
        terms.starts.tz_convert(terms.timezone),
        options.imbalance_margin_eur_per_mwh,
        options.short_margin_eur_per_mwh,
    )
    return replace(terms, planning_short_eur_per_mwh=premium, planning_long_eur_per_mwh=discount)


def _procurement(settings: Settings, day: date) -> Procurement:
    """Return the site's tariff if it has one, and otherwise the rules of that day's day-ahead auction."""
    if settings.tariff is not None:
        return tariff_from(settings.tariff, settings.site.timezone)
    day_ahead = markets_of(settings).day_ahead
    floor, cap = day_ahead.limits_on(day)
    return Auction(
        product_minutes=day_ahead.product_minutes(day),
        floor_eur_per_mwh=floor,
        cap_eur_per_mwh=cap,
        price_tick_eur_per_mwh=settings.market.price_tick_eur_per_mwh,
        volume_tick_mw=settings.market.volume_tick_mw,
        short_premium_eur_per_mwh=settings.market.short_premium_eur_per_mwh,
        long_discount_eur_per_mwh=settings.market.long_discount_eur_per_mwh,
        most_points=settings.market.max_curve_points,
        intraday_cost_eur_per_mwh=settings.market.intraday_cost_eur_per_mwh,
    )


def tariff_from(table: TariffSettings, timezone: str) -> Tariff:
    """Return the rates of `[tariff]` or of a `[retail.NAME]`, whose periods follow the clock of `timezone`."""
    return Tariff(
        timezone=timezone,
        import_eur_per_kwh=table.import_eur_per_kwh,
        export_eur_per_kwh=table.export_eur_per_kwh,
        periods=tuple(
            _rate_period(period, period.import_eur_per_kwh, period.export_eur_per_kwh) for period in table.periods
        ),
        import_follows_market=table.dynamic,
        export_follows_market=table.dynamic_export,
    )


def retail_contracts(workspace: OpenedWorkspace) -> Retail:
    """Return the homes' retail contracts. A home with none pays the site's tariff, or else the day-ahead price."""
    settings = workspace.settings
    timezone = settings.site.timezone
    contracts = {name: tariff_from(table, timezone) for name, table in settings.retail.items()}
    day_ahead = Tariff(timezone, 0.0, import_follows_market=True, export_follows_market=True)
    contracts[""] = day_ahead if settings.tariff is None else tariff_from(settings.tariff, timezone)
    names = workspace.portfolio.homes.retail
    if unknown := set(names.unique()) - contracts.keys():  # A past day's portfolio, under today's settings.
        raise InputError(f"flexbid.toml has no [retail.{min(unknown)}], which a home had on this day. Add that table.")
    in_use = {name: contracts[name] for name in sorted(names.unique())}
    return Retail.of(in_use, most_common=names.mode().iloc[0])


def _communities(settings: Settings) -> dict[str, Community]:
    return {
        name: Community(table.key == "static", table.price_eur_per_kwh, table.import_fee_eur_per_kwh)
        for name, table in settings.communities.items()
    }


def _charges(settings: Settings) -> dict[str, Charges]:
    by_name = {}
    for name, charges in settings.charges.items():
        periods = tuple(
            _rate_period(period, period.import_fee_eur_per_kwh, period.export_fee_eur_per_kwh)
            for period in charges.periods
        )
        fees = Tariff(settings.site.timezone, charges.import_fee_eur_per_kwh, charges.export_fee_eur_per_kwh, periods)
        by_name[name] = Charges(
            fees=fees,
            vat=charges.vat,
            peak_eur_per_kw_month=charges.peak_eur_per_kw_month,
            peak_floor_kw=charges.peak_floor_kw,
            peak_periods=tuple(_rate_period(period, None, None) for period in charges.peak_periods),
            import_spot_factor=charges.import_spot_factor,
            export_spot_factor=charges.export_spot_factor,
            premium_stops_at_negative_prices=charges.premium_stops_at_negative_prices,
        )
    return by_name


def _rate_period(period: PeriodSettings, import_rate: float | None, export_rate: float | None) -> RatePeriod:
    weekday_names = WEEKDAYS if period.weekdays is None else period.weekdays
    return RatePeriod(
        import_eur_per_kwh=import_rate,
        export_eur_per_kwh=export_rate,
        months=period.months,
        weekdays=tuple(map(WEEKDAYS.index, weekday_names)),
        minutes=tuple(map(minutes_of, period.hours)),
        summer_time=period.summer_time,
        first_day=period.first_day,
    )
