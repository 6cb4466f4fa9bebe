"""A month's statements: a row for each home with its bill, its gain, its payout and any correction."""

import json
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flows.billing import members
from flows.billing.cents import apportion, to_cents
from flows.billing.closing import UNROUNDED_DUE, ClosedMonths, Corrections
from flows.billing.months import Month
from flows.billing.payouts import amounts_in_cents
from flows.billing.period import OWN_RULE, BillingPeriod, name_days
from flows.billing.totals import HOURS, MonthTotals
from storage.errors import InputError
from storage.notices import Notice
from storage.text import counted, listed
from storage.workspace import OpenedWorkspace

RESERVE_ITEMS = ("fcr_income_eur", "afrr_up_income_eur", "afrr_down_income_eur")
AMOUNTS = (
    "bill_eur", "own_rule_bill_eur", "wear_eur", "gain_eur", "payout_eur", "correction_eur", "shared_sites_eur",
    "due_eur", "import_eur", "export_eur", "received_eur", "given_eur", "charges_eur",
    "no_community_bill_eur", "shared_wear_eur", "community_saving_eur",
    "saving_eur", "supplier_gain_eur", "margin_eur", "cost_eur", "device_cost_eur", "retail_vat_eur",
    "reserve_income_eur", *RESERVE_ITEMS, "reserve_penalty_eur",
)  # fmt: skip
ENERGIES = (
    "import_kwh", "export_kwh", "received_kwh", "given_kwh", "battery_charged_kwh", "battery_discharged_kwh",
    "ev_charged_kwh", "ev_discharged_kwh", "heating_kwh", "curtailed_kwh",
)  # fmt: skip
ALLOCATION_COLUMNS = ("operator_received_kwh", "received_difference_kwh", "operator_given_kwh", "given_difference_kwh")
_DAY_COUNTS = ("days", "estimated_days", "simulated_days", "uncalled_days")
_TEXTS = ("first_day", "last_day", "retail", "community", "battery_profile", "battery_incomes", "corrected_months")
# The operator rounds each interval, so a member's allocation differs only beyond both of these.
_ALLOCATION_TOLERANCE_KWH = 0.1
_ALLOCATION_TOLERANCE_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Statements:
    """One month's statements. docs/statements.md explains the columns."""

    month: Month
    mode: str
    rows: pd.DataFrame
    is_closed: bool
    notices: list[Notice]


def month_statements(
    workspace: OpenedWorkspace, month: Month, mode: str | None = None, strategy: str | None = None, close: bool = False
) -> Statements:
    """Return a month's statements: as they were stored if it is closed, and otherwise from the current results.

    With `close` they are stored, and what changes later is billed as a correction in the next month.
    """
    mode = mode or _default_mode(workspace, month)
    if strategy and mode == "live":
        raise InputError("Live statements are about the strategy that drove the devices. Leave out --strategy.")
    with workspace.lock("statements") if close else nullcontext():
        closed = ClosedMonths(workspace, mode)
        if month in closed.months:
            return _stored_statements(closed, month, strategy)

        strategy = "" if mode == "live" else _backfill_strategy(workspace, month, strategy)
        period = BillingPeriod.find(workspace, month, mode, strategy)
        corrections = closed.corrections_for(month)
        if not period.days and corrections.rows.empty:
            raise _no_days_error(workspace, month, mode, strategy)
        doubts = period.check()
        missing_days = period.missing_days()
        if close and missing_days:
            raise InputError(
                f"{month} cannot be closed: it lacks the settlement of {name_days(missing_days)}. "
                "Settle them first, or leave out --close."
            )
        totals = MonthTotals.of(period) if period.days else None
        rows = statement_rows(totals, corrections.rows).assign(missing_days=len(missing_days))
        # No lock keeps the daily run out, because a large portfolio's statements must not hold up its bid.
        if BillingPeriod.find(workspace, month, mode, strategy).basis != period.basis:
            raise InputError(f"A day of {month} was settled again while its statements were made. Run this again.")
        if close:
            closed.close(period, strategy, rows, corrections)
    return Statements(month, mode, rows, close, doubts + _notices(period, rows, corrections))


