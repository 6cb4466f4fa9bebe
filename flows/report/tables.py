"""The tables and sentences about a period, shared by the terminal, Prefect's artifacts and the HTML page.

`main` is always the strategy that the report is about.
"""

import re
import shlex
from collections.abc import Sequence
from datetime import date

import pandas as pd

from flows.day.scores import forecasts_with_outcomes
from flows.examples.catalog import SYNTHETIC_MARKER
from flows.report.comparison import (
    BASELINES,
    COST_COMPONENTS,
    HINDSIGHT,
    IDLE,
    MIN_DAYS_FOR_INTERVAL,
    SELF_CONSUMPTION,
    Comparison,
    real_days_with_own_rule,
    with_all_components,
)
from flows.report.formatting import HALF_CENT_EUR, MISSING, Table, count, display_name, interval, number, percent
from flows.report.reserves import PRODUCT_LABELS, benchmark_caveats, is_hindsight, reserve_steps
from flows.runtime.context import RunContext
from forecasting.scores import reliability_table, score_table
from storage.device_kinds import DRAWS
from storage.markets import markets_of
from storage.workspace import OpenedWorkspace

WORST_DAYS = 8
DEMAND_LABELS = {"ev": "charge"} | {name.removesuffix("_kwh"): draw.need for name, draw in DRAWS.items()}
"""What the report calls each demand that can go unserved."""

# The label and the unit of each forecast series, in the order shown.
FORECAST_SERIES = {
    "net_load_kwh": ("Net load", "kWh"),
    "load_kwh": ("Load", "kWh"),
    "pv_kwh": ("PV", "kWh"),
    "price_eur_per_mwh": ("Price", "EUR/MWh"),
    **{name: (draw.title, "kWh") for name, draw in DRAWS.items()},
}


def main_strategy(workspace: OpenedWorkspace, strategies: Sequence[str]) -> str:
    """Choose the strategy that a report is about. The results play no part in that choice.

    It is the configured one if present, and otherwise the first that is neither a baseline nor hindsight.
    """
    configured = workspace.settings.planning.strategy
    if configured in strategies:
        return configured
    last_resorts = {SELF_CONSUMPTION: 1, HINDSIGHT: 2, IDLE: 3}
    return min(strategies, key=lambda name: last_resorts.get(HINDSIGHT if is_hindsight(workspace, name) else name, 0))


# Sentences


def scope(comparison: Comparison) -> str:
    days = comparison.days
    return f"{days[0]} to {days[-1]}, {count(len(days), 'settled day')}, {count(round(comparison.homes), 'home')}"


def headline(comparison: Comparison, main: str) -> str:
    """State the saving per home and its share of the possible saving, or the cost if there is no baseline."""
    days = count(len(comparison.days), "day")
    baseline = comparison.cheaper_baseline(main)
    if baseline is None:
        cost_eur = comparison.daily_eur[main].sum() / comparison.homes
        return f"{main} {'cost' if cost_eur >= 0 else 'earned'} {number(abs(cost_eur))} EUR per home in {days}."

    saving = comparison.per_home(comparison.saving_over_baseline_eur(main))
    if saving.value >= 0:
        text = f"{main} saved {number(saving.value)} EUR per home in {days} over {baseline}"
        bounds = f"{number(saving.low)} to {number(saving.high)}"
    else:
        text = f"{main} lost {number(-saving.value)} EUR per home in {days} against {baseline}"
        bounds = f"{number(-saving.high)} to {number(-saving.low)}"
    if saving.has_interval:
        text += f" (95 % interval: {bounds})"
    share = comparison.share_of_possible(main).value
    if share > 0 and main != comparison.benchmark(main):
        return f"{text}. That is {percent(share)} of the possible saving."
    return f"{text}."


def baseline_advice(comparison: Comparison, main: str) -> str:
    """Give the backfill that a comparison lacks for the saving or its share. Empty if it lacks neither."""
    if main == IDLE:
        return ""
    if comparison.cheaper_baseline(main) is None:
        purpose = "For the saving and its share of the possible saving"
    elif HINDSIGHT not in comparison.strategies and main not in comparison.benchmarks:
        purpose = "For the share of the possible saving"
    else:
        return ""
    names = ",".join(dict.fromkeys([*BASELINES, *comparison.strategies, HINDSIGHT]))
    command = f"flexbid backfill {comparison.days[0]} {comparison.days[-1]} --strategy {shlex.quote(names)}"
    return f"{purpose}, run `{command}`."


