"""Audits every stored day of a backfill in order, and describes the outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from flows.audit import devices
from flows.audit.bills import MeterFlows, MonthlyPeaks, other_costs_eur
from flows.audit.findings import TOLERANCE_EUR, Checker, Findings
from flows.audit.homes import check_homes
from flows.audit.markets import market_costs
from flows.audit.records import MODE, DayRecords
from flows.audit.reserves import Reserves, check_headroom, reserve_cost_eur
from storage.errors import InputError
from storage.known import known_at
from storage.snapshots import with_config_snapshot
from storage.text import counted
from storage.workspace import OpenedWorkspace, open_workspace

STOCK_PRICE_HISTORY = pd.Timedelta(days=28)
SCOPE = (
    "The audit reads the inputs as flexbid stored them. It never checks how files were parsed, whether a bid used "
    "only what was known at its gate, or how costs are split among homes."
)


@dataclass
class _Run:
    """What carries over between consecutive days. A day with no stored day before it starts a new run."""

    stock_price_eur_per_mwh: float
    states: devices.DeviceStates = field(default_factory=devices.DeviceStates)
    peaks: MonthlyPeaks = field(default_factory=MonthlyPeaks)


def audit(root: Path, strategies: Sequence[str] | None = None) -> list[Findings]:
    """Audit the backfills of the given strategies, or of all. Nothing is written."""
    workspace = open_workspace(root)
    stored = workspace.lake.strategies("evaluations", MODE)
    if not stored:
        raise InputError(f"{root} has no backfill to audit. Run `flexbid backfill FIRST LAST` first.")
    for strategy in strategies or ():
        if strategy not in stored:
            raise InputError(f'--strategy: "{strategy}" has no backfill. These have one: {", ".join(stored)}.')
    return [_audit_strategy(workspace, strategy) for strategy in strategies or stored]


def _audit_strategy(workspace: OpenedWorkspace, strategy: str) -> Findings:
    findings = Findings(strategy, workspace.lake.days("evaluations", MODE, strategy))
    snapshots: dict[str, OpenedWorkspace] = {}
    run = None
    for day in findings.days:
        records = DayRecords(_as_replayed(workspace, strategy, day, snapshots), strategy, day)
        if run is None or day - timedelta(1) not in findings.days:
            run = _Run(_stock_price_eur_per_mwh(records))
        _audit_day(records, Checker(findings, day, records.starts), run)
    return findings


def _as_replayed(
    workspace: OpenedWorkspace, strategy: str, day: date, snapshots: dict[str, OpenedWorkspace]
) -> OpenedWorkspace:
    """Return the workspace with the settings and the portfolio of the day's replay, or today's if it stored none."""
    decisions = workspace.lake.read("decisions", day, day, MODE, strategy)
    names = decisions.reindex(columns=["snapshot"]).snapshot.dropna()
    if names.empty:
        return workspace
    name = names.iloc[0]
    if name not in snapshots:
        snapshots[name] = with_config_snapshot(workspace, name)
    return snapshots[name]


def _stock_price_eur_per_mwh(records: DayRecords) -> float:
    """Return the price of stored energy for a run that begins on this day, or NaN if it cannot be told."""
    first = records.starts[0]
    earlier = known_at(records.workspace, None, first - STOCK_PRICE_HISTORY, first).prices.ffill()
    if earlier.notna().any():
        return float(earlier.mean())
    settings = records.settings
    contract = settings.tariff
    if not settings.market.trading and records.homes.retail.nunique() == 1:
        contract = settings.retail.get(records.homes.retail.iloc[0])
    return np.nan if contract is None or contract.dynamic else 1000 * contract.import_eur_per_kwh


def _audit_day(records: DayRecords, check: Checker, run: _Run) -> None:
    rows = records.table("evaluations")
    if len(rows) != 1:
        check.require("complete tables", False, f"`evaluations` has {len(rows)} readable rows, not 1")
        return
    evaluation = rows.iloc[0].copy()
    if pd.isna(evaluation.get("reserve_eur")):  # Earlier releases had no such column.
        evaluation["reserve_eur"] = 0.0
    check.findings.stored_eur += evaluation.total_eur
    reason = _why_not_auditable(records, evaluation)
    if reason:
        check.skip(f"Anything on a day with {reason}")
        check.findings.recomputed_eur = np.nan
        return

    totals = devices.DeviceTotals()
    reserves = Reserves.of(records)
    reserve_change_kwh = np.where(reserves.holds, reserves.level_changes_kwh(), np.nan)
    opening_kwh = devices.check_batteries(records, check, run.states, totals, reserve_change_kwh)
    check_headroom(reserves, check, opening_kwh)
    devices.check_water_heaters(records, check, run.states, totals)
    devices.check_heat_pumps(records, check, run.states, totals)
    devices.check_evs(records, check, run.states, totals)
    flow_kwh = check_homes(records, check, reserves.energy_at_full_response() if reserves.holds.any() else ())
    metered_kwh = flow_kwh.sum(axis=1)
    check.equal("metered energy", records.settled("metered_kwh"), metered_kwh)
    if evaluation.get("reconstructed_homes", 0) > 0:
        check.skip("The load that was reconstructed from behind a battery with `installed_on`")

    import_kwh = reserves.imports_kwh(flow_kwh)
    flows = MeterFlows(import_kwh, import_kwh - flow_kwh)
    costs = market_costs(records, check, metered_kwh - reserves.total_called_kwh.sum(axis=1))
    costs["reserve_eur"] = reserve_cost_eur(reserves, check)
    costs["aging_eur"] = totals.aging_eur
    costs["ev_aging_eur"] = totals.ev_aging_eur if totals.knows_ev_aging else evaluation.ev_aging_eur
    costs["unserved_eur"] = totals.unserved_kwh * records.settings.market.unserved_eur_per_kwh
    costs["stock_eur"] = totals.stock_used_kwh * run.stock_price_eur_per_mwh / 1000
    costs["other_eur"] = other_costs_eur(records, check, flows, run.peaks)
    if np.isnan(run.stock_price_eur_per_mwh):
        check.skip("`stock_eur` of a run with neither earlier day-ahead prices nor one fixed rate for all homes")
        costs["stock_eur"] = evaluation.stock_eur
    costs["total_eur"] = sum(costs.values())
    for column, recomputed in costs.items():
        check.equal(column, evaluation[column], recomputed, tolerance=TOLERANCE_EUR)
    homes_eur = records.table("home_costs").reindex(columns=["total_eur"]).total_eur.sum()
    check.equal("sum of home_costs", homes_eur, costs["total_eur"], tolerance=TOLERANCE_EUR)
    check.findings.recomputed_eur += costs["total_eur"]


def _why_not_auditable(records: DayRecords, evaluation: pd.Series) -> str:
    if records.portfolio.network is not None:
        return "a network"
    if len(records.custom_devices):
        return "a kind of device of your own"
    if evaluation.get("erased_homes", 0) > 0:
        return "a home that was erased since"
    return ""


def describe(results: Sequence[Findings]) -> list[str]:
    """Return the lines that `flexbid audit` prints."""
    lines = []
    for findings in results:
        period = f"{counted(len(findings.days), 'day')} from {findings.days[0]} to {findings.days[-1]}"
        lines.append(f"{findings.strategy}, {period}: {_verdict(findings)}")
        if not np.isnan(findings.recomputed_eur):
            lines.append(
                f"  Total cost: {findings.stored_eur:.2f} EUR stored, {findings.recomputed_eur:.2f} recomputed"
            )
        for check, count in findings.failed.items():
            share = f"{count:,} of {findings.compared[check]:,}"
            lines.append(f"  Failed: {check} ({share}). First on {findings.first_failure[check]}")
        for what, days in findings.unchecked.items():
            lines.append(f"  Not checked on {counted(len(days), 'day')}: {what[0].lower()}{what[1:]}")
    if any(findings.failed for findings in results):
        lines.append(
            "If inputs have changed since the backfill, or earlier days were replayed after it, run the backfill "
            "again over all its days. A failure that remains is a bug in flexbid or in the audit."
        )
    return [*lines, SCOPE]


def _verdict(findings: Findings) -> str:
    comparisons = findings.compared.total()
    if findings.failed:
        return f"FAILED {findings.failed.total():,} of {comparisons:,} comparisons"
    if not comparisons:
        return "NOT CHECKED"
    return f"passed {comparisons:,} comparisons" + (", but not everything was checked" if findings.unchecked else "")
