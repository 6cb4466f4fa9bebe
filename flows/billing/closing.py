"""Closed months: their statements as they were issued, and the corrections that late data has caused since.

Closing a month writes one slice, under its first day, to each of three tables:

    statements      a row for each home, with all that its page shows
    corrections     what these statements billed for earlier months, by home and `month`
    closed_months   the month, and the earlier ones whose corrections it billed, each with its `BillingPeriod.basis`
"""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from flows.billing.months import Month
from flows.billing.period import BillingPeriod
from flows.billing.totals import MonthTotals
from storage.errors import InputError
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

STATEMENTS = "statements"
CORRECTIONS = "corrections"
CLOSED_MONTHS = "closed_months"
UNROUNDED_DUE = "unrounded_due_eur"
"""The column of `statements` that later results are compared with."""
_NOISE_EUR = 1e-6


@dataclass(frozen=True, eq=False)
class Corrections:
    """What has changed in closed months, and has not been billed yet."""

    rows: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["home_id", "month", "correction_eur"]))
    """Unrounded. Positive is what the customer pays more."""
    bases: dict[Month, str] = field(default_factory=dict)
    """The basis of each month that was billed again."""
    notices: list[Notice] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class ClosedMonths:
    """The closed months of one mode."""

    workspace: OpenedWorkspace
    mode: str

    @cached_property
    def months(self) -> list[Month]:
        return [Month.of(day) for day in self.workspace.lake.days(CLOSED_MONTHS, self.mode)]

    def statements(self, month: Month) -> pd.DataFrame:
        rows = self.workspace.lake.read(STATEMENTS, month.first_day, month.first_day, self.mode)
        return rows.drop(columns=["delivery_day", "mode"])

    def strategy(self, month: Month) -> str:
        """Return the strategy whose backfill a month was closed on. It is empty in live mode."""
        rows = self._records[self._records["delivery_day"] == month.first_day]
        return str(rows["billed_strategy"].iloc[0])

    def corrections_for(self, month: Month) -> Corrections:
        """Return the corrections that an open month's statements bill.

        Only the first month with settled days after the latest closed one has any, so that none is billed twice.
        """
        if not self.months or month < self.months[-1]:
            return Corrections()
        latest = self.months[-1]
        settled_days = self.workspace.lake.days("evaluations", self.mode)
        between = [day for day in settled_days if latest.last_day < day < month.first_day]
        if between:
            text = f"Corrections of closed months are in the statements of {Month.of(between[0])}, until it is closed."
            return Corrections(notices=[Notice.info("corrections_elsewhere", text)])

        billed_basis = self._records.groupby("month")["basis"].last()
        changes = []
        bases = {}
        notices = []
        for closed in self.months:
            period = BillingPeriod.find(self.workspace, closed, self.mode, self.strategy(closed))
            if period.basis == billed_basis[str(closed)]:
                continue
            try:
                changes.append(self._changes(period))
                bases[closed] = period.basis
            except InputError as error:
                notices.append(Notice.warning("not_corrected", f"{closed} is closed, and was not corrected. {error}"))
        if not changes:
            return Corrections(notices=notices)
        return Corrections(pd.concat(changes, ignore_index=True), bases, notices)

    def close(self, period: BillingPeriod, strategy: str, statements: pd.DataFrame, corrections: Corrections) -> None:
        """Store a month's statements for good, all at once."""
        bases = {period.month: period.basis} | corrections.bases
        records = pd.DataFrame({"month": list(map(str, bases)), "basis": list(bases.values())})
        records = records.assign(billed_strategy=strategy, settled_days=len(period.days))
        tables = {STATEMENTS: statements, CORRECTIONS: corrections.rows, CLOSED_MONTHS: records}
        with self.workspace.lake.transaction() as lake:
            for table, rows in tables.items():
                if len(rows):
                    lake.write(table, rows, day=period.month.first_day, mode=self.mode)

    @cached_property
    def _records(self) -> pd.DataFrame:
        return self.workspace.lake.read(CLOSED_MONTHS, mode=self.mode)

    def _changes(self, period: BillingPeriod) -> pd.DataFrame:
        """Bill a closed month again, and return the differences from all that was billed for it."""
        month = period.month
        closed_with = self._records.loc[self._records["delivery_day"] == month.first_day, "settled_days"].iloc[0]
        if len(period.days) < closed_with:
            # A day is withdrawn while it is settled again. Its bill must not be refunded meanwhile.
            raise InputError(f"It had {closed_with} settled days, and has {len(period.days)}. Settle the others again.")
        period.check()
        billed_eur = self.statements(month).set_index("home_id")[UNROUNDED_DUE]
        earlier = self.workspace.lake.read(CORRECTIONS, mode=self.mode, columns=["home_id", "month", "correction_eur"])
        corrected_eur = earlier[earlier["month"] == str(month)].groupby("home_id")["correction_eur"].sum()
        due_eur = MonthTotals.of(period).unrounded_due_eur() if period.days else 0 * billed_eur
        change_eur = due_eur.sub(billed_eur, fill_value=0).sub(corrected_eur.astype(float), fill_value=0)
        change_eur = change_eur[change_eur.abs() > _NOISE_EUR]
        return pd.DataFrame({"home_id": change_eur.index, "month": str(month), "correction_eur": change_eur.to_numpy()})
