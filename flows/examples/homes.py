"""The example `homes`: the demo's kind of portfolio, with four weeks to backfill."""

import shlex
from datetime import date
from pathlib import Path

from flows.examples.synthetic import write_workspace


def write_homes(root: Path) -> str:
    write_workspace(root, homes=25, first_day=date(2025, 2, 1), days=122)
    return (
        f"Wrote 25 synthetic homes to {root}. Try:\n"
        f"  flexbid -w {shlex.quote(str(root))} backfill 2025-05-04 2025-05-31"
        " --strategy idle,self-consumption,stochastic,hindsight"
    )
