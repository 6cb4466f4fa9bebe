import csv
import io
import re

import pandas as pd
import pytest

from flows.report import artifacts
from flows.report.formatting import markdown_text, number
from flows.runtime.context import RunContext
from tests.flows.commands import FIRST, append_settings, flexbid, read_result, small_workspace

NAMES = {"h01": "<script>", "h02": "=1+1", "h03": "</script><img src=x onerror=alert(1)>|*a*"}
VARIANT = "<b>$x^{2$</b>"


@pytest.fixture(scope="module")
def oddly_named(tmp_path_factory):
    """Homes and a strategy with names that look like markup or formulas, each home with a gap in its readings."""
    root = small_workspace(tmp_path_factory.mktemp("odd"))
    for path in (root / "portfolio").iterdir():
        pd.read_csv(path).replace({"home_id": NAMES}).to_csv(path, index=False)
    for path in (root / "inbox/meters").iterdir():
        rows = pd.read_parquet(path).astype({"home_id": str}).replace({"home_id": NAMES})
        gaps = {name: pd.Timestamp(f"{FIRST} 1{2 * i}:00Z") for i, name in enumerate(NAMES.values())}
        rows[rows["start"] != rows["home_id"].map(gaps)].to_parquet(path, index=False)
    append_settings(root, f"[strategies.'{VARIANT}']\nbase = 'self-consumption'")
    flexbid("-w", root, "backfill", FIRST, FIRST, "--strategy", f"idle,{VARIANT}", "--no-prefect")
    flexbid("-w", root, "report")
    return root


def test_the_report_opens_with_no_error_and_no_request_and_shows_the_lakes_figures(backfilled, tmp_path, chromium_page):
    page, out = chromium_page, tmp_path / "report.html"
    flexbid("-w", backfilled, "report", "--out", out, "--note", "Data by <us>.")
    page.goto(out.as_uri())
    costs = read_result(backfilled, "evaluations").pivot(index="delivery_day", columns="strategy", values="total_eur")
    saved = costs["idle"] - costs["stochastic"]
    assert f"stochastic saved {saved.sum() / 3:.2f} EUR per home in 3 days" in page.inner_text("h1")
    assert "Data by <us>. The data is synthetic" in page.inner_text(".caveat")

    page.click("#worst a.date >> nth=0")
    page.wait_for_url("**strategy=*")
    assert page.input_value("#day-choice") == str(saved.idxmin())
    page.select_option("#strategy-choice", "idle")
    assert page.inner_text("#day-summary").startswith(
        f"Cost of the portfolio: {number(costs.at[saved.idxmin(), 'idle'])} EUR"
    )
    assert page.locator("#day svg").count() == 5
    page.hover("#day svg >> nth=1")
    assert re.search(r"at 11:00.*Actual −?\d", page.inner_text("#day .legend >> nth=1"), re.DOTALL)
    assert page.errors == []
    assert page.requested == [out.as_uri()]


def test_the_homes_savings_add_up_to_the_portfolios_and_each_homes_parts_to_its_saving(backfilled, tmp_path):
    flexbid("-w", backfilled, "report", "--out", tmp_path / "may.html")
    statement = pd.read_csv(tmp_path / "may-homes.csv")
    totals = read_result(backfilled, "evaluations").groupby("strategy")["total_eur"].sum()
    expected = (totals["idle"] - totals.drop("idle")).to_dict()
    assert statement.groupby("strategy")["saving_eur"].sum().to_dict() == pytest.approx(expected, abs=1e-5)
    assert list(statement.filter(like="saving_on_").sum(axis=1)) == pytest.approx(statement["saving_eur"], abs=1e-5)


def test_a_strategy_that_lacks_days_is_left_out_unless_it_is_asked_for(backfilled_copy):
    flexbid("-w", backfilled_copy, "backfill", FIRST, FIRST, "--strategy", "self-consumption", "--no-prefect")
    flexbid("-w", backfilled_copy, "report")
    assert "for lack of some of these days: self-consumption" in (backfilled_copy / "report.html").read_text()
    flexbid("-w", backfilled_copy, "report", "--strategy", "self-consumption,stochastic")
    assert "1 settled day" in (backfilled_copy / "report.html").read_text()


def test_names_stay_text_in_the_report(oddly_named, chromium_page):
    chromium_page.goto((oddly_named / "report.html").as_uri())
    assert set(chromium_page.locator("#homes td:first-child").all_inner_texts()) == {*NAMES.values(), "All homes"}
    assert chromium_page.inner_text("h1").startswith(VARIANT)
    assert VARIANT in chromium_page.locator("#savings svg text").all_text_contents()
    for row, name in enumerate(chromium_page.locator("#homes a").all_inner_texts()):
        chromium_page.click(f"#homes a >> nth={row}")
        chromium_page.locator("#day-panels h3").get_by_text(f"Home {name}", exact=True).wait_for()
    assert chromium_page.locator("img").count() == 0
    assert chromium_page.locator("script").count() == 3
    assert chromium_page.errors == []


def test_names_stay_text_in_csv(oddly_named):
    statement = (oddly_named / "report-homes.csv").read_text(encoding="utf-8-sig")
    for text in (statement, *(flexbid("-w", oddly_named, "export", table).out for table in ("meters", "home_costs"))):
        assert {row["home_id"] for row in csv.DictReader(io.StringIO(text))} == {"<script>", "'=1+1", NAMES["h03"]}


def test_names_stay_text_in_artifacts_as_an_independent_markdown_parser_reads_them(oddly_named):
    from markdown_it import MarkdownIt

    run, day, strategies = RunContext(oddly_named, "backfill"), pd.Timestamp(FIRST).date(), ["idle", VARIANT]
    made = [*artifacts.settled_day(run, day, strategies, True), *artifacts.backfill_summary(run, day, day, strategies)]
    blocks = MarkdownIt().enable("table").parse("\n\n".join(artifact.markdown for artifact in made))
    inline = [token for block in blocks for token in block.children or ()]
    assert {token.type for token in inline} == {"text", "image", "code_inline"}
    assert {*NAMES.values(), VARIANT} <= {token.content for token in inline}
    assert all(re.fullmatch("[a-z0-9-]+", artifact.key) for artifact in made)
    assert all(len(artifact.markdown) < 500_000 for artifact in made)


def test_a_line_break_in_a_name_starts_no_new_block():
    assert markdown_text("a\n\n# b") == r"a \# b"
