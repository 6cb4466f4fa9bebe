"""The days of single homes and their devices, for the report's day view: power, levels, prices and reasons."""

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd

from flows.day.ledger import RESERVE_HOLDINGS, RESERVE_SETTLEMENTS
from flows.day.strategy import resolve_strategy
from flows.day.terms import fleet_on, terms_on
from flows.report.as_settled import workspace_as_settled
from flows.report.comparison import BASELINES
from flows.report.reasons import Circumstances, explain
from flows.report.subject import ReportSubject
from optimization.arrays import Flags, Floats
from optimization.market.rates import HomeRates
from optimization.market.terms import Terms
from optimization.options import Options
from storage.errors import InputError
from storage.known import known_at
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

SCALE = 100
"""The page holds every value as a whole number of hundredths, which compresses well."""

_WITHOUT_LEARNING = Options(learn_premiums=False)

Series = dict[str, Floats]
"""Arrays of [home or device, step], by the key under which the page draws them."""


@dataclass(frozen=True)
class StrategyTraits:
    """What the reasons must know about a strategy."""

    name: str
    follows_own_rule: bool
    battery_scale: float
    """NaN if the strategy's options are no longer known."""

    @classmethod
    def of(cls, subject: ReportSubject, name: str) -> Self:
        workspace = workspace_as_settled(subject.workspace, subject.mode, name, subject.comparison.days[-1:])
        try:
            choice = resolve_strategy(workspace, name)
        except InputError:  # For example a plugin that only a notebook defines.
            return cls(name, name in BASELINES, np.nan)
        return cls(name, not choice.strategy.optimizes, choice.options.battery_scale)


def packed_homes(
    workspace: OpenedWorkspace, mode: str, day: date, home_ids: Sequence[str], strategies: Sequence[StrategyTraits]
) -> dict[str, str]:
    """Return each home's day as compressed JSON, by home id. `workspace` is the one that the day was settled with.

    The JSON has the home's `series`, and for each of the `strategies` its own `series` and those of its `devices`.
    A home that took no part in the day is left out.
    """
    workspace = replace(workspace, portfolio=workspace.portfolio.on(day))
    portfolio = workspace.portfolio.only(home_ids)
    if portfolio.homes.empty:
        return {}
    homes_day = _HomesDay.load(workspace, mode, day, portfolio.homes["home_id"].tolist(), strategies[0].name)
    if homes_day is None:
        return {}
    results = [homes_day.results(strategy) for strategy in strategies]

    home_of_device = homes_day.home_of_device
    packed = {}
    for row, home_id in enumerate(homes_day.homes.index):
        device_rows = np.flatnonzero(home_of_device == row).tolist()
        content = {
            "series": _json_row(homes_day.common, row),
            "strategies": [
                {
                    "series": _json_row(of_homes, row),
                    "devices": [[homes_day.devices.index[each], _json_row(of_devices, each)] for each in device_rows],
                }
                for of_homes, of_devices in results
            ],
        }
        packed[home_id] = base64.b64encode(zlib.compress(json.dumps(content, separators=(",", ":")).encode())).decode()
    return packed


