"""Finds the stored results that are stale: made on other settings, another portfolio or other inputs than a rival's.

Results that agree with each other are never stale, however old they are. Where they disagree, the stale ones are those
that differ from what a backfill would use now, or on a live day from the strategy that drove the devices.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import combinations

import numpy as np
import pandas as pd

from flows.day.provenance import Provenance
from flows.inputs.forecast import load_outlook
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.serialization import digest
from storage.snapshots import with_config_snapshot
from storage.text import counted
from storage.workspace import OpenedWorkspace

MAX_AUDITED_DAYS = 12
"""Results with no stored provenance are audited on their tables, which are large, so only on this many days."""

_UNRECORDED = "unrecorded"
_LATER_PEAK = "peak_counted_from"
_CAUSES = {
    "settings": "other settings",
    "portfolio": "another portfolio",
    "inputs": "other inputs",
    "forecasts": "other forecasts",
    "intraday_prices": "other intraday prices",
    "reserves": "other reserve prices, frequency, calls or rules",
    _LATER_PEAK: "a month's peak that is counted from a later day",
    _UNRECORDED: "an earlier release, whose settings and inputs are not on record",
}
_FEE_TOLERANCE_EUR_PER_KWH = 1e-4
_ENERGY_TOLERANCE_KWH = 1e-3

_Causes = dict[str, set[str]]
"""For each stale strategy, the keys of `_CAUSES` that apply."""


@dataclass(frozen=True)
class Staleness:
    """Which of some strategies are stale, and how to renew them."""

    strategies: list[str] = field(default_factory=list)
    days: list[date] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    command: str = ""
    unverified_days: int = 0
    """The days on which no result has a stored provenance, and on which nothing was found to differ."""

    @property
    def message(self) -> str:
        """Name the stale strategies and the command that renews them. It is empty if none is stale."""
        if not self.strategies:
            return ""
        causes = " and ".join(_CAUSES[cause] for cause in self.causes)
        return (
            f"The results of {', '.join(self.strategies)} are stale on {counted(len(self.days), 'day')}: they were "
            f"made with {causes}. No saving is stated from them. Renew them with `{self.command}`."
        )

    @property
    def caveats(self) -> list[str]:
        found = [self.message] if self.strategies else []
        if self.unverified_days:
            found.append(
                f"An earlier release made the results of {counted(self.unverified_days, 'day')}, and did not record "
                "their settings. If those changed between the strategies' runs, the savings are wrong. Backfill "
                "them again to be sure."
            )
        return found


def find_stale(workspace: OpenedWorkspace, mode: str, strategies: Sequence[str], days: Sequence[date]) -> Staleness:
    """Check that the strategies' results of each of these days, in ascending order, rest on the same things."""
    if len(strategies) < 2 or not days:
        return Staleness()
    decisions = workspace.lake.read("decisions", days[0], days[-1], mode)
    decisions = decisions.reindex(columns=["delivery_day", "strategy", "provenance", "terms", "shadow"])
    decisions = decisions[decisions["strategy"].isin(strategies) & decisions["delivery_day"].isin(days)]

    causes_by_day: dict[date, _Causes] = {}
    unrecorded_days = []
    for day, rows in decisions.groupby("delivery_day"):
        if len(rows) < 2:
            continue
        if mode == "live":
            causes_by_day[day] = _stale_in_live_day(workspace, day, rows)
        elif rows["provenance"].notna().any():
            causes_by_day[day] = _stale_in_backfill(workspace, day, rows)
        else:
            unrecorded_days.append(day)

    audit = _audit(workspace, strategies, unrecorded_days)
    if audit:
        # The tables do not tell which of the results is the older one, nor what holds on the days between.
        causes_by_day |= {day: dict.fromkeys(strategies, audit) for day in unrecorded_days}
    unverified_days = 0 if audit else len(unrecorded_days)
    return _summarize(mode, strategies, causes_by_day, unverified_days, decisions)


def _summarize(
    mode: str,
    strategies: Sequence[str],
    causes_by_day: dict[date, _Causes],
    unverified_days: int,
    decisions: pd.DataFrame,
) -> Staleness:
    days = sorted(day for day, causes in causes_by_day.items() if causes)
    if not days:
        return Staleness(unverified_days=unverified_days)
    stale = [name for name in strategies if any(name in causes_by_day[day] for day in days)]
    found = {cause for day in days for causes in causes_by_day[day].values() for cause in causes}
    if found & {"settings", "portfolio", "inputs"}:
        found.discard("forecasts")  # Those changes reach the forecasts too.

    # Renewing only the stale ones could make their rivals stale in turn: on the days between, or by new forecasts.
    has_gaps = (days[-1] - days[0]).days >= len(days)
    renewed = strategies if has_gaps or mode == "live" or "forecasts" in found else stale
    first = days[0]
    if _LATER_PEAK in found:
        stored = decisions.loc[decisions["delivery_day"] == first, "provenance"].dropna()
        counted_from = filter(None, (Provenance.from_json(text).peak_counted_from for text in stored))
        first = min(map(date.fromisoformat, counted_from), default=first)
    arguments = f"{first} {days[-1]} --strategy {shlex.quote(','.join(renewed))}"
    command = f"flexbid resettle {arguments} --apply" if mode == "live" else f"flexbid backfill {arguments}"
    return Staleness(stale, days, [cause for cause in _CAUSES if cause in found], command, unverified_days)


