"""Savings are stated only from results that rest on the same things, and for the homes that were settled."""

import re
import shlex
import shutil
from dataclasses import replace
from datetime import date

import pandas as pd
import pytest

import flexbid as api
from flows.day.ledger import Ledger
from flows.report import artifacts
from flows.report.comparison import compare
from flows.report.subject import choose_subject
from flows.report.tables import comparison_caveats, headline, worst_days
from flows.runtime.context import RunContext
from storage.portfolio import Portfolio
from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.flows.live.sites import DAY, NEXT, Site, hours

RULE = "self-consumption"
NO_FEE = "import_fee_eur_per_kwh = 0.0"
FEE = "import_fee_eur_per_kwh = 0.2"


def backfill(site, strategies, day=DAY):
    return flexbid("-w", site.root, "backfill", day, day, "--strategy", strategies, "--no-prefect").out


def subject(site):
    return choose_subject(open_workspace(site.root), None, None, None, "backfill")


def forget_provenance(site, *strategies):
    """Leave the rows of `decisions` as an earlier release wrote them."""
    lake = open_workspace(site.root).lake
    for name in strategies:
        rows = lake.read("decisions", DAY, DAY, "backfill", name)
        rows = rows.drop(columns=["provenance", "snapshot", "own_forecasts", "delivery_day", "mode", "strategy"])
        lake.write("decisions", rows, day=DAY, mode="backfill", strategy=name)


def add_a_home(site):
    site.edit("h,17,17,\n", "h,17,17,\nnew,17,17,\n", "portfolio/homes.csv")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """The battery's 5 kWh avoid 1.00 EUR of fees, and none of its other effects depends on the fee."""
    site = Site.make(tmp_path_factory.mktemp("compared") / "site", RULE)
    site.edit(NO_FEE, FEE)
    site.meters(hours(DAY, 2))
    site.prices(hours(DAY, 2))
    backfill(site, f"idle,{RULE}")
    return site


@pytest.fixture
def site(original, tmp_path):
    return replace(original, root=shutil.copytree(original.root, tmp_path / "site"))


def test_a_saving_is_not_measured_against_a_stale_baseline_until_the_named_command_renews_it(site):
    workspace = api.Workspace(site.root)
    with_fee_eur = workspace.compare().saving_eur[RULE]
    (site.root / "report-homes.csv").write_text("From the report before")
    site.edit(FEE, NO_FEE)

    printed = backfill(site, RULE)

    assert "The results of idle are stale on 1 day: they were made with other settings." in printed
    rows = workspace.compare()
    assert rows.stale.to_dict() == {RULE: False, "idle": True}
    assert rows.filter(regex="saving|share|capture").isna().all(axis=None)
    page = workspace.report().read_text()
    assert "idle are stale" in page
    assert " saved " not in re.search("<h1>.*</h1>", page)[0]
    assert not (site.root / "report-homes.csv").exists()
    (day,) = artifacts.settled_day(RunContext(site.root, "backfill"), DAY, ["idle", RULE], with_chart=False)
    assert "stale" in day.markdown
    assert "Saving over" not in day.markdown
    with pytest.raises(api.InputError, match="stale"):
        workspace.chart("savings")

    command = re.search("Renew them with `flexbid (.*?)`", printed)[1]
    assert command == f"backfill {DAY} {DAY} --strategy idle"
    assert "stale" not in flexbid("-w", site.root, *shlex.split(command), "--no-prefect").out
    assert workspace.compare().saving_eur[RULE] == pytest.approx(with_fee_eur - 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda site: site.edit("b,h,10,", "b,h,20,", "portfolio/batteries.csv"), "portfolio"),
        (lambda site: site.edit("[planning]\n", "[planning]\nbattery_scale = 2\n"), "portfolio"),
        (lambda site: site.meters(hours(DAY)[:1], 3.0), "inputs"),
        (lambda site: site.prices(hours(DAY)[:1], 60.0), "inputs"),
    ],
)
def test_the_main_strategy_is_the_stale_one_if_only_its_baseline_was_renewed(site, change, cause):
    change(site)
    backfill(site, "idle")
    found = subject(site)
    assert (found.staleness.strategies, found.staleness.causes) == ([RULE], [cause])
    assert found.comparison.strategies == [RULE]