@dataclass(frozen=True, eq=False)
class _HomesDay:
    """Some homes on one settled day, with everything that is the same under all strategies."""

    workspace: OpenedWorkspace
    mode: str
    day: date
    terms: Terms
    homes: pd.DataFrame
    devices: pd.DataFrame
    common: Series
    is_out_of_service: Flags
    is_overridden: Flags

    @classmethod
    def load(cls, workspace: OpenedWorkspace, mode: str, day: date, home_ids: list[str], strategy: str) -> Self | None:
        """Look up the homes' PV, prices and outages. `strategy` is any that has settled the day.

        Returns None if the settings do not fit the day, which happens where an earlier release stored no snapshot.
        """
        steps = workspace.lake.read("settlements", day, day, mode, strategy, ["start", "price_eur_per_mwh"])
        try:
            terms = terms_on(workspace, day, _WITHOUT_LEARNING, cutoff=steps["start"].min())
        except InputError:
            return None
        if len(steps) != len(terms.starts):
            return None
        day_ahead = steps.set_index("start")["price_eur_per_mwh"].reindex(terms.starts).to_numpy(float)
        import_price, export_price = _home_prices(workspace, day, terms, day_ahead)
        rows = pd.Index(workspace.portfolio.homes["home_id"]).get_indexer(pd.Index(home_ids))

        portfolio = workspace.portfolio.only(home_ids)
        device_ids = portfolio.devices.index
        known = known_at(
            workspace, None, terms.starts[0], terms.starts[-1] + pd.Timedelta(hours=terms.step_hours), home_ids
        )
        pv_kw = known.pv_kwh[home_ids].to_numpy(float).T / terms.step_hours
        return cls(
            workspace,
            mode,
            day,
            terms,
            homes=portfolio.homes.set_index("home_id"),
            devices=portfolio.devices,
            common={"import_price": import_price[rows], "export_price": export_price[rows], "pv": _if_any(pv_kw)},
            is_out_of_service=known.out_of_service.reindex(columns=device_ids, fill_value=False).to_numpy(bool).T,
            is_overridden=known.held.reindex(columns=device_ids, fill_value=False).to_numpy(bool).T,
        )

    @property
    def home_of_device(self) -> np.ndarray:
        return self.homes.index.get_indexer(pd.Index(self.devices["home_id"]))

    def results(self, strategy: StrategyTraits) -> tuple[Series, Series]:
        """Return the series of the homes and those of the devices under one strategy. Power is in kW."""
        hours = self.terms.step_hours
        flows, _ = self._read("home_flows", strategy.name, self.homes.index, ["flow_kwh", "curtailed_kwh"])
        delivered, all_delivered_kwh = self._read(
            "deliveries", strategy.name, self.devices.index, ["energy_kwh", "level_kwh", "unserved_kwh"]
        )
        planned, all_planned_kwh = self._read(
            "setpoints", strategy.name, self.devices.index, ["energy_kwh", "level_kwh"]
        )
        shared, _ = self._read("sharing", strategy.name, self.homes.index, ["received_kwh", "given_kwh"])
        home = self.home_of_device
        power_kw = delivered["energy_kwh"] / hours
        planned_kw = planned["energy_kwh"] / hours
        meter_kw = flows["flow_kwh"] / hours
        curtailed_kw = flows["curtailed_kwh"] / hours

        # The load is derived from the settled flow, so it includes filled readings and the lines always add up.
        devices_kw = np.zeros_like(meter_kw)
        np.add.at(devices_kw, home, np.nan_to_num(power_kw))
        net_load_kw = meter_kw - devices_kw - curtailed_kw

        is_car = self.devices[["visits"]].to_numpy(bool)
        is_thermal = (self.devices[["draw"]] != "").to_numpy()
        size = np.where(is_car | is_thermal, 1.0, strategy.battery_scale)
        imbalance_kwh = self._imbalance_kwh(strategy.name)
        held_kw, called_kw = self._reserves(strategy.name)
        circumstances = Circumstances(
            power_kw=power_kw,
            planned_kw=planned_kw,
            level_kwh=delivered["level_kwh"],
            min_kwh=size * self.devices.reindex(columns=["min_kwh"]).to_numpy(float),
            capacity_kwh=size * self.devices[["capacity_kwh"]].to_numpy(float),
            is_car=is_car,
            is_thermal=is_thermal,
            is_out_of_service=self.is_out_of_service,
            is_overridden=self.is_overridden,
            meter_kw=meter_kw[home],
            net_load_kw=net_load_kw[home],
            shared_kw=(shared["received_kwh"] - shared["given_kwh"])[home] / hours,
            held_kw=sum(map(np.nan_to_num, held_kw.values()), np.zeros_like(power_kw)),
            called_kw=called_kw,
            import_limit_kw=self.homes[["import_limit_kw"]].to_numpy(float)[home],
            import_price=self.common["import_price"][home],
            export_price=self.common["export_price"][home],
            uncorrected_imbalance_kw=(imbalance_kwh - (all_delivered_kwh - all_planned_kwh)) / hours,
            follows_own_rule=strategy.follows_own_rule,
        )
        of_homes = {"meter": meter_kw, "home_net_load": net_load_kw, "curtailed": _if_any(curtailed_kw)}
        of_devices = {
            "power": power_kw,
            "level": delivered["level_kwh"],
            "unserved": _if_any(delivered["unserved_kwh"]),
            "reason": np.where(np.isnan(power_kw), np.nan, explain(circumstances)),
        }
        of_devices |= {f"held_{product}": _if_any(kw) for product, kw in held_kw.items()}
        if not strategy.follows_own_rule:
            of_devices |= {"power_planned": planned_kw, "level_planned": planned["level_kwh"]}
        return of_homes, of_devices

    def _reserves(self, strategy: str) -> tuple[Series, Floats]:
        """Return what each device held by product, and its part of the called aFRR, which follows its holding."""
        held_kw = {}
        called_kw = np.zeros((len(self.devices), len(self.terms.starts)))
        steps = self.workspace.lake.read(RESERVE_SETTLEMENTS, self.day, self.day, self.mode, strategy)
        for product in steps["product"].unique() if len(steps) else ():
            grids, total_kw = self._read(RESERVE_HOLDINGS, strategy, self.devices.index, ["held_kw"], product)
            held_kw[product] = grids["held_kw"]
            called_kwh = steps[steps["product"] == product].set_index("start")["called_kwh"].reindex(self.terms.starts)
            share = np.nan_to_num(grids["held_kw"]) / np.where(total_kw > 0, total_kw, np.inf)
            called_kw += share * called_kwh.to_numpy(float) / self.terms.step_hours
        return held_kw, called_kw

    def _read(
        self, table: str, strategy: str, ids: pd.Index, columns: list[str], product: str = ""
    ) -> tuple[Series, Floats]:
        """Return columns as [id, step], and by step the sum of the first column over the whole portfolio.

        `product` chooses the rows of one reserve product.
        """
        starts = self.terms.starts
        id_column = str(ids.name)
        grids = {name: np.full((len(ids), len(starts)), np.nan) for name in columns}
        total = np.zeros(len(starts))
        keys = ["start", id_column, "product"] if product else ["start", id_column]
        for rows in self.workspace.lake.batches(table, self.day, self.day, self.mode, strategy, [*keys, *columns]):
            if product:
                rows = rows[rows["product"] == product]
            step = starts.get_indexer(pd.DatetimeIndex(rows["start"]))
            is_on_grid = step >= 0
            total += np.bincount(step[is_on_grid], np.nan_to_num(rows[columns[0]])[is_on_grid], len(starts))
            is_wanted = is_on_grid & np.asarray(isin_ids(rows[id_column], ids))
            wanted = rows[is_wanted]
            row = ids.get_indexer(pd.Index(wanted[id_column]))
            for name, grid in grids.items():
                grid[row, step[is_wanted]] = wanted[name].to_numpy(float)
        return grids, total

    def _imbalance_kwh(self, strategy: str) -> Floats:
        """Return the portfolio's imbalance in each step. It is NaN where nothing is bid, as on a tariff."""
        if not self.terms.trade.takes_bids:
            return np.full(len(self.terms.starts), np.nan)
        rows = self.workspace.lake.read("settlements", self.day, self.day, self.mode, strategy).set_index("start")
        steps = rows.reindex(self.terms.starts)
        traded_kwh = steps.reindex(columns=["position_kwh", "intraday_kwh", "called_kwh"]).sum(axis=1)
        return (steps["metered_kwh"] - traded_kwh).to_numpy(float)


