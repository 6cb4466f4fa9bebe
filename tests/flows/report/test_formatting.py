import pandas as pd
import pytest

from flows.report.formatting import escape_formula, to_csv


@pytest.mark.parametrize(
    ("cell", "written"),
    [
        ("=1+1", "'=1+1"),
        ("+1+1", "'+1+1"),
        ("-A1", "'-A1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("  =1+1", "'  =1+1"),
        ("a;=1+1", "a;'=1+1"),
        ("h01-battery", "h01-battery"),
        ("-12", "-12"),
        ("<script>", "<script>"),
    ],
)
def test_only_text_that_would_be_calculated_gets_an_apostrophe(cell, written):
    assert escape_formula(cell) == written


def test_headings_and_categories_are_guarded_and_negative_numbers_are_not():
    table = pd.DataFrame({"home_id": pd.Categorical(["=1+1", None]), "=x": [-1.5, 2.0]})
    assert to_csv(table) == "home_id,'=x\n'=1+1,-1.5\n,2.0\n"
