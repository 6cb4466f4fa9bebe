"""Score the price models on measured prices, each day from what was known at its gate closure.

    python benchmarks/prices.py [nl-2024 de-2026 regressors intraday short prices_de prices_fr cold]

The data is read from the folder in FLEXBID_SHARED. See docs/price-forecast.md for its publishers and the results.
"""

import argparse
import os
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from forecasting.price import INTRADAY_DAYS, PRICE_MODELS, PriceHistory, forecast_intraday, forecast_prices
from forecasting.price.ensemble import hourly_forecasts
from forecasting.price.inputs import hourly_tables, price_table
from forecasting.price.tables import last_refit

DATA = Path(os.environ.get("FLEXBID_SHARED", Path(__file__).resolve().parents[2] / "shared")) / "data"
DECILES = np.arange(1, 10) / 10
NL_DAYS = list(pd.date_range("2024-04-01", "2024-12-31").date)
OPEN_TEST_DAYS = 728


def workspace_history(name: str, timezone: str, zone: str, step: str) -> PriceHistory:
    inbox = DATA / "workspaces" / name / "inbox"
    prices = pd.read_csv(inbox / "prices" / "day_ahead.csv", index_col="start", parse_dates=True)["price_eur_per_mwh"]
    weather = pd.read_parquet(inbox / "weather" / "forecasts.parquet").set_index("start")
    return PriceHistory(prices.resample(step).ffill(), timezone, zone, None, weather, date(2025, 10, 1))


def dutch_history() -> PriceHistory:
    return workspace_history("nl-2024", "Europe/Amsterdam", "NL", "h")


def known_for(history: PriceHistory, day: date, days: int | None = None) -> tuple[PriceHistory, pd.DatetimeIndex]:
    """Return the history cut at `day`'s gate closure and to its last `days` days, and that day's steps."""
    begin, end = (pd.Timestamp(edge, tz=history.timezone) for edge in (day, day + timedelta(1)))
    index = history.prices.index
    prices = history.prices[index < begin]
    if days is not None:
        prices = prices[pd.Timestamp(day - timedelta(days), tz=history.timezone) :]
    weather = history.weather
    regressors = history.regressors
    if weather is not None:
        weather = weather[weather["available_at"] <= pd.Timestamp(f"{day - timedelta(1)} 12:00", tz="Europe/Berlin")]
    if regressors is not None:
        regressors = regressors[regressors.index < end]
    starts = index[(index >= begin) & (index < end)]
    return replace(history, prices=prices, weather=weather, regressors=regressors), starts


def scores(actual: pd.Series, point: pd.Series, timezone: str) -> dict[str, float]:
    """Return the MAE, and that of the errors less their daily mean, which is the part that a battery trades on."""
    errors = actual - point
    profile = errors - errors.groupby(errors.index.tz_convert(timezone).date).transform("mean")
    return {"MAE": errors.abs().mean(), "profile MAE": profile.abs().mean()}


def day_by_day(history: PriceHistory, days: list[date], model: str, known_days: int | None = None) -> dict[str, float]:
    store: dict[str, dict[str, np.ndarray]] = {}
    began = time.process_time()
    forecasts = [forecast_prices(*known_for(history, day, known_days), DECILES, model, store) for day in days]
    seconds = time.process_time() - began
    quantiles = pd.concat(forecast.quantiles for forecast in forecasts)
    point = pd.concat(forecast.point for forecast in forecasts)
    actual = history.prices[point.index]
    errors = actual.to_numpy()[:, None] - quantiles.to_numpy()
    result = scores(actual, point, history.timezone) | {
        "pinball": np.maximum(DECILES * errors, (DECILES - 1) * errors).mean(),
        "10-90 % coverage": actual.between(quantiles[0.1], quantiles[0.9]).mean(),
        "CPU s": seconds,
    }
    if (actual.resample("h").count() > 1).any():
        result["MAE if flat in the hour"] = (actual - point.resample("h").transform("mean")).abs().mean()
    return result


def nl_2024() -> dict[str, dict[str, float]]:
    history = dutch_history()
    return {model: day_by_day(history, NL_DAYS, model) for model in PRICE_MODELS}


def de_2026() -> dict[str, dict[str, float]]:
    history = workspace_history("de-2026", "Europe/Berlin", "DE-LU", "15min")
    days = list(pd.date_range("2025-10-01", "2026-06-12").date)
    return {model: day_by_day(history, days, model) for model in PRICE_MODELS}


def with_regressors() -> dict[str, dict[str, float]]:
    """Score the months after the tuning period, with the regressors that are published by gate closure."""
    table = pd.read_parquet(DATA / "extras" / "nl_regressors.parquet")
    in_time = table[table["available_at"].dt.tz_convert("Europe/Berlin").dt.hour < 12]
    regressors = in_time.groupby("start").last().select_dtypes("number").dropna(axis=1, how="all")
    history = dutch_history()
    days = [day for day in NL_DAYS if day.month >= 9]
    exaa = regressors["de_exaa_eur_per_mwh"][pd.Timestamp(days[0], tz=history.timezone) :]
    return {
        "no regressors": day_by_day(history, days, "ensemble"),
        "load and EXAA": day_by_day(replace(history, regressors=regressors), days, "ensemble"),
        "EXAA's price itself": scores(history.prices[exaa.index], exaa, history.timezone),
    }


