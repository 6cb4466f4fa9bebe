import numpy as np
import pandas as pd
import pytest

from forecasting.sets.hull import hull_distance, oversample, season_days

ZONE = "Europe/Berlin"


def hours(first, end):
    return pd.date_range(first, end, freq="h", tz=ZONE, inclusive="left").tz_convert("UTC")


def readings(first, end, value):
    index = hours(first, end)
    return pd.DataFrame({"all": value(index.tz_convert(ZONE))}, index, dtype=float)


def test_a_year_gives_the_ninety_two_days_of_summer_less_those_with_gaps():
    past = readings("2024-07-10", "2025-07-10", lambda clock: clock.month)
    past.loc["2025-06-15 12:00"] = np.nan
    days = season_days(past, hours("2025-07-11", "2025-07-12"), ZONE)
    assert days.shape == (91, 1, 24) and set(days.ravel()) == {6, 7, 8}


def test_a_young_season_is_made_up_with_the_latest_days():
    past = readings("2025-03-01", "2025-06-04", lambda clock: clock.day_of_year)
    assert season_days(past, hours("2025-06-05", "2025-06-06"), ZONE)[:, 0, 0].tolist() == list(range(127, 155))


def test_past_days_are_laid_on_the_local_clock_of_a_day_of_25_hours():
    past = readings("2025-10-01", "2025-10-25", lambda clock: clock.hour)
    days = season_days(past, hours("2025-10-26", "2025-10-27"), ZONE)
    assert len(days) == 24 and (days[:, 0] == [0, 1, 2, *range(2, 24)]).all()


def test_oversampling_keeps_the_real_days_and_moves_their_copies_by_at_most_the_jitter():
    days = np.random.default_rng(0).uniform(1, 2, (91, 2, 24))
    more = oversample(days, 9, 0.05, np.random.default_rng(1))
    moved = more[91:] / np.tile(days, (9, 1, 1)) - 1
    assert len(more) == 910 and (more[:91] == days).all()
    assert (moved.min(), moved.max()) == pytest.approx((-0.05, 0.05), abs=1e-3)


def test_a_day_within_every_step_s_range_can_still_be_outside_the_hull():
    corners = np.array([[0.0, 0], [4, 0], [0, 4]])
    assert hull_distance(corners, np.array([1.0, 2])) == 0
    assert hull_distance(corners, np.array([3.0, 3])) == pytest.approx(1 / 4)
