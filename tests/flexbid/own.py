"""A forecaster and two strategies, as a user would write them. docs/python.md and docs/add-a-strategy.md show them."""

from dataclasses import replace

import pandas as pd

import flexbid


def last_days(known: flexbid.Known, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """Quantiles of the last week's prices, by hour of the day."""
    week = known.prices.dropna().loc[starts[0] - pd.Timedelta(days=7) :]
    by_hour = week.groupby(week.index.hour).quantile([0.1, 0.5, 0.9]).unstack()
    return by_hour.loc[starts.hour].set_axis(starts)


def cheap_hours(day: flexbid.BidDay) -> pd.DataFrame:
    """Batteries charge in the cheapest eighth of the day, and discharge in the dearest."""
    rank = day.forecast("price_eur_per_mwh")[0.5].rank(pct=True, method="first")
    hours = day.step_hours * (1 * (rank <= 1 / 8) - 1 * (rank > 7 / 8))
    batteries = day.devices[day.devices.kind == "battery"]
    return pd.DataFrame({name: hours * kw for name, kw in batteries.charge_kw.items()})


def never_sell(situation: flexbid.Situation) -> flexbid.Decision:
    made = flexbid.built_in("stochastic").bid(situation)
    return replace(made, bid=made.bid.assign(volume_kwh=made.bid.volume_kwh.clip(lower=0)))


BUYER = replace(flexbid.built_in("stochastic"), bid=never_sell)