def reconstruction_warnings(comparison: Comparison) -> list[str]:
    """Call the result an estimate if some homes' load had to be reconstructed."""
    homes = int(comparison.reconstructed_homes.max())
    if not homes:
        return []
    return [
        f"This result is an estimate. The load of {count(homes, 'home')} was reconstructed from the meter, because a "
        "battery already ran there and its energy was not recorded. Ingest its device_energy for a measured result."
    ]


def synthetic_caveat(workspace: OpenedWorkspace) -> str:
    """Return the caveat for a workspace of generated data, and an empty string for any other."""
    if (workspace.root / SYNTHETIC_MARKER).exists():
        return "The data is synthetic: these figures say nothing about real savings."
    return ""


def comparison_caveats(workspace: OpenedWorkspace, comparison: Comparison) -> list[str]:
    """Return the caveats about these strategies and days, whatever the source of the data."""
    evaluations = comparison.evaluations
    days = len(comparison.days)
    has_rivals = len(comparison.daily_eur.columns) > 1
    found = []

    is_shadow = evaluations.reindex(columns=["shadow"])["shadow"].isin([True])
    if is_shadow.any():
        shadows = sorted(set(evaluations["strategy"][is_shadow]))
        found.append(f"Settled as shadows, on simulated devices: {', '.join(shadows)}.")
    if has_rivals and days < MIN_DAYS_FOR_INTERVAL:
        found.append(
            f"With under {MIN_DAYS_FOR_INTERVAL} days, the order of the strategies may not hold in another period."
        )

    found += _own_rule_caveats(comparison)
    found += benchmark_caveats(comparison)

    present = [name for name in BASELINES if name in comparison.daily_eur]
    absent = [name for name in BASELINES if name not in comparison.daily_eur]
    can_discharge = (workspace.portfolio.devices["discharge_kw"] > 0).any()
    if has_rivals and len(present) == 1 and can_discharge:
        text = f"The saving is measured against {present[0]} alone, although {absent[0]} may be cheaper."
        # A past live day cannot be given another strategy, so there is nothing to advise.
        found.append(
            f"{text} To check, add {absent[0]} to the backfill's --strategy." if comparison.is_backtest else text
        )

    is_filled = evaluations["filled_readings"] > 0
    is_reconstructed = comparison.reconstructed_homes > 0
    estimated_days = evaluations.loc[evaluations["estimated"], "delivery_day"].nunique()
    filled_days = evaluations.loc[is_filled, "delivery_day"].nunique()
    explained_days = evaluations.loc[is_filled | is_reconstructed, "delivery_day"].nunique()
    if estimated_days:
        causes = []
        if filled_days:
            causes.append(f"{filled_days} with readings filled in")
        if is_reconstructed.any():
            causes.append(f"{evaluations.loc[is_reconstructed, 'delivery_day'].nunique()} with a reconstructed load")
        if estimated_days > explained_days:
            causes.append(f"{estimated_days - explained_days} without imbalance prices")
        found.append(f"Settled on estimates: {estimated_days} of {count(days, 'day')}, {' and '.join(causes)}.")
    return found


def _own_rule_caveats(comparison: Comparison) -> list[str]:
    """Say where a live comparison's baseline comes from, or state the saving of the days that have one."""
    if comparison.own_rule_from:
        return [f"The cost of {SELF_CONSUMPTION} is simulated: the same days under the devices' own rules."]
    known = real_days_with_own_rule(comparison.evaluations)
    if known.empty or SELF_CONSUMPTION in comparison.strategies:
        return []
    saving_eur = (known["own_rule_eur"] - known["total_eur"]).sum()
    return [
        f"Only {len(known)} of {count(len(comparison.days), 'day')} have a cost under the devices' own rules. On those "
        f"the portfolio {'saved' if saving_eur >= 0 else 'lost'} {number(abs(saving_eur))} EUR. `flexbid resettle` "
        "adds it to the others."
    ]


