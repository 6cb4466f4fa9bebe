import shutil
import subprocess
import sys
from datetime import date, datetime

import pandas as pd
import pytest

import flexbid
from tests.flows import commands
from tests.flows.workspaces import DAY, make

FIRST, LAST = "2025-05-14", "2025-05-15"
SCRIPT = """\
import sys
import pandas as pd
path, frame_or_path = sys.argv[1], pd.read_parquet(sys.argv[2])
print("started")

import flexbid
site = flexbid.Workspace(path)
site.ingest("prices", frame_or_path)
days = site.backfill("2025-06-01", "2025-06-30", strategy=["idle", "stochastic"])
bids = site.table("bids", day="2025-06-30", strategy="stochastic")

print(len(days), bids.start.nunique(), "prefect" in sys.modules)
"""


@pytest.fixture(scope="module")
def site(ingested, tmp_path_factory):
    site = flexbid.Workspace(shutil.copytree(ingested, tmp_path_factory.mktemp("api") / "site"))
    site.backfill(FIRST, LAST, ["idle", "self-consumption", "stochastic", "hindsight"])
    return site


def test_only_these_names_are_promised():
    assert set(flexbid.__all__) == {
        *("Workspace", "InputError", "Known", "BidDay", "Strategy", "Situation", "Decision", "built_in"),
        *("DeviceKind", "Column"),
    }
    assert commands.flexbid("--version").out == f"flexbid {flexbid.__version__}\n"


@pytest.mark.slow
def test_the_example_runs_as_a_plain_script_on_two_workers_and_starts_no_server(tmp_path):
    root = make(tmp_path / "site", date(2025, 6, 28), history=36, homes=2)
    commands.append_settings(root, "[operations]\nworkers = 2")
    prices = shutil.move(root / "inbox/prices/synthetic.parquet", tmp_path)
    (script := tmp_path / "example.py").write_text(SCRIPT)

    done = subprocess.run([sys.executable, script, root, prices], capture_output=True, text=True, timeout=900)

    assert (done.stdout, done.returncode) == ("started\n60 24 False\n", 0), done.stderr


def test_a_backfill_returns_the_evaluations_that_were_asked_for_and_prints_nothing(site, capsys):
    days = site.backfill(date(2025, 5, 14), pd.Timestamp(LAST), "stochastic,idle")

    assert capsys.readouterr().out == ""
    assert days.strategy.tolist() == ["stochastic", "idle"] * 2
    exported = commands.flexbid("-w", site.path, "export", "evaluations", "--strategy", "idle").table
    assert days[days.strategy == "idle"].total_eur.tolist() == pytest.approx(exported.total_eur.tolist())


def test_tables_are_of_a_day_or_a_range_and_have_their_columns_while_empty(site):
    assert set(site.table("bids", day=LAST, strategy="idle").delivery_day) == {date(2025, 5, 15)}
    assert len(site.table("settlements")) == 2 * 24 * 4
    assert len(site.table("prices", day=FIRST)) == 24
    assert len(site.table("meters", first=FIRST, last=LAST)) == 2 * 24 * 4
    assert site.table("bids", mode="live").empty
    assert "limit_eur_per_mwh" in site.table("blocks")


def test_the_comparison_is_the_arithmetic_of_the_evaluations(site):
    total = site.table("evaluations").groupby("strategy").total_eur.sum()
    rule = total[["idle", "self-consumption"]].idxmin()

    row = site.compare().loc["stochastic"]

    assert (row.days, row.rule) == (2, rule)
    assert row.saving_per_home_eur == pytest.approx((total[rule] - total.stochastic) / 4)
    assert row.capture == pytest.approx((total.idle - total.stochastic) / (total.idle - total.hindsight))


def test_forecasts_come_with_scores_that_can_be_recomputed(site):
    rows = site.forecast(FIRST, FIRST).query("series == 'price_eur_per_mwh' and is_default and quantile == 0.5")
    error = rows.set_index("start").value - site.table("prices", FIRST).set_index("start").price_eur_per_mwh

    scores = site.scores(FIRST, FIRST).query("series == 'price_eur_per_mwh' and is_default")

    assert scores.mae.item() == pytest.approx(error.abs().mean())


def test_the_charts_show_in_a_notebook_and_the_line_of_savings_ends_at_the_comparison(site):
    figures = {name: site.chart(name) for name in ("savings", "parts", "reliability", "day")}

    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures.values())
    line = next(line for line in figures["savings"].axes[0].lines if line.get_label() == "stochastic")
    assert line.get_ydata()[-1] == pytest.approx(site.compare().saving_per_home_eur["stochastic"])


def test_the_report_goes_where_it_is_told(site, tmp_path):
    assert "stochastic" in site.report(out=str(tmp_path / "page.html")).read_text()


def test_a_frame_is_read_like_a_file_with_the_same_options(root):
    site, local = flexbid.Workspace(root), pd.date_range("2025-07-01", periods=24, freq="h")

    report = site.ingest("meters", pd.DataFrame({"start": local, "import_kwh": 0.5}), home="h01", timezone="Asia/Tokyo")

    assert report.new_rows == 24
    assert site.table("meters", "2025-06-30").start.min() == pd.Timestamp("2025-06-30 15:00", tz="UTC")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda site: flexbid.Workspace(site.path / "inbox"), "is not a workspace"),
        (lambda site: site.backfill("14.5.2025", LAST), "is not a day"),
        (lambda site: site.backfill(datetime(2025, 5, 14, 12), LAST), "is not a day"),
        (lambda site: site.backfill(LAST, FIRST), "is before the first"),
        (lambda site: site.backfill(DAY, DAY, "stochastik"), "Did you mean stochastic"),
        (lambda site: site.backfill(DAY, DAY, [print]), "strategy takes names"),
        (lambda site: site.backfill("2020-01-01", "2020-01-01"), "readings"),
        (lambda site: site.table("bid"), "is not a table"),
        (lambda site: site.table("desk"), "is not a table"),
        (lambda site: site.table("bids", DAY, first=DAY), "not both"),
        (lambda site: site.table("bids", mode="shadow"), "is not a mode"),
        (lambda site: site.chart("pie"), "is not a chart"),
        (lambda site: site.chart("savings", strategy="stochastic"), "need a baseline"),
        (lambda site: site.compare("2020-01-01", "2020-01-02"), "no settled day"),
        (lambda site: site.ingest("prices"), "Give the kind and the data"),
        (lambda site: site.ingest("prices", "absent.csv"), "cannot be read"),
        (lambda site: site.ingest("prices", "absent.csv", timzone="UTC"), "Did you mean timezone"),
    ],
)
def test_a_fault_in_the_call_is_an_input_error(site, call, message):
    with pytest.raises(flexbid.InputError, match=message):
        call(site)
