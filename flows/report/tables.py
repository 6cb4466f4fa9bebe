"""The tables and sentences about a period, shared by the terminal, the artifacts and the page."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from flows.examples.catalog import MARKER
from flows.report.comparison import BASELINE, CEILING, FEWEST_DAYS, PARTS, RULES, Comparison, with_every_part
from flows.report.table import MISSING, Table, count, interval, number, percent, words
from storage.device_kinds import DRAWS
from storage.workspace import OpenedWorkspace

WORST_DAYS = 8
DEMANDS = {"ev": "charge"} | {name.removesuffix("_kwh"): draw.need for name, draw in DRAWS.items()}
"""What goes unserved."""


def lead_strategy(workspace: OpenedWorkspace, strategies: Sequence[str]) -> str:
    """The one that a report is about: the configured one if it is there, and never the luckiest."""
    if workspace.settings.planning.strategy in strategies:
        return workspace.settings.planning.strategy
    return min(strategies, key=lambda name: (name == BASELINE, name == CEILING, name == "self-consumption"))


def scope(comparison: Comparison) -> str:
    days = comparison.days
    return f"{days[0]} to {days[-1]}, {count(len(days), 'settled day')}, {count(round(comparison.homes), 'home')}"


def headline(comparison: Comparison, lead: str) -> str:
    days, rule = count(len(comparison.days), "day"), comparison.rule(lead)
    if rule is None:
        cost = comparison.daily_eur[lead].sum() / comparison.homes
        return f"{lead} {'cost' if cost >= 0 else 'earned'} {number(abs(cost))} EUR a home in {days}."
    saving, capture = comparison.saving_over_rule_eur(lead).scaled(1 / comparison.homes), comparison.capture(lead).value
    verb, word, sign = ("saved", "over", 1) if saving.value >= 0 else ("lost", "against", -1)
    ends = sorted((sign * saving.low, sign * saving.high))
    sureness = "" if np.isnan(saving.low) else f" (95 % interval: {number(ends[0])} to {number(ends[1])})"
    share = f" Capture: {percent(capture)}." if capture > 0 and lead != CEILING else ""
    return f"{lead} {verb} {number(abs(saving.value))} EUR a home in {days} {word} {rule}{sureness}.{share}"


def synthetic_caveat(workspace: OpenedWorkspace) -> str:
    return "The data is synthetic: these figures say nothing about real savings." * (workspace.root / MARKER).exists()


def caveats(workspace: OpenedWorkspace, comparison: Comparison) -> list[str]:
    days, rows = len(comparison.days), comparison.evaluations
    filled = rows.loc[rows["filled_readings"] > 0, "delivery_day"].nunique()
    estimated = rows.loc[rows["estimated"], "delivery_day"].nunique()
    notes = [synthetic_caveat(workspace)]
    if shadows := sorted(set(rows["strategy"][rows.reindex(columns=["shadow"])["shadow"].isin([True])])):
        notes.append(f"Settled as shadows, on simulated devices: {', '.join(shadows)}.")
    if days < FEWEST_DAYS and len(comparison.strategies) > 1:
        notes.append(f"With under {FEWEST_DAYS} days, luck can decide the order of the strategies.")
    measured = [name for name in RULES if name in comparison.strategies]
    can_cycle = (workspace.portfolio.devices["discharge_kw"] > 0).any()
    if len(measured) == 1 and len(comparison.strategies) > 1 and can_cycle:
        absent = next(name for name in RULES if name not in measured)
        notes.append(f"Savings are over {measured[0]} alone. Add {absent}, which may be the cheaper rule.")
    if estimated:
        causes = [f"{filled} with readings filled in"] * (filled > 0)
        causes += [f"{estimated - filled} for want of imbalance prices"] * (estimated > filled)
        notes.append(f"Settled on estimates: {estimated} of {count(days, 'day')}, {' and '.join(causes)}.")
    return [note for note in notes if note]


def strategies(comparison: Comparison, lead: str) -> Table:
    """Savings are over the cheaper rule of `lead`."""
    lead = lead if comparison.rule(lead) else CEILING  # Any strategy that is no rule has them all.
    rows, rule = [], comparison.rule(lead)
    for name, total in comparison.daily_eur.sum().items():
        saving, capture = comparison.saving_over_rule_eur(name, lead), comparison.capture(name)
        a_home, beyond = saving.scaled(1 / comparison.homes), comparison.share_beyond_rule(name, lead)
        row = [name, number(total), number(saving.value), number(a_home.value), interval(a_home) * (name != rule)]
        row += [percent(beyond, 1) * (rule != BASELINE), percent(capture.value, 1)]
        rows.append([*row, interval(capture, percent) * (name not in (BASELINE, CEILING))])
    headings = ["Strategy", "Cost, EUR", f"Saving over {rule}, EUR", "A home, EUR", "95 % interval"]
    headings += ["Of hindsight's", "Capture", "95 % interval"]
    table = Table(headings, rows) if len(rows) > 1 else Table(headings[:2], [rows[0][:2]])
    return table.without_empty_columns()


def differences(comparison: Comparison, lead: str) -> Table:
    def points(share: float) -> str:
        return number(100 * share, 1)

    rows = []
    for name in comparison.strategies:
        if name not in (lead, BASELINE, CEILING):
            ahead = comparison.saving_eur(lead, name).scaled(1 / comparison.homes)
            capture = comparison.capture(lead, name)
            rows.append([name, number(ahead.value), interval(ahead), points(capture.value), interval(capture, points)])
    headings = ["Against", "A home, EUR", "95 % interval", "Points of capture", "95 % interval"]
    return Table(headings, rows).without_empty_columns()


def parts(evaluations: pd.DataFrame, names: Sequence[str]) -> Table:
    labels = PARTS | {"total_eur": "Total"}
    sums = with_every_part(evaluations).groupby("strategy")[list(labels)].sum().reindex(names).dropna()
    shown = [part for part in labels if part == "total_eur" or sums[part].abs().max() >= 0.005]
    rows = [[name, *map(number, costs)] for name, costs in sums[shown].iterrows()]
    return Table(["Strategy", *(labels[part] for part in shown)], rows)


def worst_days(comparison: Comparison, lead: str) -> Table:
    """By saving over the cheaper rule, or with none to compare with, by cost."""
    costs = comparison.evaluations.set_index(["strategy", "delivery_day"])[[*PARTS, "total_eur"]]
    own, daily, rule = costs.loc[lead], comparison.daily_eur, comparison.rule(lead)
    if rule is None:
        dearest = own.nlargest(WORST_DAYS, "total_eur")[["total_eur", "imbalance_eur", "unserved_eur"]]
        rows = [[str(day), *map(number, row)] for day, row in dearest.iterrows()]
        return Table(["Day", "Cost", "Of it, imbalance", "Of it, unserved"], rows)
    rows = []
    for day, saved in (costs.loc[rule] - own).nsmallest(WORST_DAYS, "total_eur").iterrows():
        possible = daily.at[day, rule] - daily.at[day, CEILING] if CEILING in daily else None
        loss = saved[list(PARTS)].idxmin()
        cause = f"{PARTS[loss]}, {number(-saved[loss])} more" if saved[loss] <= -0.005 else ""
        rows.append([str(day), number(own.at[day, "total_eur"]), number(saved["total_eur"]), number(possible), cause])
    headings = ["Day", "Cost", "Saving", "Hindsight's saving", f"Largest loss against {rule}"]
    return Table(headings, rows, words=(0, 4)).without_empty_columns()


def demands(comparison: Comparison) -> list[str]:
    """Whatever the devices serve, such as `hot_water`. Each has its unserved energy in `evaluations`."""
    return [found[1] for name in comparison.evaluations if (found := re.fullmatch("unserved_(.+)_kwh", name))]


def wear_and_comfort(comparison: Comparison) -> pd.DataFrame:
    """By strategy: `cycles_a_year` and `life_years` of a mean battery, and unserved energy in kWh and as a share."""
    wanted, unserved = ([f"{prefix}{name}_kwh" for name in demands(comparison)] for prefix in ("", "unserved_"))
    sums = comparison.sums(["battery_cycles", "life_used", *wanted, *unserved]).astype(float)
    years = len(comparison.days) / 365.25
    return sums.assign(
        cycles_a_year=sums["battery_cycles"] / years,
        life_years=years / sums["life_used"].where(sums["life_used"] > 1e-12),
        unserved_share=sums[unserved].sum(axis=1) / sums[wanted].sum(axis=1),
    )


def wear(comparison: Comparison) -> Table:
    def unserved(row: pd.Series, name: str) -> str:
        kwh, wanted = row[f"unserved_{name}_kwh"], row[f"{name}_kwh"]
        return f"{number(kwh, 1)} kWh, {percent(kwh / wanted, 2)}" if wanted > 0 else MISSING

    served = demands(comparison)
    rows = [
        [name, number(row.cycles_a_year, 0), number(row.life_years, 0), *(unserved(row, each) for each in served)]
        for name, row in wear_and_comfort(comparison).iterrows()
    ]
    headings = ["Strategy", "Cycles a year", "Life, years", *(f"Unserved {DEMANDS.get(n, words(n))}" for n in served)]
    return Table(headings, rows).without_empty_columns()


def decisions(rows: pd.DataFrame) -> Table:
    """How each bid was found. Strategies that solve nothing are left out."""
    columns = ["strategy", "solver", "expected_cost_eur", "lower_bound_eur", "gap", "vss_eur", "rounds", "fallback"]
    rows = rows.reindex(columns=columns).fillna({"solver": "", "fallback": ""})
    lines = [
        [name, solver, number(cost), number(bound), percent(gap, 2), number(vss), number(rounds, 0), fallback]
        for name, solver, cost, bound, gap, vss, rounds, fallback in rows.itertuples(index=False)
        if fallback or pd.notna(gap)
    ]
    headings = ["Strategy", "Solver", "Expected cost", "Lower bound", "Proven gap", "VSS", "Rounds", "Fallback"]
    return Table(headings, lines, words=(0, 1, 7)).without_empty_columns()


def flags(evaluations: pd.DataFrame, decided: pd.DataFrame) -> Table:
    """A row for each note, with the days and strategies that it concerns."""
    notes = [table.reindex(columns=["delivery_day", "strategy", "notes"]) for table in (evaluations, decided)]
    if len(decided):
        fallen = decided[decided["fallback"] != ""]
        notes.append(
            fallen[["delivery_day", "strategy"]].assign(notes="The bid fell back on " + fallen["fallback"] + ".")
        )
    found = pd.concat(notes).dropna()
    found = found.assign(notes=found["notes"].astype(str).str.split("\n")).explode("notes")
    rows = []
    for note, group in found[found["notes"] != ""].groupby("notes"):
        days, names = sorted(set(group["delivery_day"])), sorted(set(group["strategy"]))
        everyone = len(names) == evaluations["strategy"].nunique() > 1
        rows.append([str(days[0]), str(days[-1]), str(len(days)), "all" if everyone else ", ".join(names), note])
    return Table(["First day", "Last day", "Days", "Strategies", "Note"], sorted(rows), words=(0, 1, 3, 4))


def quality(findings: pd.DataFrame, timezone: str, most: int) -> Table:
    """The `most` longest findings, and a last row that counts the others."""

    def local(moment: pd.Timestamp) -> str:
        return "" if pd.isna(moment) else f"{moment.tz_convert(timezone):%Y-%m-%d\u00a0%H:%M}"

    longest = findings.sort_values("steps", ascending=False, kind="stable").head(most)
    rows = [
        [row.kind, str(row.id or ""), row.flag, local(row.first), local(row.end), number(row.steps, 0), row.detail]
        for row in longest.itertuples()
    ]
    if len(findings) > most:
        rows.append(["", "", "", "", "", "", f"And {count(len(findings) - most, 'shorter finding')}."])
    return Table(["Input", "Of", "Flag", "From", "Until", "Steps", "Detail"], rows, words=(0, 1, 2, 3, 4, 6))