def own_forecast_caveats(decisions: pd.DataFrame, comparison: Comparison) -> list[str]:
    """Name the strategies that bid on the user's own forecasts in place of the built-in ones."""
    rows = decisions.reindex(columns=["delivery_day", "strategy", "own_forecasts"]).dropna()
    rows = rows[rows["delivery_day"].isin(comparison.days) & rows["strategy"].isin(comparison.strategies)]
    return [
        f"On {count(group['delivery_day'].nunique(), 'day')}, {', '.join(group['strategy'].unique())} bid on your own "
        f"forecast of {str(series).replace(',', ' and ')}."
        for series, group in rows[rows["own_forecasts"] != ""].groupby("own_forecasts")
    ]


# Costs and savings


def strategies(comparison: Comparison, main: str) -> Table:
    """Tabulate each strategy's cost, its saving over the cheaper baseline of `main`, and its share of the possible.

    Capture is a column only where it differs from that share, which is where the baseline is not `idle`.
    """
    totals = comparison.daily_eur.sum()
    if len(totals) == 1:
        return Table(["Strategy", "Cost, EUR"], [[name, number(total)] for name, total in totals.items()])

    # If `main` has no baseline, as `idle` has none, use those of hindsight, which is measured against all of them.
    reference = main if comparison.cheaper_baseline(main) else HINDSIGHT
    baseline = comparison.cheaper_baseline(reference)
    rows = []
    for name, total in totals.items():
        saving = comparison.saving_over_baseline_eur(name, reference)
        saving_per_home = comparison.per_home(saving)
        share = comparison.share_of_possible(name, reference)
        benchmark = comparison.benchmark(name)
        row = [
            name,
            number(total),
            number(saving.value),
            number(saving_per_home.value),
            "" if name == baseline else interval(saving_per_home),
            percent(share.value, 1),
            "" if name in (baseline, benchmark) else interval(share, percent),
            percent(comparison.capture(name).value, 1) if baseline != IDLE and benchmark == HINDSIGHT else "",
        ]
        rows.append(row)
    headings = [
        "Strategy",
        "Cost, EUR",
        f"Saving over {baseline}, EUR",
        "Per home, EUR",
        "95 % interval",
        "Share of the possible saving",
        "95 % interval",
        "Capture, over idle",
    ]
    return Table(headings, rows).without_empty_columns()


def differences(comparison: Comparison, main: str) -> Table:
    """Tabulate how far `main` is ahead of each rival, paired by day."""
    rows = []
    for name in comparison.strategies:
        if name not in (main, IDLE, HINDSIGHT, *comparison.benchmarks.values()):
            ahead = comparison.saving_eur(main, against=name)
            ahead_per_home = comparison.per_home(ahead)
            rows.append([name, number(ahead.value), number(ahead_per_home.value), interval(ahead_per_home)])
    return Table(["Against", "Portfolio, EUR", "Per home, EUR", "95 % interval"], rows).without_empty_columns()


def cost_components(evaluations: pd.DataFrame, names: Sequence[str]) -> Table:
    """Tabulate each strategy's cost by component, leaving out the components that are zero for all."""
    labels = COST_COMPONENTS | {"total_eur": "Total"}
    sums = with_all_components(evaluations).groupby("strategy")[list(labels)].sum().reindex(names).dropna()
    shown = [column for column in labels if column == "total_eur" or sums[column].abs().max() >= HALF_CENT_EUR]
    rows = [[name, *map(number, costs)] for name, costs in sums[shown].iterrows()]
    return Table(["Strategy", *(labels[column] for column in shown)], rows)


