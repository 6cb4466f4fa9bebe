"""Times backfills, the demo and a large day beside another commit of flexbid, and prints the ratios.

    python benchmarks/run.py --beside COMMIT [--only WORK ...] [--folder FOLDER]

Both sides run in this environment, one after the other, with their kernels compiled and their inputs ingested. Run it
on an otherwise idle machine. The backfills read the reference data in FLEXBID_SHARED. `large` needs about an hour.
"""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd
from scale import HERE, Use, flexbid, measured, one_day, prepared

ONE_HOME = "h02"
"""A home of de-heat with a peak charge, a battery, a heat pump and an EV."""
PORTFOLIO_BACKFILL = ("backfill", "2024-05-01", "2024-06-30", "--strategy", "idle,stochastic,hindsight")
ONE_HOME_BACKFILL = ("backfill", "2026-01-01", "2026-01-31", "--strategy", "idle,self-consumption,stochastic,hindsight")
LARGE_HOMES = 100_000


def export_commit(commit: str, folder: Path) -> Path:
    """Write a commit's files to a new folder, unless they are there, and return it."""
    checkout = folder / f"flexbid-{commit}"
    if not checkout.exists():
        archive = folder / "commit.tar"
        subprocess.run(["git", "-C", HERE, "archive", "--output", archive, commit], check=True)
        with tarfile.open(archive) as files:
            files.extractall(checkout, filter="data")
    return checkout


def copy_reference(name: str, root: Path) -> Path:
    """Make `root` a fresh, writable copy of a reference workspace."""
    if "FLEXBID_SHARED" not in os.environ:
        sys.exit("Set FLEXBID_SHARED to the folder of the reference data, or choose --only demo large.")
    shutil.rmtree(root, ignore_errors=True)
    shutil.copytree(Path(os.environ["FLEXBID_SHARED"], "data/workspaces", name), root, copy_function=shutil.copyfile)
    for folder in (root, *root.glob("**/")):
        folder.chmod(0o755)
    return root


def keep_one_home(root: Path) -> Path:
    """Remove all homes but `ONE_HOME` from a workspace, with their devices and readings."""
    for path in [*root.glob("portfolio/*.csv"), *root.glob("inbox/sessions/*.csv")]:
        rows = pd.read_csv(path)
        rows[rows.get("home_id", rows.get("device_id")).str.startswith(ONE_HOME)].to_csv(path, index=False)
    for path in root.glob("inbox/meters/*.parquet"):
        rows = pd.read_parquet(path)
        rows[rows.home_id == ONE_HOME].to_parquet(path, index=False)
    return root


def print_row(work: str, baseline: Use, own: Use) -> None:
    cells = [
        f"{baseline.seconds:.1f}",
        f"{own.seconds:.1f}",
        f"{own.seconds / baseline.seconds:.2f}",
        f"{own.cpu_seconds / baseline.cpu_seconds:.2f}",
        f"{own.peak_gb:.2f}",
    ]
    print(f"| {work} | {' | '.join(cells)} |", flush=True)


@dataclass
class Comparison:
    """Each method measures one kind of work, and prints its rows."""

    other: Path
    """The checkout to compare with."""
    folder: Path

    @cached_property
    def _own_portfolio_backfill(self) -> Use:
        return self._backfill_portfolio(HERE, "--no-prefect")

    def portfolio(self) -> None:
        baseline = self._backfill_portfolio(self.other, "--no-prefect")
        print_row("nl-2024, May and June", baseline, self._own_portfolio_backfill)

    def prefect(self) -> None:
        print_row(
            "The same under Prefect, against without", self._own_portfolio_backfill, self._backfill_portfolio(HERE)
        )

    def home(self) -> None:
        def backfill(checkout: Path) -> Use:
            root = keep_one_home(copy_reference("de-heat", self.folder / "backfill"))
            flexbid(checkout, root, "ingest")
            return flexbid(checkout, root, *ONE_HOME_BACKFILL, "--no-prefect")

        print_row("A month of one home at 15 minutes", backfill(self.other), backfill(HERE))

    def demo(self) -> None:
        def run(checkout: Path) -> Use:
            root = self.folder / "demo"
            shutil.rmtree(root, ignore_errors=True)
            return flexbid(checkout, self.folder, "demo", root)

        print_row("`demo`", run(self.other), run(HERE))

    def large(self) -> None:
        baseline, *_ = self._large_day(self.other, LARGE_HOMES)
        own = self._large_day(HERE, LARGE_HOMES)
        print_row(f"`run`, {LARGE_HOMES:,} homes", baseline, own[0])
        doubled = self._large_day(HERE, 2 * LARGE_HOMES)
        for stage, half, whole in zip(("`run`", "`plan`", "Settlement"), own, doubled, strict=True):
            print_row(f"{stage}, {2 * LARGE_HOMES:,} homes, against half as many", half, whole)

    def _backfill_portfolio(self, checkout: Path, *options: str) -> Use:
        root = copy_reference("nl-2024", self.folder / "backfill")
        flexbid(checkout, root, "ingest")
        return flexbid(checkout, root, *PORTFOLIO_BACKFILL, *options)

    def _large_day(self, checkout: Path, homes: int) -> tuple[Use, Use, Use]:
        bid, plan, settlement, _ = one_day(checkout, prepared(checkout, self.folder, homes, ""), ["--no-prefect"])
        return bid, plan, settlement


WORK: dict[str, Callable[[Comparison], None]] = {
    "portfolio": Comparison.portfolio,
    "prefect": Comparison.prefect,
    "home": Comparison.home,
    "demo": Comparison.demo,
    "large": Comparison.large,
}


def compare(commit: str, work: Sequence[str], folder: Path | None) -> None:
    """Measure the named kinds of work. What is in `folder` is kept, and used again."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = (folder or Path(temporary)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        os.environ["PREFECT_HOME"] = str(Path(temporary, "prefect"))
        comparison = Comparison(export_commit(commit, folder), folder)
        for checkout in (comparison.other, HERE):
            flexbid(checkout, folder, "demo", Path(temporary, f"warm-up-{checkout.name}"))
            measured(checkout, "from optimization.solvers.fast import warm_up; warm_up()")
        print(f"| Work | Baseline ({commit}), s | This code, s | Ratio | Ratio of CPU time | GB |")
        print("|---|--:|--:|--:|--:|--:|")
        for name in work:
            WORK[name](comparison)
