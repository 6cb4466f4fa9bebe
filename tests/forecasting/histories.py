"""Synthetic histories whose true distributions are known."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from forecasting.history import Archive, History
from forecasting.names import LOAD, PRICE, PV
from forecasting.pipeline import ForecastOptions
from forecasting.price import PriceHistory
from forecasting.site import Site

DAY = date(2025, 5, 14)
NAIVE = ForecastOptions(defaults={LOAD: "naive", PV: "naive", PRICE: "last_week"})
LEARNED = ForecastOptions(defaults={LOAD: "ensemble", PV: "ensemble", PRICE: "last_week"})
SESSION_COLUMNS = ["device_id", "plug_in", "plug_out", "arrival_kwh", "departure_kwh"]


def berlin(step=60):
    return Site(52.5, 13.4, "Europe/Berlin", step, "DE")


def local(text):
    return pd.Timestamp(text, tz="Europe/Berlin").tz_convert("UTC")


def world(site, first, last, seed=0):
    """A home's load rises with the cold and in the evening; its PV follows the forecast irradiance within 10 %."""
    random, starts = np.random.default_rng(seed), site.starts(first, last)
    clock, hours = site.clock(starts), site.step_minutes / 60
    day, hour = clock.day - clock.day[0], clock.slot * hours
    temperature = random.uniform(0, 16, day[-1] + 1)[day]
    ghi = site.sun(starts)["clear_sky"].to_numpy() * random.uniform(0.2, 1, day[-1] + 1)[day]
    load = (0.4 + 0.5 * ((hour >= 17) & (hour < 22)) + 0.03 * (16 - temperature)) * random.normal(1, 0.02, len(starts))
    columns = {
        "ghi_w_per_m2": ghi,
        "temperature_c": temperature,
        "load": load * hours,
        "pv": ghi * 0.004 * hours * random.normal(1, 0.1, len(starts)),
        "hot_water": 2.0 * hours * (hour // 1 == 7) * random.uniform(0.5, 1.5, day[-1] + 1)[day],
        "price": 80 + 30 * np.sin(hour // 1 * np.pi / 6) + random.normal(0, 15, day[-1] + 1)[day],
    }
    return pd.DataFrame(columns, index=starts)


def nightly(day, days, device="car", plug_in="18:00", hours=13):
    """A session of 20 kWh on each of the `days` evenings up to two days before `day`."""
    begins = [local(f"{day - timedelta(back)} {plug_in}") for back in range(days + 1, 1, -1)]
    rows = [(device, begin, begin + pd.Timedelta(hours=hours), 30.0, 50.0) for begin in begins]
    return pd.DataFrame(rows, columns=SESSION_COLUMNS)


def history_and_truth(day=DAY, days=45, step=60, seed=0):
    """Two like homes, of which `a` has PV and an EV and `b` a tank, and what they go on to do."""
    site = berlin(step)
    truth = world(site, day - timedelta(days + 1), day + timedelta(1), seed)
    past = truth[truth.index < site.midnight(day - timedelta(1))]
    recent = past.reindex(site.starts(day - timedelta(29), day - timedelta(2)))
    weather = truth.loc[truth.index < site.midnight(day + timedelta(1)), ["ghi_w_per_m2", "temperature_c"]]
    history = History(
        site=site,
        day=day,
        gate_closure=local(f"{day - timedelta(1)} 12:00"),
        pv_kwp=pd.Series({"a": 4.0, "b": 0.0}),
        load_kwh=pd.DataFrame({"a": recent["load"], "b": recent["load"]}),
        pv_kwh=pd.DataFrame({"a": recent["pv"], "b": recent["pv"] * 0}),
        hot_water_kwh=pd.DataFrame({"b": recent["hot_water"]}),
        tank_home_ids=("b",),
        weather=weather,
        archive=Archive(past["load"], past["pv"] / 2, weather),
        ev_capacity_kwh=pd.Series({"car": 60.0}),
        sessions=nightly(day, days),
        prices=PriceHistory(truth["price"][truth.index < site.midnight(day)], site.timezone, "DE"),
        price_limits=(-500.0, 4000.0),
        own=pd.DataFrame(columns=["start", "series", "quantile", "value"]),
    )
    return history, truth.assign(load=2 * truth["load"]).loc[site.starts(day, day)]


def history(**choices):
    return history_and_truth(**choices)[0]
