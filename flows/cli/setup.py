"""The commands that make and fill a workspace: demo, init and ingest."""

import argparse
from pathlib import Path

from flows.cli.arguments import Commands, add_no_prefect
from flows.examples.catalog import EXAMPLES

KINDS: tuple[str, ...] = (
    "meters",
    "weather",
    "prices",
    "imbalance",
    "sessions",
    "regressors",
    "forecasts",
    "levels",
    "device_energy",
)
KINDS += ("intraday", "trades", "limits", "outages", "absences")
READ_OPTIONS = {
    "home": ("ID", "the home of a meter file that has no home_id column"),
    "device": ("ID", "the device of a file that has no device_id column"),
    "timezone": ("ZONE", "the zone of times that state none (default: the site's)"),
    "zone": ("ZONE", "the bidding zone to take from a price file (default: the market's)"),
    "unit": ("U", "the unit of values that state none: kWh, Wh, kW, W, EUR/MWh, ct/kWh"),
    "label": ("start|end", "which end of its interval a time stands for"),
    "values": ("interval|counter", "energy for each interval, or counter readings"),
    "step_minutes": ("N", "the length of an interval"),
    "date_order": ("dmy|mdy|ymd", "the order of day, month and year"),
    "decimal": ("point|comma", "the decimal mark"),
    "encoding": ("E", "the text encoding, such as cp1250"),
    "sheet": ("NAME", "the sheet of a workbook, or the file in a zip archive"),
}


def register(commands: Commands) -> None:
    parser = commands.add("demo", demo, "backfill a few days of synthetic data, and compare the strategies")
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="where (default: flexbid-demo)")
    add_no_prefect(parser)

    parser = commands.add("init", init, "write a commented workspace to fill in")
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="the folder to make")
    parser.add_argument("--zone", help="the bidding zone, such as NL or DE-LU; sets up the fetching of prices")
    parser.add_argument("--latitude", type=float, help="with --longitude, sets up the fetching of weather")
    parser.add_argument("--longitude", type=float)
    parser.add_argument("--timezone", metavar="ZONE", help="such as Europe/Amsterdam (default: from --zone)")
    parser.add_argument("--example", choices=sorted(EXAMPLES), help="write an example with synthetic data instead")

    parser = commands.add("ingest", ingest, "take in files, or else what is new in inbox/ and at the services")
    parser.add_argument("kind", nargs="?", choices=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help="CSV, Excel or Parquet")
    options = parser.add_argument_group("how to read the files, where they leave it open")
    for name, (metavar, text) in READ_OPTIONS.items():
        options.add_argument(_flag(name), metavar=metavar, help=text)
    options.add_argument(
        "--column", action="append", default=[], metavar="NAME=HEADING", help="the file's heading for a column"
    )


def demo(arguments: argparse.Namespace) -> None:
    from flows.backtest.warm_up import preparing_demo

    folder = arguments.folder or ("flexbid-demo" if arguments.workspace == Path.cwd() else arguments.workspace)
    workspace = Path(folder).resolve()
    with preparing_demo(workspace):
        from flows.backtest.demo import demo
        from flows.cli.launch import launch

        launch(demo, arguments.no_prefect, workspace=workspace)


def init(arguments: argparse.Namespace) -> None:
    from flows.examples.blank import require_no_workspace, write_blank
    from flows.examples.catalog import write_example
    from storage.errors import InputError

    folder = arguments.folder or arguments.workspace
    place = {name: getattr(arguments, name) for name in ("zone", "latitude", "longitude", "timezone")}
    require_no_workspace(folder)
    if arguments.example and any(value is not None for value in place.values()):
        raise InputError("An example has a place of its own. Give --example, or the zone and the coordinates.")
    print(write_example(arguments.example, folder) if arguments.example else write_blank(folder, **place))


def ingest(arguments: argparse.Namespace) -> int:
    from pydantic import ValidationError

    from flows.books.ingest import catch_up
    from flows.runtime.runner import Runner
    from storage.errors import InputError
    from storage.ingest import ingest_files
    from storage.readers import ReadOptions
    from storage.workspace import open_workspace

    given = {name: value for name in READ_OPTIONS if (value := getattr(arguments, name)) is not None}
    if not arguments.files:
        if arguments.kind or given or arguments.column:
            raise InputError(
                "Name the kind and the files: flexbid ingest KIND FILE... "
                "Options for the files in inbox/ go in flexbid.toml, under [[files.KIND]]."
            )
        return int(bool(catch_up(Runner(), arguments.workspace)))
    if any("=" not in column for column in arguments.column):
        raise InputError('--column takes NAME=HEADING, such as --column load_kwh="Verbrauch".')
    try:
        options = ReadOptions(**given, columns=dict(column.split("=", 1) for column in arguments.column))
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{_flag(str(fault['loc'][0]))}: {fault['msg'].removeprefix('Value error, ')}.") from None
    print(*ingest_files(open_workspace(arguments.workspace), arguments.kind, arguments.files, options).lines, sep="\n")
    return 0


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