def statement_rows(totals: MonthTotals | None, corrections: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each home that has days or a correction, with every amount in whole cents of a euro."""
    rows = _billed_rows(totals) if totals else pd.DataFrame(index=pd.Index([], dtype="str"))
    correction_eur = corrections.groupby("home_id")["correction_eur"].sum()
    correction_cents = pd.Series(apportion(correction_eur), correction_eur.index)
    correction_cents = correction_cents[correction_cents != 0]
    corrected_months = corrections.groupby("home_id")["month"].agg(" ".join)[correction_cents.index]

    rows = rows.reindex(rows.index.union(correction_cents.index))
    rows = rows.assign(correction_eur=correction_cents, corrected_months=corrected_months)
    zero_by_default = [*AMOUNTS, *ENERGIES, *_DAY_COUNTS, "gain_share", UNROUNDED_DUE]
    rows = rows.reindex(columns=[*zero_by_default, *ALLOCATION_COLUMNS, *_TEXTS, "is_shared_site"])
    rows[zero_by_default] = rows[zero_by_default].astype(float).fillna(0.0)
    rows[list(_TEXTS)] = rows[list(_TEXTS)].astype("str").fillna("")
    rows["is_shared_site"] = rows["is_shared_site"].isin([True])

    rows["due_eur"] = rows["bill_eur"] - rows["payout_eur"] + rows["shared_sites_eur"] + rows["correction_eur"]
    rows[list(AMOUNTS)] = rows[list(AMOUNTS)] / 100 + 0.0  # Adding zero turns -0.0 into 0.0.
    energies = [*ENERGIES, *ALLOCATION_COLUMNS]
    rows[energies] = rows[energies].round(3) + 0.0
    return rows.astype(dict.fromkeys(_DAY_COUNTS, int)).rename_axis("home_id").reset_index()


def _billed_rows(totals: MonthTotals) -> pd.DataFrame:
    """Return the columns that follow from the month's own days. The amounts are in cents."""
    sums = totals.sums
    cents = amounts_in_cents(sums)
    cents["shared_sites_eur"] = members.pass_on(cents["bill_eur"] - cents["payout_eur"], totals.site_shares)
    cents["shared_wear_eur"] = members.pass_on(cents["device_cost_eur"], totals.site_shares)

    # Without its community, a household would have the same flows, and no part in the shared sites.
    is_shared_site = sums.index.isin([site for sites, _ in totals.site_shares.values() for site in sites])
    sharing_saved = to_cents(sums["unshared_bill_eur"] - sums["bill_eur"])
    sites_cost = cents["shared_sites_eur"] + cents["shared_wear_eur"]
    cents["no_community_bill_eur"] = np.where(is_shared_site, 0, cents["bill_eur"] + sharing_saved)
    cents["community_saving_eur"] = np.where(is_shared_site, 0, sharing_saved - sites_cost)

    mean_kwh = sums[HOURS].div(sums["days"], axis=0).round(2) + 0.0
    profiles = pd.Series([json.dumps(hours) for hours in mean_kwh.to_numpy().tolist()], sums.index)
    others = sums.reindex(columns=[*ENERGIES, *ALLOCATION_COLUMNS, *_DAY_COUNTS])
    return pd.concat([cents, _reserve_columns(totals), others, totals.homes], axis=1).assign(
        is_shared_site=is_shared_site,
        battery_profile=profiles.where(sums["batteries"] > 0, ""),
        **{UNROUNDED_DUE: totals.unrounded_due_eur()},
    )


def _reserve_columns(totals: MonthTotals) -> pd.DataFrame:
    """Return each home's reserve income by product and by battery, in cents. The parts add up exactly."""
    homes = totals.sums.index
    income = apportion(totals.sums["reserve_income_eur"])
    pay_eur = totals.reserve_pay_eur.groupby("home_id").sum().reindex(homes, fill_value=0.0)
    penalty = to_cents(pay_eur.sum(axis=1) - totals.sums["reserve_income_eur"])
    pay = pd.Series(income + penalty, homes)

    by_battery = {}
    for home_id, battery_eur in totals.reserve_pay_eur.sum(axis=1).groupby("home_id"):
        amounts_eur = apportion(battery_eur, pay[home_id]) / 100
        device_ids = battery_eur.index.get_level_values("device_id")
        by_battery[home_id] = json.dumps(list(zip(device_ids, amounts_eur.tolist(), strict=True)))
    by_product = pd.DataFrame(apportion(pay_eur, pay), homes, list(RESERVE_ITEMS))
    return by_product.assign(
        reserve_income_eur=income, reserve_penalty_eur=penalty, battery_incomes=pd.Series(by_battery, dtype="str")
    )


def _stored_statements(closed: ClosedMonths, month: Month, strategy: str | None) -> Statements:
    if strategy and strategy != closed.strategy(month):
        raise InputError(f"{month} was closed on the backfill of {closed.strategy(month)}. Leave out --strategy.")
    text = f"{month} is closed, so its statements stay as they were. Later changes are in the next month's."
    # A month that was closed before flexbid sold reserves lacks their columns.
    defaults: dict[str, object] = dict.fromkeys(["reserve_income_eur", *RESERVE_ITEMS, "reserve_penalty_eur"], 0.0)
    defaults |= {"uncalled_days": 0, "battery_incomes": ""}
    rows = closed.statements(month)
    rows = rows.reindex(columns=rows.columns.union(list(defaults), sort=False)).astype({"battery_incomes": "str"})
    rows = rows.fillna(defaults).astype({"uncalled_days": int})
    return Statements(month, closed.mode, rows, True, [Notice.info("closed", text)])


def _default_mode(workspace: OpenedWorkspace, month: Month) -> str:
    """Return "live", unless the month has only a backfill. A backtest must not be billed by mistake."""

    def has_days(mode: str) -> bool:
        return month in map(Month.of, workspace.lake.days("evaluations", mode))

    return "backfill" if has_days("backfill") and not has_days("live") else "live"


def _backfill_strategy(workspace: OpenedWorkspace, month: Month, requested: str | None) -> str:
    """Return the requested strategy, or else the configured one, or else the only other that steers."""
    if requested:
        return requested
    rows = workspace.lake.read("evaluations", month.first_day, month.last_day, "backfill", columns=["strategy"])
    stored = sorted(set(rows["strategy"]))
    configured = workspace.settings.planning.strategy
    if configured in stored or not stored:
        return configured
    candidates = [name for name in stored if name not in ("idle", OWN_RULE, "hindsight")]
    if not candidates and OWN_RULE in stored:
        return OWN_RULE
    if len(candidates) != 1:
        raise InputError(f"{month} has backfills of {listed(stored)}. Choose one with --strategy.")
    return candidates[0]


def _no_days_error(workspace: OpenedWorkspace, month: Month, mode: str, strategy: str) -> InputError:
    if mode == "live":
        remedy = "`flexbid run` settles a day once its readings are in. For a backtest, run `flexbid backfill` first."
        return InputError(f"{workspace.root} has no settled live day in {month}. {remedy}")
    strategies = ",".join(dict.fromkeys([OWN_RULE, strategy]))
    return InputError(
        f"{workspace.root} has no backfill of {strategy} in {month}. "
        f"Run `flexbid backfill {month.first_day} {month.last_day} --strategy {strategies}`."
    )


def _notices(period: BillingPeriod, rows: pd.DataFrame, corrections: Corrections) -> list[Notice]:
    notices = list(corrections.notices)
    if missing := period.missing_days():
        notices.append(Notice.warning("days_missing", f"Not settled, and so left out: {name_days(missing)}."))
    if estimated := period.days_marked("estimated"):
        text = f"Readings or imbalance prices are estimated on {name_days(estimated)}."
        notices.append(Notice.warning("days_estimated", text))
    if uncalled := period.days_marked("calls_not_simulated"):
        text = f"aFRR calls were not simulated on {name_days(uncalled)}, so their energy, fees and wear are missing."
        notices.append(Notice.warning("calls_not_simulated", text))
    if (period.evaluations["reconstructed_homes"] > 0).any():
        text = (
            "The load of homes whose battery's energy was not recorded is reconstructed, so their gain is an estimate."
        )
        notices.append(Notice.warning("load_reconstructed", text))
    if period.mode == "live":
        if simulated := period.days_marked("simulated"):
            text = f"Some devices reported no energy, and were simulated, on {name_days(simulated)}."
            notices.append(Notice.info("days_simulated", text))
        notices += _contract_notices(period.workspace, rows)
    return notices + _allocation_notices(rows)


def _contract_notices(workspace: OpenedWorkspace, rows: pd.DataFrame) -> list[Notice]:
    """Warn of homes whose live days were bid, and so are billed, with another contract than they have today."""
    billed = rows[rows["days"] > 0]
    current = billed["home_id"].map(workspace.portfolio.homes.set_index("home_id").retail)
    changed = billed.loc[current.notna() & (current != billed["retail"]), "home_id"]
    if changed.empty:
        return []
    text = (
        f"The contract in portfolio/homes.csv has changed since these days for {listed(changed)}. They are billed on "
        "the earlier one, unless you apply today's with `flexbid resettle`."
    )
    return [Notice.warning("contract_changed", text)]


def _allocation_notices(rows: pd.DataFrame) -> list[Notice]:
    compared = rows.dropna(subset=list(ALLOCATION_COLUMNS), how="all")
    if compared.empty:
        return []
    operator_kwh = compared[["operator_received_kwh", "operator_given_kwh"]].to_numpy()
    difference_kwh = compared[["received_difference_kwh", "given_difference_kwh"]].abs().to_numpy()
    tolerance_kwh = np.maximum(_ALLOCATION_TOLERANCE_KWH, _ALLOCATION_TOLERANCE_SHARE * operator_kwh)
    differing = compared.loc[(difference_kwh > tolerance_kwh).any(axis=1), "home_id"]
    members_compared = counted(len(compared), "member")
    if differing.empty:
        return [Notice.info("allocation_agrees", f"The grid operator's allocation agrees for {members_compared}.")]
    text = (
        f"The grid operator's allocation differs for {len(differing):,} of {members_compared}: {listed(differing)}. "
        "Check the community's key and members, and that step_minutes is the operator's interval."
    )
    return [Notice.warning("allocation_differs", text)]
