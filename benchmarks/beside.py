"""Times backfills, the demo and a large day beside another commit of flexbid, and prints the ratios.

    python benchmarks/run.py --beside COMMIT [--only WORK ...] [--folder FOLDER] [--homes HOMES]

Both sides run in this environment, one after the other, with their kernels compiled and their inputs ingested. Run it
on an otherwise idle machine. The backfills read the reference data in FLEXBID_SHARED. They and the demo run three
times, taking turns with their baseline, and the median counts.

`large` and `cluster` need about half an hour each, and as long again to make their data, which `--folder` keeps.
`cluster` has no baseline: it compares this code on one Dask worker and on two, each bound to one core. `client`
runs twice as many homes on two workers, to show how the command's own memory grows.
"""

import hashlib
import os
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
from scale import HERE, Use, flexbid, measured, one_bid, one_day, prepared

ONE_HOME = "h02"
"""A home of de-heat with a peak charge, a battery, a heat pump and an EV."""
PORTFOLIO_BACKFILL = ("backfill", "2024-05-01", "2024-06-30", "--strategy", "idle,stochastic,hindsight")
ONE_HOME_BACKFILL = ("backfill", "2026-01-01", "2026-01-31", "--strategy", "idle,self-consumption,stochastic,hindsight")
LARGE_HOMES = 100_000
REPEATS = 3
STAGES = ("`run`", "`plan`", "Settlement")
COMPARED_TABLES = ("forecasts", "bids", "setpoints", "deliveries", "home_flows", "home_costs", "own_rule_costs")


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


