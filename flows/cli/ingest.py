"""The command that takes in files: ingest."""

import argparse
from pathlib import Path
from typing import Any

from flows.cli.arguments import Commands

KINDS = (
    *("meters", "weather", "prices", "imbalance", "sessions", "regressors", "forecasts", "levels", "device_energy"),
    *("intraday", "trades", "limits", "outages", "absences"),
)
READ_OPTIONS = {
    "home": ("ID", "the home of a meter file that names none"),
    "device": ("ID", "the device of a file that names none"),
    "timezone": ("ZONE", "the zone of times that state none (default: the site's)"),
    "zone": ("ZONE", "the bidding zone to take from a price file (default: the market's)"),
    "unit": ("U", "the unit of the values: kWh, Wh, kW, W; EUR/MWh, ct/kWh; for weather such as J/cm2,0.1C"),
    "label": ("start|end", "which end of its interval a time stands for"),
    "values": ("interval|counter", "energy for each interval, or counter readings"),
    "step_minutes": ("N", "the length of an interval"),
    "date_order": ("dmy|mdy|ymd", "the order of day, month and year"),
    "decimal": ("point|comma", "the decimal mark"),
    "encoding": ("E", "the text encoding, such as cp1250"),
    "sheet": ("NAME", "the sheet of a workbook, or the files in a zip archive, such as *.csv"),
    "unknown_points": ("refuse|skip", "what to do with metering points that lead to no home (default: refuse)"),
}
# The setting, and its flag, which may be given again and again.
REPEATED_OPTIONS = {
    "columns": ("column", "NAME=HEADING", "the heading, register or position (#3) of a column; several add up"),
    "where": ("where", "HEADING=VALUE", "read only the rows with this value"),
    "ignore": ("ignore", "NAME", 'leave out a column, a register, a metering point, or "line 12"'),
}


def register(commands: Commands) -> None:
    parser = commands.add("ingest", ingest, "take in files, or else what is new in inbox/ and at the services")
    parser.add_argument("kind", nargs="?", choices=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help="CSV, Excel, Parquet, JSON, MSCONS, NEM12")
    parser.add_argument("--dry-run", action="store_true", help="show how the files would be read, and store nothing")
    text = "keep the options in flexbid.toml, for files that match (default: named like these, with any date)"
    parser.add_argument("--save", nargs="?", const="", metavar="PATTERN", help=text)
    options = parser.add_argument_group("how to read the files, where they leave it open")
    for name, (metavar, text) in READ_OPTIONS.items():
        options.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=text)
    for name, (flag, metavar, text) in REPEATED_OPTIONS.items():
        options.add_argument(f"--{flag}", dest=name, action="append", metavar=metavar, help=text)


def ingest(arguments: argparse.Namespace) -> int:
    from flows.inputs.ingest import catch_up
    from flows.runtime.context import RunContext
    from flows.runtime.runner import Runner
    from storage.errors import InputError
    from storage.ingest.intake import ingest_files, ingest_inbox, read_options
    from storage.workspace import open_workspace

    given = _given(arguments)
    if arguments.files:
        call = (arguments.kind, arguments.files, read_options(given), arguments.dry_run, arguments.save)
        print(*ingest_files(open_workspace(arguments.workspace), *call).lines, sep="\n")
        return 0
    if arguments.kind or given or arguments.save is not None:
        raise InputError(
            "Name the kind and the files: flexbid ingest KIND FILE... "
            "Options for the files in inbox/ go in flexbid.toml, under [[files.KIND]]; --save puts them there."
        )
    if not arguments.dry_run:
        return int(bool(catch_up(Runner(), RunContext(arguments.workspace, "live"))))
    report = ingest_inbox(open_workspace(arguments.workspace), set_aside=True, dry_run=True)
    print(*report.lines, sep="\n")
    return 2 if report.set_aside else 0


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    from storage.errors import InputError

    names = (*READ_OPTIONS, *REPEATED_OPTIONS)
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    for name in given.keys() & {"columns", "where"}:
        pairs: dict[str, list[str]] = {}
        for key, equals, value in (text.partition("=") for text in given[name]):
            if not equals:
                flag, metavar, _ = REPEATED_OPTIONS[name]
                raise InputError(f'--{flag} takes {metavar}, and "{key}" has no "=".')
            pairs.setdefault(key, []).append(value)
        given[name] = {key: values if values[1:] else values[0] for key, values in pairs.items()}
    return given