def worst_days(comparison: Comparison, main: str) -> Table:
    """Tabulate the days with the least saving over the cheaper baseline, or without a baseline the highest cost."""
    costs = comparison.evaluations.set_index(["strategy", "delivery_day"])[[*COST_COMPONENTS, "total_eur"]]
    main_costs = costs.loc[main]
    baseline = comparison.cheaper_baseline(main)
    if baseline is None:
        most_expensive = main_costs.nlargest(WORST_DAYS, "total_eur")[["total_eur", "imbalance_eur", "unserved_eur"]]
        rows = [[str(day), *map(number, row)] for day, row in most_expensive.iterrows()]
        return Table(["Day", "Cost", "Of which imbalance", "Of which unserved"], rows)

    daily_eur = comparison.daily_eur
    if baseline not in comparison.strategies:  # Only its total is known.
        least_eur = (daily_eur[baseline] - daily_eur[main]).nsmallest(WORST_DAYS)
        rows = [[str(day), number(daily_eur.at[day, main]), number(saving)] for day, saving in least_eur.items()]
        return Table(["Day", "Cost", "Saving"], rows)

    rows = []
    benchmark = comparison.benchmark(main)
    for day, savings in (costs.loc[baseline] - main_costs).nsmallest(WORST_DAYS, "total_eur").iterrows():
        possible_eur = daily_eur.at[day, baseline] - daily_eur.at[day, benchmark] if benchmark else None
        worst_component = savings[list(COST_COMPONENTS)].idxmin()
        loss_eur = -savings[worst_component]
        cause = f"{COST_COMPONENTS[worst_component]}, {number(loss_eur)} more" if loss_eur >= HALF_CENT_EUR else ""
        cost_eur = main_costs.at[day, "total_eur"]
        rows.append([str(day), number(cost_eur), number(savings["total_eur"]), number(possible_eur), cause])
    headings = ["Day", "Cost", "Saving", "Possible saving", f"Largest loss against {baseline}"]
    return Table(headings, rows, text_columns=(0, 4)).without_empty_columns()


# Markets


def markets(
    workspace: OpenedWorkspace, evaluations: pd.DataFrame, mode: str, strategy: str, baseline: str | None
) -> Table:
    """Tabulate what a strategy traded, paid and earned in each market, on the days of `evaluations`.

    The day-ahead auction is credited with the change in what the metered energy costs at its prices. Any other market
    is credited with how its prices differ from those. Together they give the saving in what was paid in the markets.
    """
    evaluated = set() if evaluations.empty else set(evaluations["strategy"])
    if not markets_of(workspace.settings).main.takes_orders or strategy not in evaluated:
        return Table([], [])
    totals = _market_totals(workspace, evaluations, mode, strategy)
    if baseline in evaluated:
        baseline_totals = _market_totals(workspace, evaluations, mode, str(baseline))
        totals["saving"] = baseline_totals["attributed"].sub(totals["attributed"], fill_value=0)
    totals.loc["All"] = totals.sum()
    rows = []
    for name, row in totals.iterrows():
        amounts_eur = (row["premium"], row["paid"], row.get("saving"))
        rows.append([name, number(row["bought"], 0), number(row["sold"], 0), *map(number, amounts_eur)])
    headings = ["Market", "Bought, kWh", "Sold, kWh", "Beyond the day-ahead price, EUR", "Paid, EUR"]
    headings.append(f"Saving over {baseline}, EUR")
    return Table(headings, rows).without_empty_columns()


