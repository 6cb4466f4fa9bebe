"""The commands that make a workspace: demo and init."""

import argparse
from contextlib import AbstractContextManager
from pathlib import Path

from flows.cli.arguments import CommandRegistry, add_no_prefect
from flows.examples.catalog import EXAMPLES


def register(commands: CommandRegistry) -> None:
    parser = commands.add("demo", demo, "backfill a few days of synthetic data, and compare the strategies")
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="where (default: flexbid-demo)")
    add_no_prefect(parser)

    parser = commands.add("init", init, "write a commented workspace to fill in")
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="the folder to make")
    parser.add_argument("--zone", help="the bidding zone, such as NL or DE-LU; sets up the fetching of prices")
    parser.add_argument("--latitude", type=float, help="with --longitude, sets up the fetching of weather")
    parser.add_argument("--longitude", type=float, help="in degrees east")
    parser.add_argument("--timezone", metavar="ZONE", help="such as Europe/Amsterdam (default: from --zone)")
    parser.add_argument("--example", choices=sorted(EXAMPLES), help="write an example with synthetic data instead")


def demo(arguments: argparse.Namespace) -> None:
    from flows.backtest.warm_up import preparing_demo

    default_folder = "flexbid-demo" if arguments.workspace == Path.cwd() else arguments.workspace
    root = Path(arguments.folder or default_folder).resolve()

    def prepare() -> AbstractContextManager[None]:
        from flows.backtest.demo import prepared_workers

        return prepared_workers(root)

    with preparing_demo(root):
        from flows.cli.launch import launch

        launch("flows.backtest.demo:demo", {"workspace": root}, use_prefect=not arguments.no_prefect, prepare=prepare)


def init(arguments: argparse.Namespace) -> None:
    from flows.examples.blank import require_no_workspace, write_blank
    from flows.examples.catalog import write_example
    from storage.errors import InputError

    root = arguments.folder or arguments.workspace
    require_no_workspace(root)
    location = {name: getattr(arguments, name) for name in ("zone", "latitude", "longitude", "timezone")}
    if not arguments.example:
        print(write_blank(root, **location))
    elif any(value is not None for value in location.values()):
        raise InputError("An example has a place of its own. Give --example, or the zone and the coordinates.")
    else:
        print(write_example(arguments.example, root))
