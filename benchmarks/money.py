"""What each strategy saves over the homes' own rules. The homes, their charges and the prices are synthetic.

    python benchmarks/money.py [--homes 12] [--days 28]

It shows whether a change gains or loses money, and says nothing about real savings. It fails unless `stochastic` lies
between the cheaper rule and `hindsight`.
"""

import argparse
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import flexbid
from flows.synthetic import write_workspace

FIRST, HISTORY_DAYS = date(2025, 4, 7), 63
STRATEGIES = ["idle", "self-consumption", "deterministic", "stochastic", "hindsight"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--homes", type=int, default=12)
    parser.add_argument("--days", type=int, default=28)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        days = {"first_day": FIRST - timedelta(HISTORY_DAYS), "days": HISTORY_DAYS + args.days + 2}
        root = write_workspace(Path(folder), homes=args.homes, charges=True, heat_pump_share=1 / 3, **days)
        site = flexbid.Workspace(root)
        site.backfill(FIRST, FIRST + timedelta(args.days - 1), STRATEGIES)
        rows = site.compare()
    print(f"| Strategy | Cost, EUR | Saved a home over `{rows.rule.iloc[0]}`, EUR | Capture, % |\n|---|--:|--:|--:|")
    for name, row in rows.iterrows():
        print(f"| `{name}` | {row.total_eur:.2f} | {row.saving_per_home_eur:z.2f} | {100 * row.capture:z.0f} |")
    if not 0 < rows.saving_eur["stochastic"] < rows.saving_eur["hindsight"]:
        sys.exit("stochastic does not lie between the cheaper rule and hindsight.")


if __name__ == "__main__":
    main()
