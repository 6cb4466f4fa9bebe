"""What imbalance cost each strategy, in the mean and in its worst hours.

There is one measure: what the imbalance was settled at, less what the same energy would have cost at the day-ahead
price. It is negative in an hour whose imbalance price happened to favour the portfolio.
"""

import math
from dataclasses import dataclass
from typing import Self

import pandas as pd

from flows.report.formatting import Table, local_time, number
from flows.report.subject import ReportSubject
from storage.markets import markets_of

TAIL_SHARE = 0.01
"""The share of the hours that count as the worst. It is at least one hour."""
LISTED_HOURS = 5


def imbalance_by_hour(settlements: pd.DataFrame) -> pd.DataFrame:
    """Sum one strategy's rows of `settlements` by the hour in UTC.

    The columns are `position_kwh` from all auctions, `imbalance_kwh` (positive if short), `volume_kwh` (short and long
    steps added up), and `cost_eur` beyond the day-ahead price.
    """
    # A lake of format 1 has no `intraday_kwh`.
    position_kwh = settlements.reindex(columns=["position_kwh", "intraday_kwh"]).sum(axis=1)
    called_kwh = settlements.reindex(columns=["called_kwh"]).sum(axis=1)
    imbalance_kwh = settlements["metered_kwh"] - position_kwh - called_kwh
    price = settlements["short_price_eur_per_mwh"].where(imbalance_kwh > 0, settlements["long_price_eur_per_mwh"])
    steps = pd.DataFrame(
        {
            "position_kwh": position_kwh,
            "imbalance_kwh": imbalance_kwh,
            "volume_kwh": imbalance_kwh.abs(),
            "cost_eur": imbalance_kwh * (price - settlements["price_eur_per_mwh"]) / 1000,
        }
    )
    return steps.groupby(settlements["start"].dt.floor("h")).sum()


def tail_mean_eur(cost_eur: pd.Series) -> float:
    """Return the mean of the most expensive `TAIL_SHARE` of the hours."""
    return float(cost_eur.nlargest(math.ceil(TAIL_SHARE * len(cost_eur))).mean())


@dataclass(frozen=True, eq=False)
class ImbalanceCosts:
    """The imbalance of the compared strategies, on the compared days."""

    hours: dict[str, pd.DataFrame]
    """By strategy, as `imbalance_by_hour` gives them. Empty where nothing is bid, as on a tariff."""
    main: str
    timezone: str

    @classmethod
    def of(cls, subject: ReportSubject) -> Self:
        workspace = subject.as_settled
        days = subject.comparison.days
        hours = {}
        if markets_of(workspace.settings).main.takes_orders:
            for name in subject.comparison.strategies:
                steps = workspace.lake.read("settlements", days[0], days[-1], subject.mode, name)
                if len(steps):
                    hours[name] = imbalance_by_hour(steps[steps["delivery_day"].isin(days)])
        return cls(hours, subject.main, workspace.settings.site.timezone)

    def summary(self) -> str:
        """State the main strategy's mean hour beside its worst ones. It is empty if there was no imbalance."""
        hours = self.hours.get(self.main)
        if hours is None or not hours["volume_kwh"].round(1).any():
            return ""
        cost_eur = hours["cost_eur"]
        worst = pd.Timestamp(cost_eur.idxmax())
        return (
            f"Imbalance cost {number(cost_eur.sum())} EUR beyond the day-ahead price under {self.main}. Per hour: "
            f"{number(cost_eur.mean(), 3)} EUR in the mean, {number(tail_mean_eur(cost_eur))} in the worst "
            f"{100 * TAIL_SHARE:g} %, and {number(cost_eur.max())} at {local_time(worst, self.timezone)}."
        )

    def by_strategy(self) -> Table:
        """Tabulate each strategy's imbalance, with its mean hour beside its worst ones."""
        headings = [
            "Strategy",
            "Imbalance, kWh",
            "Cost, EUR",
            "Mean hour, EUR",
            f"Worst {100 * TAIL_SHARE:g} % of hours, mean EUR",
            "Worst hour, EUR",
        ]
        rows = [
            [
                name,
                number(hours["volume_kwh"].sum(), 0),
                number(hours["cost_eur"].sum()),
                number(hours["cost_eur"].mean(), 3),
                number(tail_mean_eur(hours["cost_eur"])),
                number(hours["cost_eur"].max()),
            ]
            for name, hours in self.hours.items()
        ]
        return Table(headings, rows)

    def worst_hours(self) -> Table:
        """List the hours in which imbalance cost the main strategy the most."""
        headings = ["Hour", "Position, kWh", "Imbalance, kWh", "Cost, EUR"]
        hours = self.hours.get(self.main)
        if hours is None:
            return Table(headings, [])
        worst = hours[hours["cost_eur"].round(2) > 0].nlargest(LISTED_HOURS, "cost_eur")
        rows = [
            [
                local_time(start, self.timezone),
                number(worst.at[start, "position_kwh"], 1),
                number(worst.at[start, "imbalance_kwh"], 1),
                number(worst.at[start, "cost_eur"]),
            ]
            for start in worst.index
        ]
        return Table(headings, rows)