def _market_totals(workspace: OpenedWorkspace, evaluations: pd.DataFrame, mode: str, strategy: str) -> pd.DataFrame:
    """Return by market the kWh `bought` and `sold`, the EUR `paid`, and two parts of that in EUR.

    `premium` is what was paid beyond the day-ahead price. `attributed` is the same, except that the day-ahead auction
    also bears all metered energy at its prices.
    """
    days = evaluations[evaluations["strategy"] == strategy]
    first = days["delivery_day"].min()
    last = days["delivery_day"].max()
    steps = workspace.lake.read("settlements", first, last, mode, strategy)
    steps = steps[steps["delivery_day"].isin(days["delivery_day"])].set_index("start")
    day_ahead_eur_per_kwh = steps["price_eur_per_mwh"] / 1000

    volume_kwh = {"Day-ahead": steps["position_kwh"]}
    paid_eur = {"Day-ahead": days["day_ahead_eur"].sum()}
    trades = workspace.lake.read(
        "positions", first, last, mode, strategy, ["start", "auction", "volume_kwh", "cost_eur"]
    )
    is_secondary = trades["auction"].isin(markets_of(workspace.settings).secondary_names)
    for auction, rows in trades[is_secondary].groupby("auction"):
        by_step = rows.set_index("start")[["volume_kwh", "cost_eur"]].reindex(steps.index, fill_value=0.0)
        volume_kwh[str(auction).upper()] = by_step["volume_kwh"]
        paid_eur[str(auction).upper()] = by_step["cost_eur"].sum()
    reserves = reserve_steps(workspace, mode, strategy, days["delivery_day"].tolist())
    for product, label in PRODUCT_LABELS.items():
        if len(reserves) and len(rows := reserves[reserves["product"] == product]):
            volume_kwh[label] = rows.set_index("start")["called_kwh"].reindex(steps.index, fill_value=0.0)
            paid_eur[label] = rows["reserve_eur"].sum()
    volume_kwh["Imbalance"] = steps["metered_kwh"] - sum(volume_kwh.values())
    paid_eur["Imbalance"] = days["imbalance_eur"].sum()

    by_market = {
        market: {
            "bought": kwh.clip(lower=0).sum(),
            "sold": -kwh.clip(upper=0).sum(),
            "paid": paid_eur[market],
            "premium": paid_eur[market] - (kwh * day_ahead_eur_per_kwh).sum(),
        }
        for market, kwh in volume_kwh.items()
    }
    totals = pd.DataFrame.from_dict(by_market, orient="index")
    totals["attributed"] = totals["premium"]
    totals.loc["Day-ahead", "attributed"] += (steps["metered_kwh"] * day_ahead_eur_per_kwh).sum()
    return totals


# Wear and comfort


def wear_and_comfort(comparison: Comparison) -> pd.DataFrame:
    """Return by strategy a mean battery's `cycles_per_year` and `life_years`, and unserved kWh and `unserved_share`."""
    demand_columns = [f"{demand}_kwh" for demand in _demands(comparison)]
    unserved_columns = [f"unserved_{column}" for column in demand_columns]
    sums = comparison.sums(["battery_cycles", "life_used", *demand_columns, *unserved_columns]).astype(float)
    years = len(comparison.days) / 365.25
    return sums.assign(
        cycles_per_year=sums["battery_cycles"] / years,
        life_years=years / sums["life_used"].where(sums["life_used"] > 1e-12),
        unserved_share=sums[unserved_columns].sum(axis=1) / sums[demand_columns].sum(axis=1),
    )


def wear(comparison: Comparison) -> Table:
    def unserved(row: pd.Series, demand: str) -> str:
        unserved_kwh = row[f"unserved_{demand}_kwh"]
        demand_kwh = row[f"{demand}_kwh"]
        return f"{number(unserved_kwh, 1)} kWh, {percent(unserved_kwh / demand_kwh, 2)}" if demand_kwh > 0 else MISSING

    demands = _demands(comparison)
    rows = [
        [name, number(row.cycles_per_year, 0), number(row.life_years, 0), *(unserved(row, each) for each in demands)]
        for name, row in wear_and_comfort(comparison).iterrows()
    ]
    headings = ["Strategy", "Cycles per year", "Life, years"]
    headings += [f"Unserved {DEMAND_LABELS.get(demand, display_name(demand))}" for demand in demands]
    return Table(headings, rows).without_empty_columns()


def _demands(comparison: Comparison) -> list[str]:
    """Return what the devices serve, such as `hot_water`, from the `unserved_*_kwh` columns of `evaluations`."""
    matches = (re.fullmatch("unserved_(.+)_kwh", column) for column in comparison.evaluations)
    return [match[1] for match in matches if match]


# Diagnostics


def solver_results(decisions: pd.DataFrame) -> Table:
    """Tabulate how each bid was found. Strategies that solve nothing are left out.

    VSS is the value of the stochastic solution.
    """
    columns = ["strategy", "solver", "expected_cost_eur", "lower_bound_eur", "gap", "vss_eur", "rounds", "fallback"]
    decisions = decisions.reindex(columns=columns).fillna({"solver": "", "fallback": ""})
    rows = [
        [name, solver, number(cost), number(bound), percent(gap, 2), number(vss), number(rounds, 0), fallback]
        for name, solver, cost, bound, gap, vss, rounds, fallback in decisions.itertuples(index=False)
        if fallback or pd.notna(gap)
    ]
    headings = ["Strategy", "Solver", "Expected cost", "Lower bound", "Proven gap", "VSS", "Rounds", "Fallback"]
    return Table(headings, rows, text_columns=(0, 1, 7)).without_empty_columns()


