"""A script: backfills one workspace without a break, and another with a SIGKILL at each of 20 seeded moments.

A moment is just before or just after one of the renames by which files enter the lake. Each attempt is a fork of
this process, so that the libraries load only once.
"""

import os
import random
import signal
import sys
from collections import Counter
from pathlib import Path

import pandas as pd

import flows.backtest.backfill  # noqa: F401
from flows.cli import main
from storage.lake.layout import SCRATCH
from tests.flows.commands import RESULTS

KILLS = 20


def attempt(root, arguments, on_rename):
    """Returns the exit status. `on_rename` is called before and after each rename, with the path within the lake."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    replace = os.replace

    def watched(source, target, **options):
        name = os.path.relpath(target, root / "lake")
        on_rename(name, "before")
        replace(source, target, **options)
        on_rename(name, "after")

    os.replace = watched
    os._exit(main(["-w", str(root), *arguments]))


def choose_moments(names):
    """In the order of the run. Each folder of the lake is as likely as any other, however many files it has."""
    names = list(dict.fromkeys(name for name in names if not name.startswith(("..", SCRATCH))))
    files_in = Counter(Path(name).parts[0] for name in names)
    rng = random.Random(9)
    chosen = sorted(names, key=lambda name: rng.expovariate(1 / files_in[Path(name).parts[0]]))[:KILLS]
    return [(name, rng.choice(["before", "after"])) for name in names if name in chosen]


def run(unbroken, broken, arguments):
    log = unbroken / "renames.txt"

    def note(name, _):
        with log.open("a") as file:
            print(name, file=file)

    assert attempt(unbroken, arguments, note) == 0
    for moment in choose_moments(log.read_text().splitlines()):
        status = attempt(broken, arguments, lambda *now, m=moment: now == m and os.kill(os.getpid(), signal.SIGKILL))
        assert status == -signal.SIGKILL, (moment, status)
        assert all_tables_can_be_read(broken), moment
        print("killed", *moment, flush=True)
    assert attempt(broken, arguments, lambda *_: None) == 0


def all_tables_can_be_read(root):
    """In a fork too, since a process that has started Arrow's threads should not fork again."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    for table in RESULTS:
        if (root / "lake" / table).exists():
            pd.read_parquet(root / "lake" / table)
    os._exit(0)


if __name__ == "__main__":
    run(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
