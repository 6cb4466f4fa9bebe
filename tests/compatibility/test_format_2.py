"""A workspace that the last release wrote opens whole, and work continues from it with that release's results."""

from tests.compatibility import format_2
from tests.compatibility.snapshots import assert_same_tables


def test_every_table_exports_as_it_did(tmp_path):
    assert_same_tables(format_2.export_all(format_2.unpack(tmp_path)), format_2.EXPORTS, tolerance=0)


def test_open_days_and_a_backfill_continue_to_the_same_results(tmp_path):
    assert_same_tables(format_2.carry_on(format_2.unpack(tmp_path)), format_2.CONTINUED)
