"""Accounts for the reserves that the controller has its batteries hold, and watches for a shortfall.

A holding counts while its setpoint is valid and its battery keeps reporting. The controller does not see the
frequency, so it cannot tell whether a battery responds to it.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from flows.control.sessions import utc_times
from flows.control.telemetry import Telemetry
from flows.day.realtime.tracker import StateTracker
from flows.day.settlement import NOTABLE_SHORTFALL_SHARE
from optimization.arrays import Floats
from storage.input_kinds import HELD_COLUMNS, RESERVE_PRODUCTS
from storage.notices import Notice

RESERVE_LOG = "reserve_log"
"""The result table of what the portfolio held in each interval."""
LOG_SECONDS = 300
"""The log's rows wait at most this long to be stored, so a kill loses no more of them."""


@dataclass
class ReserveLog:
    """The rows of `reserve_log` that are not stored yet."""

    rows: list[dict[str, object]] = field(default_factory=list)
    since_s: float = np.inf

    def add(self, tracker: StateTracker, until_s: float, held_kw: Floats, measured_kw: Floats) -> None:
        """Add a row for each awarded product, for the time from the tracker's to `until_s`.

        `held_kw` is the [device, product] mean of that time, and `measured_kw` the [device] mean power.
        """
        rated = tracker.day.fleet.devices
        level_kwh = tracker.devices.level_kwh
        start, end = utc_times([tracker.now_s, until_s])
        awarded_kw = tracker.day.awarded_kw[:, tracker.step]
        for product in np.flatnonzero(awarded_kw):
            holds = held_kw[:, product] > 0
            row = {
                "start": start,
                "end": end,
                "delivery_day": tracker.day.date,
                "product": RESERVE_PRODUCTS[product],
                "awarded_kw": awarded_kw[product],
                "held_kw": held_kw[:, product].sum(),
                "batteries": int(holds.sum()),
                "base_kw": tracker.devices.setpoint_kw[holds].sum(),
                "power_kw": np.nansum(measured_kw[holds]),
                "dischargeable_kwh": ((level_kwh - rated.min_kwh) * rated.discharge_efficiency)[holds].sum(),
                "chargeable_kwh": ((rated.capacity_kwh - level_kwh) / rated.charge_efficiency)[holds].sum(),
            }
            self.rows.append(row)
            self.since_s = min(self.since_s, tracker.now_s)

    def is_due(self, now_s: float) -> bool:
        return now_s - self.since_s >= LOG_SECONDS

    def pop(self) -> pd.DataFrame:
        table = pd.DataFrame(self.rows)
        self.rows = []
        self.since_s = np.inf
        return table


def confirmed_holdings_kw(tracker: StateTracker, telemetry: Telemetry, until_s: float, valid_s: float) -> Floats:
    """Return the [device, product] mean holdings from the tracker's time to `until_s`.

    The last setpoints were valid for `valid_s` of that time. A new step's award caps those of the step before.
    """
    held_kw = telemetry.tracking.held_kw * ~telemetry.is_overdue(until_s)[:, None]
    awarded_kw = tracker.day.awarded_kw[:, tracker.step]
    within_award = np.minimum(awarded_kw / np.maximum(held_kw.sum(0), 1e-9), 1)
    return np.asarray(held_kw * within_award * valid_s / (until_s - tracker.now_s))


def held_in_step(tracker: StateTracker, telemetry: Telemetry, available_at: pd.Timestamp) -> pd.DataFrame:
    """Return the step's rows of the input `device_reserves`. Any part of the step that is still to come counts as 0."""
    day = tracker.day
    rated = day.fleet.devices
    start, end = utc_times(day.edges_s[tracker.step : tracker.step + 2])
    mean_kw = telemetry.tracking.held_kwh / day.terms.step_hours
    rows = pd.DataFrame({"start": start, "end": end, "available_at": available_at, "device_id": rated.ids})
    rows[list(HELD_COLUMNS)] = mean_kw
    return rows[rated.roles.cycling & day.awarded_kw[:, tracker.step].any()]


class ShortfallWatch:
    """Raises a warning for each product whose award has not been held for a whole interval, until it is held again."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._short_since_s = np.full(len(RESERVE_PRODUCTS), np.inf)
        self._warnings: dict[int, Notice] = {}

    @property
    def warnings(self) -> list[Notice]:
        return list(self._warnings.values())

    def update(self, tracker: StateTracker, held_kw: Floats) -> list[Notice]:
        """Compare the [product] holdings that are in force with the award. Return the shortfalls that begin or end."""
        awarded_kw = tracker.day.awarded_kw[:, tracker.step]
        is_short = held_kw < (1 - NOTABLE_SHORTFALL_SHARE) * awarded_kw
        self._short_since_s = np.where(is_short, np.minimum(self._short_since_s, tracker.now_s), np.inf)
        changes = []
        for product, name in enumerate(RESERVE_PRODUCTS):
            since_s = self._short_since_s[product]
            if product in self._warnings and not is_short[product]:
                del self._warnings[product]
                changes.append(Notice.info("reserve_held", f"The shortfall of {name} is over."))
            elif product not in self._warnings and tracker.now_s - since_s >= self._interval_s:
                since = pd.Timestamp(since_s, unit="s", tz=tracker.day.workspace.settings.site.timezone)
                text = (
                    f"At {since:%H:%M:%S} the batteries fell short of the award of {name}: they hold "
                    f"{held_kw[product]:,.1f} of {awarded_kw[product]:,.1f} kW. Tell your provider."
                )
                self._warnings[product] = Notice.warning("reserve_shortfall", text)
                changes.append(self._warnings[product])
        return changes