@pytest.mark.slow
def test_a_baseline_that_pays_the_months_peak_on_a_later_day_than_its_rival_is_stale(site):
    site.edit("[operations]\n", "[charges.c]\npeak_eur_per_kw_month = 10\n[operations]\n")
    (site.root / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw,charges\nh,17,17,c\n")
    Ledger(open_workspace(site.root).lake, "backfill", "idle").withdraw_settlement(DAY)
    workspace = api.Workspace(site.root)
    workspace.backfill(DAY, NEXT, RULE)
    assert f"`flexbid backfill {DAY} {NEXT} --strategy idle`" in backfill(site, "idle", NEXT)
    workspace.backfill(DAY, NEXT, "idle")
    assert not workspace.compare().stale.any()


def test_a_new_variant_and_operational_settings_make_nothing_stale(site):
    site.edit("[operations]\n", f'[strategies.big]\nbase = "{RULE}"\nbattery_scale = 2\n[operations]\nchart_days = 1\n')
    assert "stale" not in backfill(site, "big")
    assert len(subject(site).comparison.strategies) == 3


def test_a_result_on_the_users_own_forecast_is_announced_and_labelled(site, caplog):
    forecasters = {"load_kwh": lambda known, starts: pd.Series(2.0, starts)}
    api.Workspace(site.root, forecasters=forecasters).backfill(DAY, DAY, RULE)
    assert "the built-in forecasts are replaced by ones made with your own forecast of load_kwh" in caplog.text
    found = subject(site)
    assert (found.staleness.strategies, found.staleness.causes) == (["idle"], ["forecasts"])
    assert f"{RULE} bid on your own forecast of load_kwh" in " ".join(found.caveats)


@pytest.mark.parametrize("by_earlier_release", [False, True])
def test_homes_and_devices_that_were_added_later_do_not_change_a_report(site, by_earlier_release):
    before = api.Workspace(site.root).compare()
    if by_earlier_release:
        forget_provenance(site, "idle", RULE)
    add_a_home(site)
    (site.root / "portfolio/evs.csv").write_text("device_id,home_id,capacity_kwh,charge_kw\ncar,h,60,11\n")
    pd.testing.assert_frame_equal(api.Workspace(site.root).compare(), before)
    portfolio = subject(site).as_settled.portfolio
    assert (list(portfolio.homes.home_id), list(portfolio.devices.index)) == (["h"], ["b"])


@pytest.mark.slow
def test_a_period_has_each_home_and_device_on_the_days_that_it_was_settled(site):
    add_a_home(site)
    site.edit("b,h,", "second,h,", "portfolio/batteries.csv")
    backfill(site, f"idle,{RULE}", NEXT)
    found = subject(site)
    days = [found.as_settled.portfolio.on(day) for day in (DAY, NEXT)]
    assert found.comparison.homes == 1.5
    assert [list(day.homes.home_id) for day in days] == [["h"], ["h", "new"]]
    assert [list(day.devices.index) for day in days] == [["b"], ["second"]]


def test_results_of_an_earlier_release_are_compared_with_a_warning_but_not_with_new_ones(site):
    forget_provenance(site, "idle")
    assert subject(site).staleness.strategies == ["idle"]
    forget_provenance(site, RULE)
    found = subject(site)
    assert found.comparison.cheaper_baseline(RULE) == "idle"
    assert "did not record their settings" in found.warnings[0]


def test_results_of_an_earlier_release_are_stale_if_their_tables_show_other_fees(site):
    site.edit(FEE, NO_FEE)
    backfill(site, RULE)
    forget_provenance(site, "idle", RULE)
    assert subject(site).staleness.strategies == ["idle", RULE]


def live_comparison(own_rule_eur):
    days = [date(2025, 1, 1), date(2025, 1, 2)]
    rows = {"delivery_day": days, "strategy": "stochastic", "total_eur": [4.0, 5.0], "own_rule_eur": own_rule_eur}
    homes = pd.DataFrame({"home_id": ["a", "b"], "joins_on": pd.NaT, "leaves_on": pd.NaT})
    return compare(pd.DataFrame(rows).assign(estimated=False, filled_readings=0), ["stochastic"], Portfolio(homes, {}))


def test_live_days_are_measured_against_their_cost_under_the_own_rules():
    comparison = live_comparison([7.0, 4.0])
    assert headline(comparison, "stochastic") == f"stochastic saved 1.00 EUR per home in 2 days over {RULE}."
    assert worst_days(comparison, "stochastic").rows[0] == ["2025-01-02", "5.00", "−1.00"]


def test_a_live_report_gives_no_advice_that_only_a_backfill_could_follow(original):
    comparison = live_comparison([7.0, 4.0])
    comparison.evaluations["mode"] = "live"
    caveats = comparison_caveats(open_workspace(original.root), comparison)
    assert caveats[-1] == f"The saving is measured against {RULE} alone, although idle may be cheaper."


@pytest.mark.slow
def test_the_live_report_states_the_saving_of_the_portfolio_and_of_each_home(tmp_path):
    site = Site.make(tmp_path, "idle")
    site.edit(NO_FEE, FEE)
    site.edit('strategy = "idle"', 'strategy = "rest"\n[strategies.rest]\nbase = "idle"')
    day = site.settled().table("evaluations").iloc[0]
    saving_eur = day.own_rule_eur - day.total_eur
    workspace = api.Workspace(site.root)
    assert f"rest lost {-saving_eur:.2f} EUR per home in 1 day against {RULE}" in workspace.report().read_text()
    assert workspace.compare().saving_eur["rest"] == pytest.approx(saving_eur)
    assert pd.read_csv(site.root / "report-homes.csv").saving_over_rule_eur.item() == pytest.approx(
        saving_eur, abs=1e-5
    )


def test_live_days_without_that_cost_get_no_saving_in_the_headline(original):
    comparison = live_comparison([None, 4.0])
    assert headline(comparison, "stochastic") == "stochastic cost 4.50 EUR per home in 2 days."
    assert "On those the portfolio lost 1.00 EUR" in comparison_caveats(open_workspace(original.root), comparison)[0]


def test_an_empty_table_has_the_columns_that_its_export_has(original):
    heading = flexbid("-w", original.root, "export", "controls").out.strip()
    assert list(api.Workspace(original.root).table("controls", strategy=RULE)) == heading.split(",")
