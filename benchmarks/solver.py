"""Times `flexbid solve` beside its rivals on the same cases, and prints a Markdown table.

    python benchmarks/solver.py [--rows small,fine,large,huge] [--rivals reference,sketch,pypsa] [--cases 3]

The cases, the reference LP, the sketch and the checker come from `tools/` in the folder that FLEXBID_SHARED names.
Every answer is checked there. Each solver runs in a process of its own, and times only building, solving and bounding.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

TOOLS = Path(os.environ.get("FLEXBID_SHARED", Path(__file__).resolve().parents[2] / "shared")) / "tools"
DAYS = ("2026-03-20", "2026-02-10", "2026-04-15", "2026-05-10", "2026-01-25", "2026-06-05", "2025-11-20")
"""Case n has day n and seed n."""
SKETCH_RUNS = ((100, 8), (200, 8), (300, 8), (400, 8), (600, 8), (400, 12), (600, 12), (1000, 12), (1600, 16))
"""Rounds and segments, by rising cost. The sketch has no stopping rule, so these are tried until one proves the gap."""
SKETCH = """
import sys, splitting
for line in sys.stdin:
    splitting.main(*sys.argv[1:], *line.split())
"""
"""One process takes all the tries, since the sketch compiles anew in each."""
SOLVE = "import sys, pathlib, flows.backtest.solve as s; s.solve_case(*map(pathlib.Path, sys.argv[1:]))"


@dataclass(frozen=True)
class Row:
    homes: int
    step_minutes: int
    scenarios: int
    rivals: tuple[str, ...]
    """Those that finish on it."""

    def __str__(self):
        return f"{self.homes:,} × {24 * 60 // self.step_minutes} × {self.scenarios}"


ROWS = {
    "small": Row(25, 60, 9, ("reference", "sketch", "pypsa")),
    "fine": Row(25, 15, 20, ("sketch", "pypsa")),
    "large": Row(1_000, 15, 20, ("sketch", "pypsa")),
    "huge": Row(10_000, 15, 20, ()),
}


def run(*command, timeout=None):
    """The JSON on the last line that a command prints."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=timeout)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1]) if done.stdout else None


def flexbid(case, out):
    child = subprocess.Popen([sys.executable, "-c", SOLVE, case, out])
    _, child.returncode, usage = os.wait4(child.pid, 0)
    if child.returncode:
        sys.exit(f"flexbid could not solve {case}")
    result = json.loads((out / "result.json").read_text())
    peak_gb = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return result | run(sys.executable, TOOLS / "case.py", "check", case, out) | {"peak_gb": peak_gb}


def sketch(case, out, gap):
    """Its cheapest run that proves `gap`. If none does, the run that came nearest."""
    results, command = [], [sys.executable, "-B", "-u", "-c", SKETCH, case, out]
    with subprocess.Popen(command, cwd=TOOLS, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        for rounds, segments in SKETCH_RUNS:
            print(rounds, segments, file=child.stdin, flush=True)
            results.append(json.loads(child.stdout.readline()))
            if results[-1]["gap"] <= gap:
                break
    return min(results, key=lambda result: result["gap"])


def pypsa(case, python, timeout):
    try:
        return f"{run(python, Path(__file__).with_name('solver_pypsa.py'), case, timeout=timeout)['seconds']:.3g}"
    except subprocess.TimeoutExpired:
        return f"over {timeout:g}"


def measure(row, number, folder, options):
    """The cells of one line of the table, and how many times faster flexbid was than each rival."""
    case, out, rivals = folder / "case.json", folder / "out", set(row.rivals) & set(options.rivals)
    size = "--homes", row.homes, "--step", row.step_minutes, "--scenarios", row.scenarios
    run(sys.executable, TOOLS / "case.py", "make", case, *size, "--day", DAYS[number], "--seed", number)
    own, ratios = flexbid(case, out), {}
    cells = dict.fromkeys(("reference", "above", "sketch", "pypsa"), "")
    if "reference" in rivals:
        other = run(sys.executable, TOOLS / "case.py", "reference", case, out)
        ratios["reference"] = other["seconds"] / own["seconds"]
        cells["reference"] = f"{other['seconds']:.3g} ({ratios['reference']:.0f}×)"
        cells["above"] = f"{(own['cost_eur'] - other['cost_eur']) / (other['idle_eur'] - other['cost_eur']):+.2%}"
    if "sketch" in rivals:
        other = sketch(case, out, options.sketch_gap)
        ratios["sketch"] = other["seconds"] / own["seconds"]
        cells["sketch"] = f"{other['seconds']:.3g} ({ratios['sketch']:.1f}×) at {other['gap']:.2%}"
    if "pypsa" in rivals:
        cells["pypsa"] = pypsa(case, options.pypsa_python, options.pypsa_seconds)
    mine = f"{own['seconds']:.3g}", str(own["rounds"]), f"{own['gap']:.2%}", f"{own['peak_gb']:.2f}"
    return [str(row), DAYS[number], *mine, *cells.values()], ratios


def parse_options():
    def names(allowed):
        def split(text):
            chosen = [name for name in text.split(",") if name]
            if set(chosen) - set(allowed):
                raise argparse.ArgumentTypeError(f"choose from {', '.join(allowed)}")
            return chosen

        return split

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=names(ROWS), default=list(ROWS))
    parser.add_argument("--rivals", type=names(ROWS["small"].rivals), default=list(ROWS["small"].rivals))
    parser.add_argument("--cases", type=int, choices=range(1, len(DAYS) + 1), default=3, help="days and seeds in a row")
    parser.add_argument("--sketch-gap", type=float, default=0.01, help="the gap that the sketch must prove")
    parser.add_argument("--pypsa-python", default=sys.executable, help="the Python of an environment that has PyPSA")
    parser.add_argument("--pypsa-seconds", type=float, default=200, help="how long to wait for PyPSA")
    options = parser.parse_args()
    if not (TOOLS / "case.py").is_file():
        parser.error(f"{TOOLS / 'case.py'} is absent. Set FLEXBID_SHARED to the folder of reference tools and data.")
    probe = [options.pypsa_python, "-c", "import pypsa"]
    if "pypsa" in options.rivals and subprocess.run(probe, capture_output=True).returncode:
        print("PyPSA is left out, since it cannot be imported. See --pypsa-python.", file=sys.stderr)
        options.rivals.remove("pypsa")
    return options


def main():
    options, medians = parse_options(), []
    own = "Homes × steps × scenarios", "Day", "flexbid, s", "Rounds", "Proven gap", "Peak GB"
    header = (*own, "Reference LP, s", "Cost above it", "Sketch, s", "PyPSA on one scenario, s")
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in (ROWS[name] for name in options.rows):
        found = []
        for number in range(options.cases):
            with tempfile.TemporaryDirectory() as folder:
                cells, ratios = measure(row, number, Path(folder), options)
            print("| " + " | ".join(cells) + " |", flush=True)
            found.append(ratios)
        for rival in found[0]:
            median = statistics.median(ratios[rival] for ratios in found)
            medians.append(f"- {row}: {median:.1f} times as fast as the {rival}, in the median.")
    print("", *medians, sep="\n")


if __name__ == "__main__":
    main()