def intraday() -> dict[str, dict[str, float]]:
    rows = {}
    for name, zone, step, first in (("nl-2024", "NL", "h", "2024-09-15"), ("de-2026", "DE-LU", "15min", "2026-02-01")):
        prices = workspace_history(name, "Europe/Berlin", zone, step).prices
        table = pd.read_parquet(DATA / "extras" / f"{name[:2]}_intraday.parquet")
        table = table.pivot(index="start", columns="auction", values="price_eur_per_mwh").resample(step).mean()
        for auction in table:
            actual = table[auction][pd.Timestamp(first, tz="Europe/Berlin") :].dropna()
            parts = []
            for _, day in actual.groupby(actual.index.tz_convert("Europe/Berlin").date):
                known = slice(day.index[0] - timedelta(INTRADAY_DAYS + 1), day.index[-1])
                history = PriceHistory(prices[known], "Europe/Berlin", intraday=table[known])
                forecast = forecast_intraday(history, auction, day.index, 20)
                low, high = np.quantile(forecast.scenarios, [0.1, 0.9], axis=0, method="weibull")
                errors = {"MAE": day - forecast.point, "MAE of the day-ahead price": day - prices[day.index]}
                parts.append(pd.DataFrame(errors).abs().assign(**{"10-90 % coverage": day.between(low, high)}))
            rows[f"{name} {auction}"] = pd.concat(parts).mean().to_dict()
    return rows


def short_histories() -> dict[str, dict[str, float]]:
    history = replace(dutch_history(), weather=None)
    return {f"nl-2024, {days} days known": day_by_day(history, NL_DAYS, "ensemble", days) for days in (60, 14, 2)}


def open_benchmark(zone: str) -> dict[str, dict[str, float]]:
    """Run the test of Lago et al. (2021). Its days all have 24 hours, so its local clock stands in for UTC.

    Between two refits, the model's hindcast holds each day's forecast, so one run serves four weeks. The
    first day of each run, which has the most future to leak from, is checked against a forecast from cut data.
    """
    table = pd.read_parquet(DATA / "benchmarks" / f"prices_{zone.lower()}.parquet").set_index("local_hour")
    table = table.tz_localize("UTC")
    history = PriceHistory(table["price_eur_per_mwh"], "UTC", zone, table.filter(like="_forecast_mw"))
    test = table.iloc[-OPEN_TEST_DAYS * 24 :]
    store: dict[str, dict[str, np.ndarray]] = {}
    hindcasts = []
    for _, period in groupby(sorted(set(test.index.date)), last_refit):
        days = list(period)
        known, _ = known_for(history, days[-1])
        tables, _ = hourly_tables(known, *price_table(known, days[-1], 24))
        hindcasts.append(hourly_forecasts(tables, len(days), store)[0])
        alone = forecast_prices(*known_for(history, days[0]), DECILES, store=store)
        np.testing.assert_allclose(hindcasts[-1][0], alone.point, atol=1e-6)
    points = {
        "ensemble": pd.Series(np.concatenate(hindcasts).ravel(), test.index),
        "last_week": history.prices.shift(7 * 24)[test.index],
        "published LEAR ensemble": test["published_lear_ensemble"],
        "published DNN ensemble": test["published_dnn_ensemble"],
    }
    return {name: scores(test["price_eur_per_mwh"], point, "UTC") for name, point in points.items()}


def cold_start() -> dict[str, dict[str, float]]:
    history = dutch_history()
    return {
        f"{days} days known": {"CPU s": day_by_day(history, NL_DAYS[-1:], "ensemble", days)["CPU s"]}
        for days in (60, 1095)
    }


TESTS: dict[str, Callable[[], dict[str, dict[str, float]]]] = {
    "nl-2024": nl_2024,
    "de-2026": de_2026,
    "regressors": with_regressors,
    "intraday": intraday,
    "short": short_histories,
    "prices_de": lambda: open_benchmark("DE"),
    "prices_fr": lambda: open_benchmark("FR"),
    "cold": cold_start,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Score the price models on measured prices.")
    parser.add_argument("tests", nargs="*", help=f"any of {', '.join(TESTS)}; all by default")
    names = parser.parse_args().tests or list(TESTS)
    if unknown := [name for name in names if name not in TESTS]:
        parser.error(f"there is no test {unknown[0]!r}; choose from {', '.join(TESTS)}")
    if not DATA.is_dir():
        parser.error(f"{DATA} does not exist; set FLEXBID_SHARED to the folder that holds data/")
    for name in names:
        with threadpool_limits(1):
            rows = TESTS[name]()
        print(f"\n{name}\n{pd.DataFrame(rows).T.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
