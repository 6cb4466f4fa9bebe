"""From known prices to quantiles and past error days on the steps wanted."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from forecasting.price.calibration import error_quantiles, expected_error, guessed_error, unusualness
from forecasting.price.days import HOURS, clock_positions, hourly_means, lagged
from forecasting.price.ensemble import hourly_forecasts
from forecasting.price.features import Market
from forecasting.price.inputs import checked_levels, market_tables, price_table, slots_per_day
from forecasting.price.last_week import last_week_forecasts
from forecasting.price.shape import has_shape, with_shape
from forecasting.price.types import FitStore, FloatArray, PriceForecast, PriceHistory
from forecasting.threads import single_threaded

PRICE_MODELS = ("ensemble", "last_week")
ERROR_DAYS = 120
TRACK_DAYS = ERROR_DAYS + 15
SHORT_HISTORY_DAYS = 28
# When the latest prices are missing, errors grow by this power of the age of the last known day.
STALENESS_EXPONENT = 0.45
MAX_WIDENING = 2.0


def forecast_prices(
    history: PriceHistory,
    starts: pd.DatetimeIndex,
    levels: Sequence[float] | FloatArray,
    model: str = "ensemble",
    store: FitStore | None = None,
) -> PriceForecast:
    """Forecast the steps in `starts`: a delivery day from its local midnight, and up to 24 hours more.

    Prices from the delivery day on are ignored. `store` saves time and never changes the result.
    """
    if model not in PRICE_MODELS:
        raise ValueError(f"There is no price model {model!r}. Choose from {', '.join(PRICE_MODELS)}.")
    levels = checked_levels(levels)
    slots = slots_per_day(starts, history.timezone)
    day = starts[0].tz_convert(history.timezone).date()
    ahead, slot = _days_ahead_and_slots(starts, history.timezone, day, slots)
    first, prices = price_table(history, day, slots)
    notes = _history_notes(prices, day)
    if model == "ensemble":
        market, lacking = market_tables(history, first, prices)
        notes += lacking
        tracks = _ensemble_tracks(market, prices[-TRACK_DAYS:], store)
    else:
        tracks = [track[-TRACK_DAYS:] for track in last_week_forecasts(prices)]
        if len(prices) < 8 or np.isnan(prices[-8]).any():
            notes.append("last week's prices are missing, so other days stand in")

    days = [
        _calibrated(track, prices, lead, _has_short_products(history, prices, day + timedelta(lead)), levels, model)
        for lead, track in enumerate(tracks)
    ]
    points, quantiles, errors = (np.stack(part) for part in zip(*days, strict=True))
    error_days = [day - timedelta(age) for age in range(errors.shape[1], 0, -1)]
    return PriceForecast(
        pd.DataFrame(quantiles[ahead, slot], index=starts, columns=levels),
        pd.Series(points[ahead, slot], index=starts, name="price_eur_per_mwh"),
        pd.DataFrame(errors[ahead, :, slot].T, index=error_days, columns=starts).dropna(),
        "; ".join(notes),
    )


def _ensemble_tracks(market: Market, recent: FloatArray, store: FitStore | None) -> list[FloatArray]:
    with single_threaded():
        hourly = hourly_forecasts(market, len(recent), store)
    return [with_shape(track, recent, lead) for lead, track in enumerate(hourly)]


def _calibrated(
    track: FloatArray, prices: FloatArray, lead: int, short_products: bool, levels: FloatArray, model: str
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The point forecast, quantiles and past errors by slot, from recent forecasts made for `lead` days ahead."""
    recent = prices[-len(track) :]
    actual = lagged(recent, -lead)
    if not short_products:
        track, actual = _by_the_hour(track), _by_the_hour(actual)
    elif model == "ensemble":
        track = np.where(has_shape(actual)[:, None] | np.isnan(actual), track, _by_the_hour(track))
    missed = actual - track
    if len(recent) == len(prices):
        missed[0] = np.nan  # nothing was known before the first day
    size = expected_error(missed, guessed_error(prices)[-len(track) :], lead) * unusualness(track, recent)
    size = np.repeat(size, prices.shape[1] // HOURS, axis=1)
    standardized = (missed / size)[-ERROR_DAYS - 1 : -1]
    usual_age = 1 + lead if model == "ensemble" else 7
    age = max(1 + lead + _missing_days(prices), usual_age)
    size_today = size[-1] * min((age / usual_age) ** STALENESS_EXPONENT, MAX_WIDENING)
    offsets = error_quantiles(standardized, levels, centred=model == "ensemble")
    return track[-1], track[-1][:, None] + size_today[:, None] * offsets, standardized * size_today


def _by_the_hour(table: FloatArray) -> FloatArray:
    return np.repeat(hourly_means(table), table.shape[1] // HOURS, axis=1)


def _days_ahead_and_slots(
    starts: pd.DatetimeIndex, timezone: str, day: date, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    positions = clock_positions(starts, timezone, day, slots)
    if positions.max() >= 2 * slots + slots // HOURS:
        raise ValueError(f"Prices are forecast up to 24 hours past the delivery day, not up to {starts[-1]}.")
    # A look-ahead of 24 hours overruns a day of 23. Its last hour repeats the one before.
    return np.divmod(np.where(positions >= 2 * slots, positions - slots // HOURS, positions), slots)


def _has_short_products(history: PriceHistory, prices: FloatArray, day: date) -> bool:
    if history.quarter_hour_products_from is not None:
        return day >= history.quarter_hour_products_from
    return bool(has_shape(prices[np.isfinite(prices).any(axis=1)][-7:]).any())


def _missing_days(prices: FloatArray) -> int:
    """How many days just before the delivery day lack their prices."""
    return int(np.argmax(np.isfinite(prices[-2::-1]).all(axis=1)))


def _history_notes(prices: FloatArray, day: date) -> list[str]:
    notes = []
    if (known := int(np.isfinite(prices).all(axis=1).sum())) < SHORT_HISTORY_DAYS:
        notes.append(f"only {known} day{'s' * (known != 1)} of prices")
    if missing := _missing_days(prices):
        notes.append(f"no whole day of prices since {day - timedelta(missing + 1)}")
    return notes
