"""The day-ahead price forecast: from known prices to a point forecast, quantiles and past errors.

A model forecasts the delivery day, and also hindcasts: it repeats what it would have forecast on each recent day. The
errors of those hindcasts give the quantiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from forecasting.arrays import ModelStore, ParallelMap
from forecasting.price.calibration import error_quantiles, expected_error, extremeness, prior_error_size
from forecasting.price.ensemble import hourly_forecasts
from forecasting.price.features import PriceTables
from forecasting.price.inputs import checked_levels, hourly_tables, price_table, slots_per_day
from forecasting.price.shape import as_hourly_products, has_shape, split_hours
from forecasting.price.tables import HOURS, clock_positions, fill_gaps, forward_filled, lagged
from forecasting.price.types import FloatArray, PriceForecast, PriceHistory
from forecasting.threads import single_threaded

PRICE_MODELS = ("ensemble", "last_week")
ERROR_DAYS = 120
HINDCAST_DAYS = ERROR_DAYS + 15
"""The 15 extra days warm up the estimate of the errors' size."""
SHORT_HISTORY_DAYS = 28
STALENESS_EXPONENT = 0.45
"""When the latest prices are missing, errors grow by this power of the age of the last known day."""
MAX_WIDENING = 2.0


@dataclass(frozen=True)
class _CalibratedDay:
    point: FloatArray
    """[slot]"""
    quantiles: FloatArray
    """[slot, level]"""
    errors: FloatArray
    """[past day, slot], rescaled to the size that is expected today."""


def forecast_prices(
    history: PriceHistory,
    starts: pd.DatetimeIndex,
    levels: Sequence[float] | FloatArray,
    model: str = "ensemble",
    store: ModelStore | None = None,
    *,
    parallel_map: ParallelMap = map,
) -> PriceForecast:
    """Forecast the steps in `starts`: a delivery day from its local midnight, and up to 24 hours more.

    Prices from the delivery day on are ignored. `store` keeps fitted models between days, and a dict will do. It saves
    time, and never changes the result. Nor does `parallel_map`, which fits several models at once.
    """
    if model not in PRICE_MODELS:
        raise ValueError(f"There is no price model {model!r}. Choose from {', '.join(PRICE_MODELS)}.")
    levels = checked_levels(levels)
    slots = slots_per_day(starts, history.timezone)
    day = starts[0].tz_convert(history.timezone).date()
    step_day, step_slot = _days_ahead_and_slots(starts, history.timezone, day, slots)
    first, prices = price_table(history, day, slots)
    notes = _history_notes(prices, day)
    if model == "ensemble":
        tables, input_notes = hourly_tables(history, first, prices)
        notes += input_notes
        hindcasts = _ensemble_hindcasts(tables, prices[-HINDCAST_DAYS:], store, parallel_map)
    else:
        hindcasts = _last_week_hindcasts(prices)
        if len(prices) < 8 or np.isnan(prices[-8]).any():  # The last row is the delivery day.
            notes.append("last week's prices are missing, so other days stand in")

    prior = prior_error_size(prices)[-HINDCAST_DAYS:]
    calibrated = []
    for days_ahead, hindcast in enumerate(hindcasts):
        has_short_products = _has_short_products(history, prices, day + timedelta(days_ahead))
        calibrated.append(_calibrate(hindcast, prices, prior, days_ahead, has_short_products, levels, model))
    points = np.stack([result.point for result in calibrated])
    quantiles = np.stack([result.quantiles for result in calibrated])
    errors = np.stack([result.errors for result in calibrated])
    errors_by_day = errors[step_day, :, step_slot].T
    is_complete = ~np.isnan(errors_by_day).any(axis=1)
    error_days = np.array([day - timedelta(age) for age in range(len(errors_by_day), 0, -1)], dtype=object)
    return PriceForecast(
        quantiles=pd.DataFrame(quantiles[step_day, step_slot], index=starts, columns=levels),
        point=pd.Series(points[step_day, step_slot], index=starts, name="price_eur_per_mwh"),
        errors=pd.DataFrame(errors_by_day[is_complete], index=error_days[is_complete], columns=starts),
        note="; ".join(notes),
    )


def _ensemble_hindcasts(
    tables: PriceTables, recent_prices: FloatArray, store: ModelStore | None, parallel_map: ParallelMap
) -> list[FloatArray]:
    """Return two tables [day, slot]: the forecasts of each recent row's own day, and of the day after it."""
    with single_threaded():
        hourly = hourly_forecasts(tables, len(recent_prices), store, parallel_map)
    return [split_hours(hindcast, recent_prices, days_ahead) for days_ahead, hindcast in enumerate(hourly)]


