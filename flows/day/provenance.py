"""What a day's result was made from, in a form that is the same for every strategy that had the same to go on.

Two results may be compared only if their provenances agree. A backfill stores each day's in `decisions`.
"""

import json
from dataclasses import asdict, dataclass, fields, replace
from datetime import date
from typing import Self

import numpy as np

from flows.day.actuals import Actuals, MissingInputs, day_view, read_actuals
from flows.day.reserves import SETTLED_KINDS
from flows.day.terms import fleet_on, terms_on
from forecasting.names import OWN
from forecasting.outlook import Outlook
from optimization.market.terms import Terms
from optimization.options import Options
from storage.markets import markets_of
from storage.serialization import digest
from storage.workspace import OpenedWorkspace

_FLEET_OPTIONS = {"battery_scale", "curtailment", "ev_discharge"}
"""Under `[planning]` these change the devices of every strategy. In a variant they are part of what is compared."""
_DIGEST_LENGTH = 16


@dataclass(frozen=True)
class Provenance:
    """A digest of each thing that a result rests on. An empty one agrees with any other: the result did not use it."""

    settings: str = ""
    """The calendar, the market's rules, the tariff and the charges. A strategy's own options are not among them."""
    portfolio: str = ""
    inputs: str = ""
    """The day's readings, sessions, restrictions and prices."""
    forecasts: str = ""
    """The inputs and settings of the forecasts, and the user's own ones."""
    intraday_prices: str = ""
    peak_counted_from: str = ""
    """No digest but a day: the month's first, or the run's first if that is later. Empty without a peak charge."""
    reserves: str = ""
    """`[reserves]`, and the day's capacity prices, frequency and calls."""

    @classmethod
    def of(
        cls,
        workspace: OpenedWorkspace,
        day: date,
        terms: Terms,
        actuals: Actuals | MissingInputs | None = None,
        forecast_fingerprint: str = "",
        trades_intraday: bool = False,
        run_began: date | None = None,
        sells_reserves: bool = False,
    ) -> Self:
        """Return the provenance of a result. `terms` and `actuals` may be those of any strategy."""
        no_premium = np.zeros(0)
        shared_terms = replace(
            terms,
            planning_short_eur_per_mwh=no_premium,
            planning_long_eur_per_mwh=no_premium,
            notices={},
            reserves=None,
        )
        intraday = day_view(workspace, terms, None).fingerprint(["intraday"]) if trades_intraday else ""
        reserves = ""
        if sells_reserves:
            inputs = day_view(workspace, terms, None).fingerprint(SETTLED_KINDS)
            reserves = _short_digest(workspace.settings.reserves.model_dump(), inputs)
        fleet = fleet_on(workspace, day, _shared_options(workspace))
        peak_charges = [name for name, charges in terms.charges.items() if charges.peak_eur_per_kw_month]
        peak_counted_from = ""
        if run_began and not set(peak_charges).isdisjoint(fleet.homes.charges):
            peak_counted_from = max(run_began, day.replace(day=1)).isoformat()
        return cls(
            settings=_short_digest(shared_terms),
            portfolio=_short_digest(fleet),
            inputs="" if actuals is None else _inputs_digest(actuals),
            forecasts=forecast_fingerprint[:_DIGEST_LENGTH],
            intraday_prices=intraday[:_DIGEST_LENGTH],
            peak_counted_from=peak_counted_from,
            reserves=reserves,
        )

    @classmethod
    def of_configuration(cls, workspace: OpenedWorkspace, day: date) -> Self:
        """Return the part that follows from the settings and the portfolio alone."""
        return cls.of(workspace, day, _shared_terms(workspace, day))

    @classmethod
    def of_new_result(cls, workspace: OpenedWorkspace, day: date, forecast_fingerprint: str) -> Self:
        """Return the provenance that a backfill of this day would have if it ran now, on the given forecast."""
        terms = _shared_terms(workspace, day)
        fleet = fleet_on(workspace, day, _shared_options(workspace))
        actuals = read_actuals(workspace, fleet, terms, None, stock_price_eur_per_mwh=0.0)
        return cls.of(workspace, day, terms, actuals, forecast_fingerprint, trades_intraday=True, sells_reserves=True)

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        return cls(**{field.name: stored.get(field.name, "") for field in fields(cls)})

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def differences(self, other: "Provenance") -> list[str]:
        """Return the names of the parts that both results used, and that are not the same."""
        theirs = vars(other)
        return [name for name, own in vars(self).items() if own and theirs[name] and own != theirs[name]]


def own_forecast_series(outlook: Outlook) -> str:
    """Return the series whose default forecast is the user's own, separated by commas."""
    return ",".join(sorted(series for series, model in outlook.defaults.items() if model == OWN))


def _shared_options(workspace: OpenedWorkspace) -> Options:
    stated = workspace.settings.planning.model_dump(include=_FLEET_OPTIONS, exclude_unset=True)
    return Options(**stated, learn_premiums=False)


def _shared_terms(workspace: OpenedWorkspace, day: date) -> Terms:
    gate = markets_of(workspace.settings).day_ahead.gate_closure(day)
    return terms_on(workspace, day, _shared_options(workspace), gate)


def _inputs_digest(actuals: Actuals | MissingInputs) -> str:
    if isinstance(actuals, MissingInputs):
        return _short_digest(actuals)
    # The price of stored energy belongs to a run and not to a day, and runs may begin on different days.
    return _short_digest(actuals.realized, replace(actuals.prices, stock=0.0))


def _short_digest(*values: object) -> str:
    return digest(*values)[:_DIGEST_LENGTH]
