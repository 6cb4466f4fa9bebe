"""The manual's pages against the code: what is generated is current, and what is shown runs."""

import ast
import os
import re
import subprocess
import sys
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from docs.generate import pages
from flows.synthetic import write_workspace
from tests.flows.commands import flexbid

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("name", ["commands.md", "settings.md"])
def test_a_generated_page_is_current(name):
    assert (ROOT / "docs" / name).read_text() == pages()[name], "run `python docs/generate.py`"


def test_the_own_code_that_the_manual_shows_is_the_code_that_is_tested():
    def definitions(source):
        found = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef | ast.Assign))
        return {ast.unparse(node) for node in found if re.match(r"def |[A-Z_]+ =", ast.unparse(node))}

    tested = definitions("".join(path.read_text() for path in (ROOT / "tests").rglob("own.py")))
    code = [
        text
        for page in ("python", "add-a-strategy", "add-a-device")
        for kind, text in blocks(f"{page}.md")
        if kind == "python"
    ]

    assert len(shown := definitions("".join(code))) == 5
    assert shown <= tested


def write_exports(folder, first_day, days):
    """A synthetic home's counters as a P1 reader exports them, and prices."""
    source = write_workspace(folder / "source", homes=1, step_minutes=15, first_day=first_day, days=days)
    rows = pd.read_parquet(source / "inbox/meters").set_index("start").tz_convert("Europe/Amsterdam")
    net = rows.load_kwh - rows.pv_kwh
    counters = pd.DataFrame({"Import T1 kWh": net.clip(lower=0), "Export T1 kWh": (-net).clip(lower=0)}).cumsum()
    counters = (1000 + counters.shift(fill_value=0)).round(3).rename_axis("time")
    counters.to_csv(folder / "export.csv", date_format="%Y-%m-%d %H:%M")
    pd.read_parquet(source / "inbox/prices").to_csv(folder / "prices.csv", index=False)


def follow(page, last_day, monkeypatch):
    """Does as the page says, with flexbid in this process. A new `[tariff]` replaces the one before."""
    for kind, text in blocks(page):
        if kind == "toml":
            settings = Path("flexbid.toml").read_text()
            Path("flexbid.toml").write_text(
                (settings.split("\n[tariff]")[0] if "[tariff]" in text else settings) + f"\n{text}"
            )
            continue
        for command in re.findall(r"cat .*?\nEOF\n|[^\n]+", text.replace("2025-06-30", last_day), re.DOTALL):
            program, *arguments = command.split()
            if program == "flexbid":
                flexbid(*arguments)
            elif program == "cd":
                monkeypatch.chdir(*arguments)
            else:
                subprocess.run(["sh", "-ec", command], check=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first_day", "last_day"), [(date(2025, 5, 26), "2025-06-02"), (date(2025, 5, 1), "2025-06-30")]
)
def test_the_tutorial_ends_in_a_report_and_the_sizes_of_battery_can_be_compared(
    first_day, last_day, tmp_path, monkeypatch
):
    write_exports(tmp_path, first_day, (date.fromisoformat(last_day) - first_day).days + 3)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)

    follow("tutorial.md", last_day, monkeypatch)
    follow("size-a-battery.md", last_day, monkeypatch)

    assert all("self-consumption" in Path(page).read_text() for page in ("report.html", "dynamic.html"))
    cost = flexbid("export", "evaluations").table.groupby("strategy").total_eur.sum()
    assert cost.hindsight < cost.stochastic < cost.idle
    sizes = pd.read_csv("sizes.csv", index_col="capacity_kwh")
    assert sizes.price_eur.to_dict() == pytest.approx({0: 0, 5: 2800, 10: 4800, 20: 8800})
    assert sizes.cycles_per_year[5] > sizes.cycles_per_year[20] > 0
    assert Path("sizes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_benchmarks_run_from_a_plain_clone():
    call = [sys.executable, ROOT / "benchmarks/run.py", "--quick"]
    done = subprocess.run(call, capture_output=True, text=True, timeout=1800)

    assert done.returncode == 0, done.stdout + done.stderr
