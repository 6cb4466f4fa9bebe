"""The command that fits the batteries to their records: calibrate."""

import argparse
import sys

from flows.cli.arguments import CommandRegistry, add_range


def register(commands: CommandRegistry) -> None:
    summary = "fit each battery's capacity, efficiencies and running loss to its recorded energy and levels"
    parser = commands.add("calibrate", calibrate, summary)
    add_range(parser, optional=True)
    parser.add_argument("--write", action="store_true", help="put the fitted values into batteries.csv")
    parser.add_argument(
        "--keep-capacity", action="store_true", help="fit only the losses, as for batteries that report kWh and not %%"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def calibrate(arguments: argparse.Namespace) -> None:
    from flows.live.calibrate import describe_fits, fit_batteries, fit_table, write_fits
    from storage.ingest import ingest_inbox
    from storage.text import counted
    from storage.workspace import open_workspace

    workspace = open_workspace(arguments.workspace)
    with workspace.lock("ingest"):
        ingest_inbox(workspace)
    fits = fit_batteries(workspace, arguments.first, arguments.last, keep_capacity=arguments.keep_capacity)
    if arguments.json:
        print(fit_table(fits).to_json(orient="records", indent=2))
    else:
        print(*describe_fits(fits), sep="\n", flush=True)

    messages = sys.stderr if arguments.json else sys.stdout
    if not any(fit.changes() for fit in fits):
        print("There is nothing to change.", file=messages)
    elif arguments.write:
        path, count = write_fits(workspace, fits)
        print(f"Changed {counted(count, 'row')} of {path}. Days that are bid already keep their values.", file=messages)
    else:
        print("Nothing was changed. --write puts the fitted values into batteries.csv.", file=messages)
