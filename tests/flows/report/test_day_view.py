"""An analyst's jobs in the report, in Chromium, at the width of a desktop and of a phone."""

import pandas as pd
import pytest

from flexbid import Workspace
from flows.report import day_view
from tests.flows.commands import FIRST, LAST, append_settings, flexbid, read_result, small_workspace
from tests.flows.report.browser import choose, drawn, readout, selection

DESKTOP = 1280
PHONE = 390
FEE_EUR_PER_KWH = 0.1
VAT = 0.2


@pytest.fixture(scope="module")
def report(backfilled, tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "report.html"
    flexbid("-w", backfilled, "report", "--out", out)
    return out.as_uri()


@pytest.fixture(params=[DESKTOP, PHONE])
def page(request, chromium_page):
    chromium_page.set_viewport_size({"width": request.param, "height": 844})
    yield chromium_page
    assert chromium_page.errors == []


def rows_of(root, table, **keys):
    rows = read_result(root, table).astype({"delivery_day": str})
    return rows[(rows[list(keys)] == pd.Series(keys)).all(axis=1)].sort_values("start", ignore_index=True)


def first_battery(root):
    return tuple(pd.read_csv(root / "portfolio/batteries.csv").loc[0, ["home_id", "device_id"]])


def test_a_device_shows_its_stored_power_level_and_price_and_reasons_for_the_whole_day(backfilled, report, page):
    home, device = first_battery(backfilled)
    day = {"delivery_day": FIRST, "strategy": "stochastic"}
    delivered = rows_of(backfilled, "deliveries", device_id=device, **day)
    step = int(delivered["energy_kwh"].abs().idxmax())
    page.goto(report)
    page.click(f"#homes a:text-is('{home}')")
    page.wait_for_url("**strategy=*")
    choose(page, day=FIRST, device=device)

    assert page.locator("#day-panels h3").all_inner_texts() == [f"Home {home}", f"{device} (battery)"]
    shown = [
        readout(page, "Power, kW", step)["Delivered"],
        readout(page, "Level, kWh", step)["Delivered"],
        readout(page, "Power, kW", step)["Plan"],
        readout(page, "Power of the home", step)["Grid import, with the devices"],
        readout(page, "Prices", step)["Day-ahead"],
    ]
    stored = [
        delivered.at[step, "energy_kwh"],
        delivered.at[step, "level_kwh"],
        rows_of(backfilled, "setpoints", device_id=device, **day).at[step, "energy_kwh"],
        rows_of(backfilled, "home_flows", home_id=home, **day).at[step, "flow_kwh"],
        rows_of(backfilled, "settlements", **day).at[step, "price_eur_per_mwh"],
    ]
    assert shown == pytest.approx(stored, abs=0.006)

    periods = [text.split("–") for text in page.locator(".reasons td:first-child").all_inner_texts()]
    assert [start for start, _ in periods] + ["24:00"] == ["00:00"] + [end for _, end in periods]
    energies = [float(text.replace("−", "-")) for text in page.locator(".reasons td:nth-child(3)").all_inner_texts()]
    assert sum(energies) == pytest.approx(delivered["energy_kwh"].sum(), abs=0.06 * len(energies))
    choose(page, strategy="idle")
    assert page.locator(".reasons td:nth-child(2)").all_inner_texts() == ["Rests."]


@pytest.mark.slow
def test_a_reload_a_link_and_the_back_button_keep_the_selection(backfilled, report, page):
    home, device = first_battery(backfilled)
    page.goto(report)
    assert selection(page) == [LAST, "stochastic", "", ""]
    choose(page, day=FIRST, strategy="hindsight", home=home, device=device)
    chosen = [FIRST, "hindsight", home, device]
    page.click("nav a[href='#wear']")
    page.wait_for_url("**section=wear")
    page.reload()
    assert selection(page) == chosen

    link = page.url
    page.click(f"#worst a:text-is('{LAST}')")
    page.wait_for_url(f"**day={LAST}&strategy=*")
    page.go_back()
    page.wait_for_function(f"() => document.getElementById('day-choice').value === '{FIRST}'")
    page.goto("about:blank")
    page.goto(link)
    assert selection(page) == chosen

    page.goto("about:blank")
    page.goto(f"{report}#device={device}&day=1999-01-01")
    assert selection(page) == [LAST, "stochastic", home, device]
    assert "day 1999-01-01" in page.inner_text("#link-warning")


def test_every_chart_fits_with_its_legend_and_a_name_stays_beside_its_figures(backfilled, report, page):
    width = page.viewport_size["width"]
    page.goto(report)
    drawn(page)
    titles = page.locator("#day-panels strong").all_inner_texts()
    assert all("sum of all" in title for title in titles if "price" not in title)

    for home in ("", first_battery(backfilled)[0]):
        choose(page, home=home)
        assert page.evaluate("document.documentElement.scrollWidth") == width
        boxes = page.locator("svg:visible, svg text:visible, .legend span").evaluate_all(
            "nodes => nodes.map(node => node.getBoundingClientRect().toJSON())"
        )
        assert min(box["left"] for box in boxes) >= 0
        assert max(box["right"] for box in boxes) <= width
        assert min(box["height"] for box in boxes) >= 10

    page.locator(".scroll").evaluate_all("tables => tables.forEach(table => table.scrollLeft = table.scrollWidth)")
    for selector in ("td:first-child", "td:last-child"):
        boxes = page.locator(f"#savings {selector}, #homes {selector}, #parts {selector}").evaluate_all(
            "cells => cells.map(cell => cell.getBoundingClientRect().toJSON())"
        )
        assert all(box["left"] >= 0 and box["right"] <= width for box in boxes)


@pytest.mark.slow
def test_a_large_portfolio_holds_the_homes_that_save_least_and_others_on_request(
    backfilled, tmp_path, chromium_page, monkeypatch
):
    def homes_in_page(*options):
        flexbid("-w", backfilled, "report", "--out", tmp_path / "large.html", *options)
        chromium_page.goto("about:blank")
        chromium_page.goto((tmp_path / "large.html").as_uri())
        return chromium_page.locator("#home-choice option").all_inner_texts()[1:]

    savings = read_result(backfilled, "home_costs").pivot_table("total_eur", "home_id", "strategy", "sum")
    least, _, most = (savings["idle"] - savings["stochastic"]).sort_values().index
    devices = read_result(backfilled, "deliveries")["device_id"].drop_duplicates().str.startswith(least).sum()
    monkeypatch.setattr(day_view, "MAX_ROWS_IN_PAGE", (1 + devices) * 3 * 24 * 2)

    assert homes_in_page() == [least]
    assert "1 of 3 homes" in chromium_page.inner_text("#day")
    choose(chromium_page, home=least, strategy="hindsight")
    assert "--homes" in chromium_page.inner_text("#day-panels")
    assert homes_in_page("--homes", most) == [most]
    choose(chromium_page, home=most, strategy="hindsight")
    assert chromium_page.locator("#day-panels svg").count() >= 2


def test_an_unknown_home_is_refused_and_nothing_is_written(backfilled, tmp_path):
    refused = flexbid("-w", backfilled, "report", "--out", tmp_path / "r.html", "--homes", "h01,h99", status=2)
    assert 'settled without "h99"' in refused.err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_home_has_the_step_and_the_fees_that_its_day_was_settled_with(tmp_path, chromium_page):
    root = small_workspace(tmp_path)
    settings = root / "flexbid.toml"
    settings.write_text(settings.read_text().replace("step_minutes = 60", "step_minutes = 15"))
    append_settings(root, f"[charges.grid]\nimport_fee_eur_per_kwh = {FEE_EUR_PER_KWH}\nvat = {VAT}")
    homes = root / "portfolio/homes.csv"
    pd.read_csv(homes).assign(charges="grid").to_csv(homes, index=False)
    flexbid("-w", root, "backfill", FIRST, FIRST, "--strategy", "self-consumption", "--no-prefect")
    settings.write_text(settings.read_text().replace(f"vat = {VAT}", "vat = 0.5").replace("= 15", "= 60"))
    home, device = first_battery(root)
    energy_kwh = rows_of(root, "deliveries", device_id=device)["energy_kwh"]
    step = int(energy_kwh.abs().idxmax())
    price = rows_of(root, "settlements", delivery_day=FIRST).at[step, "price_eur_per_mwh"]

    chromium_page.goto(f"{Workspace(root).report(homes=[home]).as_uri()}#device={device}")
    drawn(chromium_page)

    assert readout(chromium_page, "Power, kW", step, 96)["Delivered"] == pytest.approx(4 * energy_kwh[step], abs=0.006)
    prices = readout(chromium_page, "Prices", step, 96)
    assert prices["Import, with fees and VAT"] == pytest.approx((price + 1000 * FEE_EUR_PER_KWH) * (1 + VAT), abs=0.006)
    assert prices["Export, after fees"] == pytest.approx(price, abs=0.006)
