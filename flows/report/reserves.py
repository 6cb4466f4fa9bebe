"""What reserves earned: by strategy and product, and by battery.

Income is positive here, whereas the lake's `reserve_eur` is a cost. It is the pay for capacity and called energy, after
the provider's share and penalties. The fees, losses and wear that holding a reserve causes are other cost components.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Self

import pandas as pd

from flows.day.ledger import RESERVE_HOLDINGS, RESERVE_SETTLEMENTS
from flows.report.comparison import HINDSIGHT, Comparison
from flows.report.formatting import HALF_CENT_EUR, Table, count, number, percent
from storage.workspace import OpenedWorkspace

PRODUCT_LABELS = {"fcr": "FCR", "afrr_up": "aFRR up", "afrr_down": "aFRR down"}
MAX_BATTERIES_IN_TABLE = 200


def is_hindsight(workspace: OpenedWorkspace, strategy: str) -> bool:
    """Return whether a strategy is `hindsight` or a variant of it."""
    variant = workspace.settings.strategies.get(strategy)
    return strategy == HINDSIGHT or (variant is not None and variant.base == HINDSIGHT)


def reserve_steps(workspace: OpenedWorkspace, mode: str, strategy: str, days: Sequence[date]) -> pd.DataFrame:
    """Return a strategy's rows of `reserve_settlements` on these days, with each step's length in `hours`."""
    steps = workspace.lake.read(RESERVE_SETTLEMENTS, min(days), max(days), mode, strategy)
    if steps.empty:
        return steps
    steps = steps[steps["delivery_day"].isin(days)].sort_values("start")
    # A live day keeps the step that it was bid with.
    length = steps.groupby(["delivery_day", "product"])["start"].transform(lambda starts: starts.diff().min())
    return steps.assign(hours=length / pd.Timedelta(hours=1))


@dataclass(frozen=True, eq=False)
class ReserveResults:
    """The reserves of the compared strategies, on the compared days."""

    workspace: OpenedWorkspace
    mode: str
    comparison: Comparison
    steps: dict[str, pd.DataFrame]
    """As `reserve_steps` gives them, for each strategy that offered reserves."""

    @classmethod
    def of(cls, workspace: OpenedWorkspace, mode: str, comparison: Comparison) -> Self:
        steps = {name: reserve_steps(workspace, mode, name, comparison.days) for name in comparison.strategies}
        return cls(workspace, mode, comparison, {name: rows for name, rows in steps.items() if len(rows)})

    def benchmarks(self) -> dict[str, str | None]:
        """Return, for each strategy that offers reserves, the hindsight that sets its possible saving.

        That hindsight must offer at least the same products. Without one, the possible saving is unknown. If plain
        `hindsight` did better still, it is taken, so that a weak benchmark cannot raise the share.
        """
        products = {name: set(rows["product"]) for name, rows in self.steps.items()}
        candidates = [name for name in products if is_hindsight(self.workspace, name)]
        candidates.sort(key=lambda name: (len(products[name]), name != HINDSIGHT))
        cost_eur = self.comparison.daily_eur.sum()
        benchmarks = {}
        for name, offered in products.items():
            benchmark = next((candidate for candidate in candidates if products[candidate] >= offered), None)
            if benchmark and HINDSIGHT in cost_eur and cost_eur[HINDSIGHT] < cost_eur[benchmark]:
                benchmark = HINDSIGHT
            benchmarks[name] = benchmark
        return benchmarks

    def featured(self, main: str) -> str | None:
        """Return the strategy whose batteries are listed: the main one, or else the first that offers reserves."""
        if main in self.steps:
            return main
        return min(sorted(self.steps), key=lambda name: is_hindsight(self.workspace, name), default=None)

    def totals(self, strategy: str) -> pd.DataFrame:
        """Sum a strategy's steps by product. Capacity is in kW times hours, and `gross_eur` is the award's value."""
        steps = self.steps[strategy]
        awarded_kw_h = steps["awarded_kw"] * steps["hours"]
        columns = {
            "income_eur": -steps["reserve_eur"],
            "penalty_eur": steps["penalty_eur"],
            "gross_eur": awarded_kw_h * steps["price_eur_per_mw_h"] / 1000,
            "hours": steps["hours"],
            "awarded_kw_h": awarded_kw_h,
            "missing_kw_h": awarded_kw_h - steps["held_kw"] * steps["hours"],
            "called_kwh": steps["called_kwh"].abs(),
        }
        totals = pd.DataFrame(columns).groupby(steps["product"]).sum()
        return totals.reindex([product for product in PRODUCT_LABELS if product in totals.index])

    def by_product(self) -> Table:
        """Tabulate each strategy's products."""
        rows = []
        for name in self.steps:
            for product, row in self.totals(name).iterrows():
                awarded_kw_h = row["awarded_kw_h"] or float("nan")
                cells = [
                    number(row["income_eur"]),
                    number(row["awarded_kw_h"] / row["hours"], 1),
                    number(1000 * row["gross_eur"] / awarded_kw_h),
                    percent(row["missing_kw_h"] / awarded_kw_h, 2),
                    number(row["penalty_eur"]),
                    number(row["called_kwh"], 0) if row["called_kwh"] else "",
                ]
                rows.append([f"{name}: {PRODUCT_LABELS[str(product)]}", *cells])
        headings = ["Strategy and product", "Income, EUR", "Mean award, kW", "Mean price, EUR/MW/h", "Not held"]
        headings += ["Penalties, EUR", "Called, kWh"]
        return Table(headings, rows).without_empty_columns()

    def by_battery(self, strategy: str, max_batteries: int = MAX_BATTERIES_IN_TABLE) -> Table:
        """Tabulate each battery's income, the highest first. The rows add up to the strategy's income."""
        totals = self.totals(strategy)
        income_eur = self._battery_income_eur(strategy).reindex(columns=totals.index, fill_value=0.0)
        income_eur = income_eur.loc[income_eur.sum(axis=1).sort_values(ascending=False, kind="stable").index]
        home_of = self.workspace.portfolio.devices["home_id"]

        def row(label: str, by_product_eur: pd.Series, home_id: str = "") -> list[str]:
            parts = map(number, by_product_eur) if len(totals) > 1 else [""]
            return [label, number(by_product_eur.sum()), *parts, home_id]

        rows = [row(str(name), eur, home_of.get(name, "")) for name, eur in income_eur.head(max_batteries).iterrows()]
        if len(income_eur) > max_batteries:
            rows.append(row(count(len(income_eur) - max_batteries, "other"), income_eur.iloc[max_batteries:].sum()))
        erased_eur = totals["income_eur"] + totals["penalty_eur"] - income_eur.sum()
        if erased_eur.abs().max() >= HALF_CENT_EUR:
            rows.append(row("Erased homes", erased_eur))
        if totals["penalty_eur"].sum() >= HALF_CENT_EUR:
            rows.append(row("Penalties", -totals["penalty_eur"]))
        rows.append(row("All batteries", totals["income_eur"]))
        headings = ["Battery", "Income, EUR", *(PRODUCT_LABELS[product] for product in totals.index), "Home"]
        return Table(headings, rows, text_columns=(0, len(headings) - 1)).without_empty_columns()

    def _battery_income_eur(self, strategy: str) -> pd.DataFrame:
        """Return [battery, product]. The holdings are read in batches, since they have a row for each step."""
        days = self.comparison.days
        columns = ["delivery_day", "device_id", "product", "reserve_eur"]
        income_eur = pd.DataFrame()
        for rows in self.workspace.lake.batches(RESERVE_HOLDINGS, days[0], days[-1], self.mode, strategy, columns):
            rows = rows[rows["delivery_day"].isin(days)]
            cost_eur = rows.pivot_table("reserve_eur", "device_id", "product", "sum")
            income_eur = income_eur.sub(cost_eur, fill_value=0.0)
        return income_eur.fillna(0.0)


