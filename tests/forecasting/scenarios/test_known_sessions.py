import pandas as pd

from forecasting.scenarios.update import from_step, with_known_sessions
from tests.optimization.days import MIDNIGHT, Day, Either, fleet, tank, visits


def test_cars_that_have_come_are_certain_and_those_that_are_overdue_are_no_longer_expected():
    one = Day.of(fleet(), [0] * 24, sessions=visits(("a", 7, 9, 10, 20), ("b", 11, 15, 10, 20), ("b", 20, 23, 10, 20)))
    other = Day.of(fleet(), [0] * 24, sessions=visits(("a", 12, 14, 10, 20)))
    now, known = MIDNIGHT + pd.Timedelta(hours=10), visits(("b", 9, 13, 5, 30))
    table = with_known_sessions(Either((one, other)).scenarios("joint"), known, now).sessions
    found = sorted(zip(table.scenario, table.device_id, table.plug_in.dt.hour, strict=True))
    assert found == [(0, "b", 9), (0, "b", 20), (1, "a", 12), (1, "b", 9)]


def test_the_past_days_of_a_draw_stay_on_the_clock_of_the_steps_that_are_left():
    rest = from_step(Day.of(fleet(tanks=tank()), [1, 2, 3, 4], draw=[5, 6, 7, 8]).scenarios("joint"), 3)
    draws = rest.draws["hot_water_kwh"]
    assert (rest.starts[0].hour, rest.price_eur_per_mwh.tolist(), draws.kwh.ravel().tolist()) == (3, [[4]], [8])
    assert draws.past_kwh.ravel().tolist() == [8, 5, 6, 7]
