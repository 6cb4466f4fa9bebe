"""Synthetic day-ahead and imbalance prices, which follow demand, sun and wind."""

import numpy as np
import pandas as pd

from flows.examples.synthetic.clock import Clock, bump, drift
from flows.examples.synthetic.weather import Weather


def make_prices(rng: np.random.Generator, clock: Clock, weather: Weather, product_minutes: np.ndarray) -> pd.DataFrame:
    """A row for each step. The steps of one product, whose length is given for each step, share a price."""
    steps, per_hour = len(clock), 1 / clock.hours
    demand = 0.45 * bump(clock.hour, 8, 1.8) + 0.3 * bump(clock.hour, 13, 4) + 0.75 * bump(clock.hour, 19.5, 2.0)
    demand = np.where(clock.weekend, 0.75 * demand - 0.15, demand) + 0.08 * clock.winter
    residual = demand - weather.ghi_w_per_m2 / 620 - 0.17 * weather.wind + 0.05 * drift(rng, steps, 3 * per_hour)
    fuel = np.exp(0.12 * drift(rng, steps, 24 * 20 * per_hour))
    price = fuel * (78 + 88 * residual + 150 * np.maximum(residual - 0.45, 0) ** 2)
    price = np.where(price < 0, 0.55 * price, price) + 2.5 * rng.standard_normal(steps)
    minute = np.asarray((clock.starts - clock.starts[0]) // pd.Timedelta(minutes=1))
    price_of_product = pd.Series(price).groupby(minute - minute % product_minutes).transform("mean")
    return pd.DataFrame({"start": clock.starts, "end": clock.ends, "price_eur_per_mwh": price_of_product.round(2)})


def make_imbalance(rng: np.random.Generator, clock: Clock, prices: pd.DataFrame) -> pd.DataFrame:
    """Two prices: being on the same side as the system is dear, and being on the other side costs little."""
    system_short = drift(rng, len(clock), 1.5 / clock.hours)
    spread = 45 * np.abs(system_short) * rng.lognormal(0, 0.6, len(clock))
    price = prices["price_eur_per_mwh"].to_numpy()
    return prices[["start", "end"]].assign(
        short_price_eur_per_mwh=(price + 5 + np.where(system_short > 0, spread, 0)).round(2),
        long_price_eur_per_mwh=(price - 5 - np.where(system_short < 0, 0.8 * spread, 0)).round(2),
    )