def hull_bounds(iterations: pd.DataFrame) -> Table:
    """Tabulate how the bounds of the `hull` strategy converged."""
    rows = [
        [str(row.iteration), str(row.pairs), number(row.lower_bound_eur), number(row.upper_bound_eur)]
        for row in iterations.itertuples()
    ]
    return Table(["Iteration", "Pairs of days", "Lower bound", "Upper bound"], rows)


def notes(evaluations: pd.DataFrame, decisions: pd.DataFrame) -> Table:
    """Tabulate each distinct note or fallback, with the days and the strategies that it concerns."""
    sources = [table.reindex(columns=["delivery_day", "strategy", "notes"]) for table in (evaluations, decisions)]
    if len(decisions):
        fallbacks = decisions[decisions["fallback"] != ""]
        fallback_notes = "The bid fell back on " + fallbacks["fallback"] + "."
        sources.append(fallbacks[["delivery_day", "strategy"]].assign(notes=fallback_notes))
    found = pd.concat(sources).dropna()
    found = found.assign(notes=found["notes"].astype(str).str.split("\n")).explode("notes")

    rows = []
    for note, group in found[found["notes"] != ""].groupby("notes"):
        days = sorted(set(group["delivery_day"]))
        names = sorted(set(group["strategy"]))
        concerns_all = len(names) > 1 and len(names) == evaluations["strategy"].nunique()
        rows.append([str(days[0]), str(days[-1]), str(len(days)), "all" if concerns_all else ", ".join(names), note])
    return Table(["First day", "Last day", "Days", "Strategies", "Note"], sorted(rows), text_columns=(0, 1, 3, 4))


def data_quality(findings: pd.DataFrame, timezone: str, max_rows: int) -> Table:
    """Tabulate the longest findings of the data checks, and count the others in a last row."""

    def local(time: pd.Timestamp) -> str:
        return "" if pd.isna(time) else f"{time.tz_convert(timezone):%Y-%m-%d\u00a0%H:%M}"

    longest = findings.sort_values("steps", ascending=False, kind="stable").head(max_rows)
    rows = [
        [row.kind, str(row.id or ""), row.flag, local(row.first), local(row.end), number(row.steps, 0), row.detail]
        for row in longest.itertuples()
    ]
    if len(findings) > max_rows:
        rows.append(["", "", "", "", "", "", f"And {count(len(findings) - max_rows, 'shorter finding')}."])
    return Table(["Input", "Of", "Flag", "From", "Until", "Steps", "Detail"], rows, text_columns=(0, 1, 2, 3, 4, 6))


def forecast_quality(
    context: RunContext, first: date, last: date, workspace: OpenedWorkspace | None = None
) -> tuple[Table, pd.DataFrame]:
    """Return every model's scores, and the reliability of the default models.

    The reliability is [quantile, series]: the share of the outcomes that fell below that quantile. The outcomes are
    those of the homes in `workspace`, which by default is today's.
    """
    outcomes = forecasts_with_outcomes(context, first, last, workspace)
    scores = score_table(outcomes)
    rows = [
        [
            f"{label}, {unit}",
            f"{row.model} (default)" if row.is_default else row.model,
            number(row.pinball, 3),
            number(row.mae, 3),
            percent(row.coverage),
            percent(row.skill),
            number(row.steps, 0),
        ]
        for series, (label, unit) in FORECAST_SERIES.items()
        for row in scores[scores["series"] == series].itertuples()
    ]
    headings = ["Series", "Model", "Pinball loss", "MAE", "In the 10-90 % band", "Better than naive", "Steps"]
    if not rows:
        return Table(headings, rows), pd.DataFrame()
    defaults = outcomes[outcomes["is_default"]].assign(model="default")
    reliability = reliability_table(defaults).pivot(index="quantile", columns="series", values="observed")
    labels = {series: label for series, (label, _) in FORECAST_SERIES.items() if series in reliability}
    return Table(headings, rows, text_columns=(0, 1)), reliability[list(labels)].rename(columns=labels)
