"""What the meters say of the delivery day's portfolio, and labels for where they fall short."""

import numpy as np
import pandas as pd

from forecasting.errors import ForecastError
from forecasting.history import LAG_DAYS, History
from forecasting.homes.blocks import Derived, has_any
from forecasting.homes.totals import Total, portfolio_total
from forecasting.models.series import YOUNG_DAYS
from forecasting.names import LOAD, PV


def require_readings(history: History) -> None:
    if history.pv_kwp.empty:
        raise ForecastError(f"No home is in the portfolio on {history.day}. Check joins_on and leaves_on in homes.csv.")
    if not has_any(history.load_kwh):
        raise ForecastError(
            f"No meter readings were available before gate closure for {history.day}. "
            "Put at least one earlier day of readings in inbox/meters, better four weeks, or choose a later day."
        )


def meter_total(history: History, series: str) -> Total:
    if series == LOAD:
        return portfolio_total(history.site, history.at_home_kwh, pd.Series(np.nan, index=history.pv_kwp.index))
    load = history.load_kwh
    pv = history.pv_kwh if has_any(history.pv_kwh) else Derived(load.index, load.columns, lambda some: load[some] * 0.0)
    return portfolio_total(history.site, pv, history.pv_kwp)


def meter_notes(history: History, totals: dict[str, Total]) -> list[str]:
    site, load, pv = history.site, totals[LOAD], totals[PV].kwh
    notes = []
    days = round(history.archive.load_kwh.count() / (24 * site.steps_per_hour))
    if days < YOUNG_DAYS:
        notes.append(f"short history: {days} days of readings")
    latest = load.kwh.index[-1].tz_convert(site.timezone).date()
    if (history.day - latest).days > LAG_DAYS:
        notes.append(f"meter readings are late: the latest are of {latest}")
    if load.unread:
        notes.append(f"homes with no recent readings ({load.unread}) are expected to be like the others")
    sent = history.counts.on_last_day.reindex(history.pv_kwp.index, fill_value=0)
    silent = int((sent == 0).sum()) - load.unread
    if silent > 0:
        notes.append(f"meters that sent nothing for {latest} ({silent}) count at their usual share of the total")
    week = pv.iloc[-7 * 24 * site.steps_per_hour :]
    if week.sum() > 0 and week[site.sun(pd.DatetimeIndex(week.index))["night"]].sum() > 0.05 * week.sum():
        notes.append(
            "PV is measured at night, when none is forecast: check [site] and the time zone of the meter files"
        )
    if not has_any(history.pv_kwh) and (history.pv_kwp > 0).any():
        notes.append("no PV readings: no PV is expected")
    return notes
