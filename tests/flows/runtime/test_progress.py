import io
from datetime import date

from flows.runtime.progress import day_progress
from flows.runtime.runner import Runner

DAYS = [date(2025, 5, 5), date(2025, 5, 6)]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(out):
    with day_progress(Runner(out), DAYS) as report_day:
        report_day(DAYS[0], "idle 1.00 EUR", ["a note"])
        report_day(DAYS[1], "idle 2.00 EUR", [])
    return [line.split("\r")[-1] for line in out.getvalue().split("\n")[:-1]]


def test_a_terminal_keeps_the_notes_and_one_bar_with_the_time_left():
    note, bar = shown(Terminal())

    assert note == "2025-05-05: a note"
    assert bar.startswith("2025-05-06") and bar.rstrip().endswith("2/2 days, 00:00 left")


def test_a_log_gets_a_plain_line_for_each_day():
    first, note, second = shown(io.StringIO())

    assert first.startswith("[1/2 ") and first.endswith("] 2025-05-05  idle 1.00 EUR")
    assert note == "    a note"
    assert second.endswith("] 2025-05-06  idle 2.00 EUR")