def uncalled_warnings(comparison: Comparison) -> list[str]:
    """Name the strategies that were paid for aFRR on days without any record of its calls."""
    labels = comparison.evaluations.reindex(columns=["delivery_day", "strategy", "calls_not_simulated"])
    uncalled = labels[labels["calls_not_simulated"].isin([True])]
    if uncalled.empty:
        return []
    return [
        f"aFRR calls were not simulated for {', '.join(sorted(set(uncalled['strategy'])))} on "
        f"{count(uncalled['delivery_day'].nunique(), 'day')}. The result has the pay for capacity, but not the energy, "
        "fees and wear of being called. Ingest reserve_calls to include them."
    ]


def benchmark_caveats(comparison: Comparison) -> list[str]:
    """Say where the possible saving is not that of `hindsight` itself, because of reserves."""
    found = [
        f"The possible saving of {name} is that of {benchmark}, which sells its reserves with hindsight."
        for name, benchmark in comparison.benchmarks.items()
        if benchmark not in (None, HINDSIGHT, name)
    ]
    unknown = [name for name, benchmark in comparison.benchmarks.items() if benchmark is None]
    if unknown and comparison.is_backtest:
        found.append(
            f"No share of the possible saving is stated for {', '.join(unknown)}. For that, also backfill a variant "
            'with base = "hindsight" and the same reserves.'
        )
    return found
