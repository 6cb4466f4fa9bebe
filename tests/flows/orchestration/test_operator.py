"""The operator's jobs in Prefect's UI, in Chromium at desktop and phone width, on one `flexbid serve`."""

import json
import re
import subprocess
from dataclasses import dataclass
from urllib.parse import quote

import pytest

from flows.runtime.prefect.server import free_port
from tests.flows.commands import COMMAND, background, in_new_process, prefect_environment, wait_until
from tests.flows.orchestration.test_prefect import records
from tests.flows.workspaces import QUICK, make

pytestmark = pytest.mark.slow

SETTINGS = f"""{QUICK}
[operations]
workers = 1
chart_days = 1
run_cron = "0 0 29 2 *"
plan_cron = "0 0 29 2 *"
[strategies.broken]
base = "mine.py:fail"
"""
GATE = "The gate closes at 2025-05-13 12:00 CEST."
CHART_WIDTH_POINTS = 4.6 * 72


@dataclass(frozen=True)
class Served:
    url: str
    links: dict[str, str]
    """The address that each command printed, by how its run went."""
    output: str


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """`serve` starts on a broken portfolio. A run fails, the file is fixed, and a clean run and a fallback follow."""
    folder = tmp_path_factory.mktemp("operator")
    root = make(folder / "homes", homes=2, history=31, settings=SETTINGS)  # A shorter history is a warning.
    (root / "mine.py").write_text("def fail(day):\n    raise RuntimeError('no licence')\n")
    batteries = root / "portfolio/batteries.csv"
    intact = batteries.read_text()
    batteries.write_text(intact.replace("capacity_kwh", "size", 1))
    environment = prefect_environment(folder / "prefect", PREFECT_RUNNER_POLL_FREQUENCY="2")
    port = free_port()
    url = f"http://127.0.0.1:{port}"

    def run(*arguments, status=0):
        call = ("-w", root, "run", "--now", "2025-05-13T10:00", *arguments)
        output = in_new_process(*call, env=environment, status=status).out
        assert "temporary" not in output
        return re.search(rf"{url}/v2/runs/flow-run/\S+", output)[0]

    log = folder / "serve.log"
    serve = (COMMAND, "serve", "-w", root, "--port", port)
    with log.open("w") as out, background(*serve, env=environment, stdout=out, stderr=subprocess.STDOUT):
        wait_until(lambda: len(records(url, "deployments")) == 6)
        links = {"failed": run(status=2)}
        batteries.write_text(intact)
        links["clean"] = run()
        links["fallback"] = run("--strategy", "broken")
        yield Served(url, links, log.read_text())


@pytest.fixture
def page(chromium_page):
    """Without the graph of a run's tasks, which takes long to draw with no graphics card."""
    chromium_page.route("**/graph-v2*", lambda route: route.abort())
    chromium_page.route(re.compile(r"^https?://(?!127\.0\.0\.1[:/])"), lambda route: route.abort())
    chromium_page.set_default_timeout(60_000)
    return chromium_page


def at_both_widths(page):
    for width in (1280, 390):
        page.set_viewport_size({"width": width, "height": 900})
        yield width


def colour_of(badge):
    """Return the red, green and blue of a state's label, however the style sheet writes the colour."""
    return badge.evaluate(
        """element => {
            const canvas = document.createElement("canvas").getContext("2d");
            canvas.fillStyle = getComputedStyle(element).color;
            canvas.fillRect(0, 0, 1, 1);
            return [...canvas.getImageData(0, 0, 1, 1).data.slice(0, 3)];
        }"""
    )


def test_the_link_that_a_run_prints_leads_to_its_gate_its_size_and_a_legible_chart(served, page):
    for width in at_both_widths(page):
        page.goto(f"{served.links['clean']}?tab=Artifacts")
        first_card = page.locator("a[href*='/artifacts/']").first
        assert "summary" in first_card.inner_text()
        first_card.click()
        page.get_by_role("heading", name="Completed: run for 2025-05-14").wait_for()
        link = page.get_by_role("link", name="The bid of stochastic for Wednesday 2025-05-14").first
        page.goto(served.url + link.get_attribute("href"))

        chart = page.get_by_alt_text("Forecast bands").first
        chart.wait_for()
        facts = page.get_by_text(GATE).first.inner_text()
        assert re.search(r"covers 2 homes and \d devices\. No fallback was used\.", facts)
        box = chart.bounding_box()
        assert box["x"] + box["width"] <= width
        assert 9.5 * box["width"] / CHART_WIDTH_POINTS >= 10, "a legend's text is under 10 pixels high"
        assert chart.evaluate("image => image.naturalWidth") == round(4.6 * 170)


def test_a_fallback_and_a_broken_portfolio_are_red_and_say_why(served, page):
    assert "batteries.csv" in served.output
    for _ in at_both_widths(page):
        page.goto(f"{served.url}/v2/runs")
        page.get_by_role("link", name="Fallback: run for 2025-05-14").wait_for()
        for state, is_red in (("Completed", False), ("Fallback", True), ("Failed", True)):
            red, green, _ = colour_of(page.get_by_text(state, exact=True).first)
            assert (red > green) == is_red, state

        page.goto(f"{served.links['failed']}?tab=Details")
        page.get_by_text(re.compile("batteries.csv.*capacity_kwh")).first.wait_for()
        page.goto(f"{served.links['fallback']}?tab=Details")
        message = page.get_by_text("The bid of broken for 2025-05-14 fell back on").first.inner_text()
        assert GATE in message
        assert "no licence" in message

    run_id = served.links["fallback"].rpartition("/")[2]
    (run,) = records(served.url, "flow_runs", flow_runs={"id": {"any_": [run_id]}})
    assert (run["state_type"], run["state_name"]) == ("COMPLETED", "Fallback")


def test_a_backtest_from_the_form_states_the_saving_and_lists_its_days_in_order(served, page):
    deployments = {each["name"]: each for each in records(served.url, "deployments")}
    assert set(deployments) == {"bid-for-tomorrow-homes", "plan-after-auction-homes", "backtest-homes", "homes"}
    backtest = deployments["backtest-homes"]
    parameters = backtest["parameters"] | {"first": "2025-05-14", "last": "2025-05-15"}
    form = f"{served.url}/v2/deployments/deployment/{backtest['id']}/run?parameters={quote(json.dumps(parameters))}"
    page.set_viewport_size({"width": 390, "height": 900})
    page.goto(form)
    page.get_by_role("button", name="Submit").click()

    def ended_runs():
        runs = records(served.url, "flow_runs", deployments={"id": {"any_": [backtest["id"]]}})
        return [run for run in runs if run["state_type"] in ("COMPLETED", "FAILED", "CRASHED")]

    (run,) = wait_until(ended_runs)
    assert re.search(r"stochastic (saved|lost) .* of the possible saving", run["state"]["message"])
    for _ in at_both_widths(page):
        page.goto(f"{served.url}/v2/runs/flow-run/{run['id']}?tab=Artifacts")
        page.get_by_text("backfill-2025-05-14").wait_for()
        keys = [text.split()[1] for text in page.locator("a[href*='/artifacts/']").all_inner_texts()]
        assert keys[:2] == ["summary", "comparison"]
        assert [key for key in keys if key.startswith("backfill")] == ["backfill-2025-05-15", "backfill-2025-05-14"]