def _home_prices(workspace: OpenedWorkspace, day: date, terms: Terms, day_ahead: Floats) -> tuple[Floats, Floats]:
    """Return what a kWh of import costs and one of export earns, with fees and VAT, as [home, step] in EUR/MWh."""
    homes = fleet_on(workspace, day, _WITHOUT_LEARNING).homes
    rates = HomeRates.of(homes, terms, terms.starts, day_ahead)
    if rates.retail:
        import_rate = rates.retail.import_eur_per_kwh
        export_rate = rates.retail.export_eur_per_kwh
    else:
        no_premium = np.zeros(len(terms.starts))
        import_rate, export_rate = terms.trade.planning_prices(
            terms.starts, terms.step_hours, day_ahead, no_premium, no_premium
        )
    shape = (len(homes.ids), len(terms.starts))
    import_price = np.broadcast_to(1000 * (import_rate + rates.import_fee), shape)
    export_price = np.broadcast_to(1000 * (export_rate - rates.export_fee), shape)
    return import_price, export_price


def _if_any(values: Floats) -> Floats:
    """Blank the rows that would show only zeros, so that the page leaves their lines out."""
    return np.where((np.abs(values) >= 0.5 / SCALE).any(axis=1, keepdims=True), values, np.nan)


def _json_row(series: Mapping[str, Floats], row: int) -> dict[str, Any]:
    """Return one row of each series in hundredths, with None for NaN. A series without any value is left out."""
    found = {}
    for name, grid in series.items():
        is_known = np.isfinite(grid[row])
        if is_known.any():
            hundredths = np.rint(SCALE * np.where(is_known, grid[row], 0)).astype(int)
            found[name] = np.where(is_known, hundredths.astype(object), np.array(None)).tolist()
    return found