def _stale_in_backfill(workspace: OpenedWorkspace, day: date, decisions: pd.DataFrame) -> _Causes:
    stored = decisions.set_index("strategy")["provenance"]
    provenances = {str(name): Provenance.from_json(text) for name, text in stored.dropna().items()}
    causes: _Causes = {name: {_UNRECORDED} for name in stored.index[stored.isna()]}
    disputed = _disputed_parts(provenances)
    if disputed == {_LATER_PEAK}:
        # A run that began later pays for a peak that its rivals had paid for before the compared days.
        earliest = min(provenance.peak_counted_from for provenance in provenances.values())
        return causes | _differing_from(Provenance(peak_counted_from=earliest), provenances)
    if not disputed:
        return causes
    try:
        forecast = load_outlook(RunContext.of(workspace, "backfill"), day)
        current = Provenance.of_new_result(workspace, day, forecast.fingerprint)
    except InputError:  # The day cannot be replayed as the workspace is, so none of its results is current.
        return causes | dict.fromkeys(provenances, disputed)
    return causes | _differing_from(current, provenances)


def _stale_in_live_day(workspace: OpenedWorkspace, day: date, decisions: pd.DataFrame) -> _Causes:
    """Compare the settings and the portfolio that each strategy bid with. Settlement keeps their inputs current."""
    recorded = decisions.dropna(subset="terms")
    if recorded["terms"].nunique() < 2:
        return {}
    provenances = {
        name: Provenance.of_configuration(with_config_snapshot(workspace, snapshot), day)
        for name, snapshot in zip(recorded["strategy"], recorded["terms"], strict=True)
    }
    drivers = recorded["strategy"][~recorded["shadow"].isin([True])]
    if drivers.empty:
        disputed = _disputed_parts(provenances)
        return dict.fromkeys(provenances, disputed) if disputed else {}
    return _differing_from(provenances[drivers.iloc[0]], provenances)


def _disputed_parts(provenances: dict[str, Provenance]) -> set[str]:
    return {part for one, other in combinations(provenances.values(), 2) for part in one.differences(other)}


def _differing_from(reference: Provenance, provenances: dict[str, Provenance]) -> _Causes:
    differences = {name: set(provenance.differences(reference)) for name, provenance in provenances.items()}
    return {name: parts for name, parts in differences.items() if parts}


# Results of earlier releases


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What a stored result's own tables show of the things that it was made from."""

    homes: str
    prices: str
    net_load_kwh: np.ndarray
    """[step]: the metered energy without the devices and the curtailment."""
    import_fee_eur_per_kwh: float
    """The mean fee of the homes that have no charges of their own, or NaN if it cannot be told."""

    def differences(self, other: "_Evidence") -> set[str]:
        if self.homes != other.homes:
            return {"portfolio"}
        if self.prices != other.prices:
            return {"inputs"}
        if not np.allclose(self.net_load_kwh, other.net_load_kwh, atol=_ENERGY_TOLERANCE_KWH):
            return {"inputs"}
        if abs(self.import_fee_eur_per_kwh - other.import_fee_eur_per_kwh) > _FEE_TOLERANCE_EUR_PER_KWH:
            return {"settings"}
        return set()


def _audit(workspace: OpenedWorkspace, strategies: Sequence[str], days: list[date]) -> set[str]:
    """Return what differs between backfills without a provenance, on evenly spread days. Not every change shows."""
    positions = np.linspace(0, len(days) - 1, min(len(days), MAX_AUDITED_DAYS)).round().astype(int)
    for position in positions:
        evidence = [_evidence(workspace, days[position], name) for name in strategies]
        pairs = combinations([each for each in evidence if each], 2)
        differences = {cause for one, other in pairs for cause in one.differences(other)}
        if differences:
            return differences
    return set()


def _evidence(workspace: OpenedWorkspace, day: date, strategy: str) -> _Evidence | None:
    def read(table: str) -> pd.DataFrame:
        return workspace.lake.read(table, day, day, "backfill", strategy)

    steps = read("settlements")
    costs = read("home_costs")
    if steps.empty or costs.empty:
        return None
    steps = steps.set_index("start")
    deliveries = read("deliveries").reindex(columns=["start", "energy_kwh"])
    devices_kwh = deliveries.groupby("start")["energy_kwh"].sum().reindex(steps.index, fill_value=0.0)
    net_load_kwh = steps["metered_kwh"] - steps["curtailed_kwh"] - devices_kwh
    if workspace.portfolio.network:  # Its generators and loads are in the metered energy too.
        net_load_kwh *= 0
    return _Evidence(
        homes=digest(sorted(costs["home_id"])),
        prices=digest(steps.filter(like="price_eur_per_mwh")),
        net_load_kwh=net_load_kwh.to_numpy(float),
        import_fee_eur_per_kwh=_mean_import_fee(workspace, costs, read("home_flows")),
    )


def _mean_import_fee(workspace: OpenedWorkspace, costs: pd.DataFrame, flows: pd.DataFrame) -> float:
    if flows.empty or workspace.settings.tariff:
        return np.nan
    homes = workspace.portfolio.homes
    plain_homes = homes["home_id"][homes["charges"] == ""]
    import_kwh = flows.loc[flows["home_id"].isin(plain_homes), "flow_kwh"].clip(lower=0).sum()
    fees_eur = costs.loc[costs["home_id"].isin(plain_homes), "fees_eur"].sum()
    return float(fees_eur / import_kwh) if import_kwh > _ENERGY_TOLERANCE_KWH else np.nan