def _last_week_hindcasts(prices: FloatArray) -> list[FloatArray]:
    """Return the same for the model of Correa-Florez et al. (2018), in which a day repeats the week before.

    A gap takes the week before that, or else the latest known price at that time of day.
    """
    latest = lagged(forward_filled(prices), 1)
    hindcasts = []
    for days_ahead in (0, 1):
        weekly = fill_gaps(lagged(prices, 7 - days_ahead), lagged(prices, 14 - days_ahead))
        hindcasts.append(fill_gaps(weekly, latest)[-HINDCAST_DAYS:])
    return hindcasts


def _calibrate(
    hindcast: FloatArray,
    prices: FloatArray,
    prior: FloatArray,
    days_ahead: int,
    has_short_products: bool,
    levels: FloatArray,
    model: str,
) -> _CalibratedDay:
    """Turn the last row of `hindcast` into a distribution, by the errors of its earlier rows.

    `prior` is [row, 1]: the size of error to expect before any has been seen.
    """
    is_ensemble = model == "ensemble"
    recent_prices = prices[-len(hindcast) :]
    actual = lagged(recent_prices, -days_ahead)
    if not has_short_products:
        hindcast = as_hourly_products(hindcast)
        actual = as_hourly_products(actual)
    elif is_ensemble:
        # A past day that had hourly products is compared with an hourly forecast.
        keeps_shape = has_shape(actual)[:, None] | np.isnan(actual)
        hindcast = np.where(keeps_shape, hindcast, as_hourly_products(hindcast))
    errors = actual - hindcast
    if len(recent_prices) == len(prices):
        errors[0] = np.nan  # Nothing was known before the first day.

    hourly_size = expected_error(errors, prior, days_ahead) * extremeness(hindcast, recent_prices)
    size = np.repeat(hourly_size, prices.shape[1] // HOURS, axis=1)
    standardized = (errors / size)[-ERROR_DAYS - 1 : -1]

    # The age of the newest prices that the model uses, normally and today.
    usual_age = 1 + days_ahead if is_ensemble else 7
    age = max(1 + days_ahead + _missing_days(prices), usual_age)
    size_today = size[-1] * min((age / usual_age) ** STALENESS_EXPONENT, MAX_WIDENING)
    point = hindcast[-1]
    quantiles = point[:, None] + size_today[:, None] * error_quantiles(standardized, levels, centred=is_ensemble)
    return _CalibratedDay(point, quantiles, errors=standardized * size_today)


def _days_ahead_and_slots(
    starts: pd.DatetimeIndex, timezone: str, day: date, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each step whether it is on the delivery day (0) or the next (1), and its slot."""
    positions = clock_positions(starts, timezone, day, slots)
    slots_per_hour = slots // HOURS
    if positions.max() >= 2 * slots + slots_per_hour:
        raise ValueError(f"Prices are forecast up to 24 hours past the delivery day, not up to {starts[-1]}.")
    # A look-ahead of 24 hours overruns a day of 23. Its last hour then repeats the one before.
    return np.divmod(np.where(positions >= 2 * slots, positions - slots_per_hour, positions), slots)


def _has_short_products(history: PriceHistory, prices: FloatArray, day: date) -> bool:
    """Return whether the auction trades products shorter than an hour: by the stated date, or by recent prices."""
    if history.quarter_hour_products_from is not None:
        return day >= history.quarter_hour_products_from
    last_known_week = prices[np.isfinite(prices).any(axis=1)][-7:]
    return bool(has_shape(last_known_week).any())


def _missing_days(prices: FloatArray) -> int:
    """Count the days just before the delivery day that lack prices."""
    return int(np.argmax(np.isfinite(prices[-2::-1]).all(axis=1)))


def _history_notes(prices: FloatArray, day: date) -> list[str]:
    notes = []
    known_days = int(np.isfinite(prices).all(axis=1).sum())
    if known_days < SHORT_HISTORY_DAYS:
        noun = "day" if known_days == 1 else "days"
        notes.append(f"only {known_days} {noun} of prices")
    missing_days = _missing_days(prices)
    if missing_days:
        notes.append(f"no whole day of prices since {day - timedelta(missing_days + 1)}")
    return notes
