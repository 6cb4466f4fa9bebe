"""`flexbid ingest`: read input files, or fetch from the configured services."""

import argparse
from pathlib import Path
from typing import Any

from flows.cli.arguments import EXIT_FAILURE, EXIT_INPUT_ERROR, EXIT_OK, CommandRegistry

# The kinds and the options repeat those of `storage`, which is too slow to import for help. A test keeps them equal.
KINDS = (
    "meters", "weather", "prices", "imbalance", "sessions", "regressors", "forecasts", "levels", "device_energy",
    "intraday", "trades", "limits", "outages", "absences", "invoices", "allocations",
    "reserve_prices", "reserve_awards", "reserve_calls", "frequency", "device_reserves",
)  # fmt: skip

# Each option's metavar and help.
READ_OPTIONS = {
    "home": ("ID", "the home of a meter file that names none"),
    "device": ("ID", "the device of a file that names none"),
    "timezone": ("ZONE", "the zone of times that state none (default: the site's)"),
    "zone": ("ZONE", "the bidding zone to take from a price file (default: the market's)"),
    "unit": ("U", "the unit of the values: kWh, Wh, kW, W; EUR/MWh, EUR/kWh, ct/kWh; for weather such as J/cm2,0.1C"),
    "label": ("start|end", "which end of its interval a time stands for"),
    "values": ("interval|counter", "energy for each interval, or counter readings"),
    "step_minutes": ("N", "the length of an interval"),
    "date_order": ("dmy|mdy|ymd", "the order of day, month and year"),
    "day": ("D", "the day of a file whose rows have only times of day, as 2026-03-29"),
    "decimal": ("point|comma", "the decimal mark"),
    "encoding": ("E", "the text encoding, such as cp1250"),
    "sheet": ("NAME", "the sheet of a workbook, or the files in a zip archive, such as *.csv"),
    "unknown_points": ("refuse|skip", "what to do with metering points that lead to no home (default: refuse)"),
}
# Options that may be given more than once: each one's flag, metavar and help.
REPEATED_OPTIONS = {
    "columns": ("column", "NAME=HEADING", "the heading, register or position (#3) of a column; several add up"),
    "where": ("where", "HEADING=VALUE", "read only the rows with this value"),
    "ignore": ("ignore", "NAME", 'leave out a column, a register, a metering point, or "line 12"'),
}


def register(commands: CommandRegistry) -> None:
    parser = commands.add(
        "ingest", ingest, "import the given files, or else whatever is new in inbox/ and at the services"
    )
    parser.add_argument("kind", nargs="?", choices=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help="CSV, Excel, Parquet, JSON, MSCONS, NEM12")
    parser.add_argument("--dry-run", action="store_true", help="show how the files would be read, and store nothing")
    parser.add_argument(
        "--save",
        nargs="?",
        const="",
        metavar="PATTERN",
        help="keep the options in flexbid.toml, for files that match (default: named like these, with any date)",
    )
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

    options = _given_options(arguments)
    if arguments.files:
        checked_options = read_options(options)
        workspace = open_workspace(arguments.workspace)
        report = ingest_files(
            workspace, arguments.kind, arguments.files, checked_options, arguments.dry_run, arguments.save
        )
        print(*report.lines, sep="\n")
        return EXIT_OK
    if arguments.kind or options or arguments.save is not None:
        raise InputError(
            "Name the kind and the files: flexbid ingest KIND FILE... "
            "Options for the files in inbox/ go in flexbid.toml, under [[files.KIND]]; --save puts them there."
        )
    if arguments.dry_run:
        report = ingest_inbox(open_workspace(arguments.workspace), set_aside=True, dry_run=True)
        print(*report.lines, sep="\n")
        return EXIT_INPUT_ERROR if report.set_aside else EXIT_OK
    failures = catch_up(Runner(), RunContext(arguments.workspace, "live"))
    return EXIT_FAILURE if failures else EXIT_OK


def _given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the read options that the command line gives, as `[[files.KIND]]` would hold them."""
    options = {}
    for name in (*READ_OPTIONS, *REPEATED_OPTIONS):
        value = getattr(arguments, name)
        if value is not None:
            options[name] = _parse_pairs(name, value) if name in ("columns", "where") else value
    return options


def _parse_pairs(option: str, pairs: list[str]) -> dict[str, str | list[str]]:
    """Parse KEY=VALUE pairs. A key that is repeated gets a list of values."""
    from storage.errors import InputError

    values_by_key: dict[str, list[str]] = {}
    for pair in pairs:
        if "=" not in pair:
            flag, metavar, _ = REPEATED_OPTIONS[option]
            raise InputError(f'--{flag} takes {metavar}, and "{pair}" has no "=".')
        key, value = pair.split("=", 1)
        values_by_key.setdefault(key, []).append(value)
    return {key: values[0] if len(values) == 1 else values for key, values in values_by_key.items()}
