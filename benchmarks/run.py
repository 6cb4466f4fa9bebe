"""Runs the benchmarks one after another, and exits with 1 if any fails. docs/benchmarks.md describes them.

    python benchmarks/run.py [--quick | --all | --beside COMMIT [--only WORK ...] [--folder FOLDER] [--homes HOMES]]

By default those of money and of speed, which need no outside data. `--all` takes hours. `--beside` instead compares the
speed of whole commands with that of another commit.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import beside

QUICK = ("money.py --homes 4 --days 3", "speed.py --homes 3")
USUAL = ("money.py", "speed.py")
SYNTHETIC = ("ingest.py", "lake.py", "statements.py", "pool.py", "microgrid.py study settled", "robust.py building")
ON_REFERENCE_DATA = ("forecasts.py", "prices.py", "robust.py", "swarm.py", "microgrid.py november week")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="small sizes, to see that they run")
    size.add_argument("--all", action="store_true", help="also the others; with FLEXBID_SHARED set, on measured data")
    size.add_argument("--beside", metavar="COMMIT", help="time backfills, the demo and a large day beside a commit")
    parser.add_argument("--only", nargs="+", choices=beside.WORK, default=list(beside.WORK), help="with --beside")
    parser.add_argument("--folder", type=Path, help="with --beside: keep the data and the other commit there")
    parser.add_argument("--homes", type=int, default=beside.LARGE_HOMES, help="with --beside: the size of a large day")
    args = parser.parse_args()
    if args.beside:
        beside.compare(args.beside, args.only, args.folder, args.homes)
        return 0
    others = SYNTHETIC + ON_REFERENCE_DATA * ("FLEXBID_SHARED" in os.environ)
    failed = []
    for call in QUICK if args.quick else USUAL + others * args.all:
        print(f"\npython benchmarks/{call}\n", flush=True)
        script, *arguments = call.split()
        if subprocess.run([sys.executable, Path(__file__).with_name(script), *arguments]).returncode:
            failed.append(script)
    print(f"\nFailed: {', '.join(failed)}." if failed else "\nAll passed.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