@contextmanager
def loopback_cluster(workers: int) -> Iterator[str]:
    """Start a Dask scheduler and workers of one core each, and yield its address once they have loaded flexbid."""
    from distributed import Client

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    one_thread = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    environment = os.environ | one_thread | {"PYTHONPATH": str(HERE)}
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < workers:
        sys.exit(f"`cluster` needs {workers} cores.")

    with ExitStack() as stack:

        def start(*arguments: str) -> subprocess.Popen:
            on_loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
            command = [sys.executable, "-P", "-m", "dask", *arguments, *on_loopback]
            process = stack.enter_context(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", str(port))
        for core in cores[:workers]:
            worker = start("worker", address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0")
            os.sched_setaffinity(worker.pid, {core})
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
            client.run(exec, "import flows.live.daily; from optimization.solvers.fast import warm_up; warm_up()", {})
        yield address


def result_digests(root: Path) -> dict[str, str]:
    """Return a digest of the numbers in each of the day's result tables."""
    digests = {}
    for table in COMPARED_TABLES:
        (path,) = root.glob(f"lake/{table}/live/**/*.parquet")
        state = hashlib.sha256()
        for batch in pq.ParquetFile(path).iter_batches():
            state.update(batch.to_pandas().select_dtypes("number").to_numpy(float).tobytes())
        digests[table] = state.hexdigest()
    return digests


def require_proven(decision: pd.Series) -> None:
    """Stop if a bid fell back or has a note, such as of a gap that was missed. Its time would not be comparable."""
    if decision.fallback or decision.notes:
        sys.exit(f"The bid is not a regular one: {decision.fallback} {decision.notes}")


def total(uses: Sequence[Use]) -> Use:
    return Use(
        seconds=sum(use.seconds for use in uses),
        cpu_seconds=sum(use.cpu_seconds for use in uses),
        peak_gb=max(use.peak_gb for use in uses),
    )


def medians(*measurements: Callable[[], Use]) -> list[Use]:
    """Make the measurements in turns, so that a slow spell of the machine hits all, and return each one's median."""
    rounds = [[measure() for measure in measurements] for _ in range(REPEATS)]
    for uses in rounds:
        print("Seconds:", *(f"{use.seconds:.1f}" for use in uses), file=sys.stderr)
    return [sorted(uses, key=lambda use: use.seconds)[REPEATS // 2] for uses in zip(*rounds, strict=True)]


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
    homes: int = LARGE_HOMES
    """The size of a large day."""

    @cached_property
    def _portfolio_backfills(self) -> list[Use]:
        """The baseline and this code without Prefect, and this code with it."""
        return medians(
            partial(self._backfill_portfolio, self.other, "--no-prefect"),
            partial(self._backfill_portfolio, HERE, "--no-prefect"),
            partial(self._backfill_portfolio, HERE),
        )

    @cached_property
    def _day_on_two_workers(self) -> tuple[list[Use], dict[str, str]]:
        return self._day_on_cluster(self.homes, workers=2), result_digests(self.folder / "run")

    def portfolio(self) -> None:
        baseline, own, _ = self._portfolio_backfills
        print_row("nl-2024, May and June", baseline, own)

    def prefect(self) -> None:
        _, without, under_prefect = self._portfolio_backfills
        print_row("The same under Prefect, against without", without, under_prefect)

    def home(self) -> None:
        def backfill(checkout: Path) -> Use:
            root = keep_one_home(copy_reference("de-heat", self.folder / "backfill"))
            flexbid(checkout, root, "ingest")
            return flexbid(checkout, root, *ONE_HOME_BACKFILL, "--no-prefect")

        print_row("A month of one home at 15 minutes", *medians(partial(backfill, self.other), partial(backfill, HERE)))

    def demo(self) -> None:
        def run(checkout: Path) -> Use:
            root = self.folder / "demo"
            shutil.rmtree(root, ignore_errors=True)
            return flexbid(checkout, self.folder, "demo", root)

        print_row("`demo`", *medians(partial(run, self.other), partial(run, HERE)))

    def large(self) -> None:
        baseline, decision = one_bid(self.other, prepared(self.other, self.folder, self.homes, ""), ["--no-prefect"])
        require_proven(decision)
        own = self._large_day(self.homes)
        print_row(f"`run`, {self.homes:,} homes", baseline, own[0])
        doubled = self._large_day(2 * self.homes)
        for stage, half, whole in zip(STAGES, own, doubled, strict=True):
            print_row(f"{stage}, {2 * self.homes:,} homes, against half as many ({half.peak_gb:.2f} GB)", half, whole)

    def cluster(self) -> None:
        """The CPU time and the memory in these rows are the client's."""
        one = self._day_on_cluster(self.homes, workers=1)
        results_of_one = result_digests(self.folder / "run")
        two, results_of_two = self._day_on_two_workers
        for stage, slower, faster in zip(STAGES, one, two, strict=True):
            print_row(f"{stage}, {self.homes:,} homes, two workers against one", slower, faster)
        speedup = total(one).seconds / total(two).seconds
        print_row(f"The whole day on two workers, {speedup:.2f} times as fast", total(one), total(two))
        if differing := [table for table in COMPARED_TABLES if results_of_one[table] != results_of_two[table]]:
            sys.exit(f"One worker and two gave different {', '.join(differing)}.")
        print("| Their results are the same | | | | | |", flush=True)

    def client(self) -> None:
        """The CPU time and the memory in these rows are the client's."""
        uses, _ = self._day_on_two_workers
        doubled = self._day_on_cluster(2 * self.homes, workers=2)
        for stage, half, whole in zip(STAGES, uses, doubled, strict=True):
            kb_per_home = 1e6 * (whole.peak_gb - half.peak_gb) / self.homes
            print_row(
                f"{stage}, {2 * self.homes:,} homes on two workers, {kb_per_home:.1f} kB per added home", half, whole
            )

    def _backfill_portfolio(self, checkout: Path, *options: str) -> Use:
        root = copy_reference("nl-2024", self.folder / "backfill")
        flexbid(checkout, root, "ingest")
        return flexbid(checkout, root, *PORTFOLIO_BACKFILL, *options)

    def _large_day(self, homes: int, settings: str = "") -> list[Use]:
        """Time each of the `STAGES` with this code. The workspace stays in the folder `run`."""
        *uses, decision = one_day(HERE, prepared(HERE, self.folder, homes, settings), ["--no-prefect"])
        require_proven(decision)
        print(f"{homes:,} homes: {decision.get('shards', 1)} shards, proven gap {decision.gap:.2%}", file=sys.stderr)
        return uses

    def _day_on_cluster(self, homes: int, workers: int) -> list[Use]:
        with loopback_cluster(workers) as address:
            uses = self._large_day(homes, f'\n[operations]\ncluster = "{address}"\n')
        for use in uses:
            if "Dask cluster" in use.output:
                sys.exit(f"The day did not run on the cluster alone:\n{use.output}")
        return uses


WORK: dict[str, Callable[[Comparison], None]] = {
    "portfolio": Comparison.portfolio,
    "prefect": Comparison.prefect,
    "home": Comparison.home,
    "demo": Comparison.demo,
    "large": Comparison.large,
    "cluster": Comparison.cluster,
    "client": Comparison.client,
}


def compare(commit: str, work: Sequence[str], folder: Path | None, homes: int = LARGE_HOMES) -> None:
    """Measure the named kinds of work. What is in `folder` is kept, and used again."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = (folder or Path(temporary)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        os.environ["PREFECT_HOME"] = str(Path(temporary, "prefect"))
        comparison = Comparison(export_commit(commit, folder), folder, homes)
        for checkout in (comparison.other, HERE):
            flexbid(checkout, folder, "demo", Path(temporary, f"warm-up-{checkout.name}"))
            measured(checkout, "from optimization.solvers.fast import warm_up; warm_up()")
        print(f"| Work | Baseline ({commit}), s | This code, s | Ratio | Ratio of CPU time | GB |")
        print("|---|--:|--:|--:|--:|--:|")
        for name in work:
            WORK[name](comparison)
