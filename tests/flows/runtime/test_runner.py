import io
import logging

from flexbid._calls import LoggingRunner
from flows.runtime.runner import Runner
from storage.notices import Notice


def test_a_terminal_shows_lines_as_they_are_and_marks_warnings():
    out = io.StringIO()
    runner = Runner(out)

    runner.info()
    runner.info("one", "two")
    runner.notify(Notice.info("code", "three"), Notice.warning("code", "four"))

    assert out.getvalue() == "one\ntwo\nthree\nWarning: four\n"


def test_the_log_level_comes_from_the_notice_and_not_from_its_text(caplog):
    runner = LoggingRunner()
    with caplog.at_level(logging.INFO, "flexbid"):
        runner.info("Warnings.csv: 24 rows")
        runner.notify(Notice.warning("late_bid", "The bid was late."))

    assert [record.levelno for record in caplog.records] == [logging.INFO, logging.WARNING]
