"""The commands that control devices: control, simulate and home-assistant."""

import argparse
import math
from datetime import datetime
from functools import partial
from pathlib import Path

from flows.cli.arguments import CommandRegistry, add_now, add_strategy, checked_type, parse_day


def register(commands: CommandRegistry) -> None:
    parser = commands.add("control", control, "control the devices until stopped, and store what they report")
    add_strategy(parser, default="the one that drives the devices")
    add_now(parser)
    parser.add_argument("--watch", action="store_true", help="listen and record, and send nothing")
    parser.add_argument("--acl", action="store_true", help="only print a Mosquitto access list for the portfolio")

    summary = "replay a past day with simulated homes, over MQTT, on a fast clock"
    parser = commands.add("simulate", simulate, summary)
    parser.add_argument("day", type=parse_day, metavar="DAY", help="a day whose readings and prices the workspace has")
    parser.add_argument("out", type=Path, metavar="DIR", help="a new folder for the copy that is controlled")
    add_strategy(parser)
    positive = checked_type(float, lambda number: number > 0, "a number above zero")
    parser.add_argument("--speed", type=positive, default=math.inf, metavar="N", help="at most N times the real pace")
    interval = checked_type(int, lambda seconds: 1 <= seconds <= 900, "a number of seconds from 1 to 900")
    parser.add_argument("--interval", type=interval, default=60, metavar="S", help="between reports (default: 60 s)")
    parser.add_argument(
        "--mishaps",
        action="store_true",
        help="restart the broker, kill the controller, and silence a fifth of the devices",
    )
    share = checked_type(float, lambda number: 0 <= number <= 1, "a share from 0 to 1")
    summary = "the share of the devices that fall silent around noon, such as 0.1"
    parser.add_argument("--dropout", type=share, default=0.0, metavar="SHARE", help=summary)

    parser = commands.add("home-assistant", home_assistant, "write the blueprints that connect Home Assistant")
    parser.add_argument("out", type=Path, metavar="DIR", help="Home Assistant's configuration folder, or one to copy")
    parser.add_argument("--bridge", metavar="HOME", help="also write a Mosquitto bridge for this home's own broker")


def home_assistant(arguments: argparse.Namespace) -> None:
    from flows.control.home_assistant.files import bridge_configuration, write_files
    from storage.workspace import open_workspace

    bridge = None
    if arguments.bridge is not None:
        bridge = bridge_configuration(open_workspace(arguments.workspace), arguments.bridge)
    for path in write_files(arguments.out.expanduser(), bridge):
        print(f"Wrote {path}.")
    if bridge:
        print("Put the home's password into the last file.")


def control(arguments: argparse.Namespace) -> None:
    if arguments.acl:
        _print_access_list(arguments.workspace)
    else:
        run_controller(arguments.workspace, arguments.strategy, arguments.now, watch_only=arguments.watch)


def run_controller(
    root: Path, strategy: str | None = None, now: datetime | None = None, *, watch_only: bool = False
) -> None:
    """Run the controller until it is stopped. `flexbid serve` calls this too, in a process of its own."""
    from flows.control import service
    from flows.day.parameters import clock, driving_name
    from storage.workspace import open_workspace

    workspace = open_workspace(root)
    settings = service.control_settings(workspace)
    if watch_only:
        settings = settings.model_copy(update={"watch_only": True})
    start = None if now is None else clock(workspace, now)
    service.control(workspace, settings, driving_name(workspace, strategy), start)


def _print_access_list(root: Path) -> None:
    from flows.control import service
    from flows.control.gateways.mqtt import access_list
    from storage.workspace import open_workspace

    workspace = open_workspace(root)
    username = service.control_settings(workspace).username or "flexbid"
    print(access_list(workspace.portfolio, username), end="")


def simulate(arguments: argparse.Namespace) -> None:
    from flows.control.simulation.rehearsal import rehearse
    from flows.day.parameters import driving_name
    from storage.workspace import open_workspace

    workspace = open_workspace(arguments.workspace)
    day = arguments.day
    out = arguments.out.expanduser().resolve()
    strategy = driving_name(workspace, arguments.strategy) or workspace.settings.planning.strategy
    result = rehearse(
        workspace.root,
        out,
        day,
        strategy,
        tick_s=arguments.interval,
        speed=arguments.speed,
        mishaps=arguments.mishaps,
        info=partial(print, flush=True),
        dropout_share=arguments.dropout,
    )
    short = ", ".join(f"{name} by {kwh:.2f} kWh" for name, kwh in result.short_kwh.items()) or "none"
    print(f"Settled on the controller's telemetry: {result.total_eur:z.2f} EUR. The tables are in {out}.")
    print(f"Beyond connection limits: {result.beyond_limits_kwh:.2f} kWh. Reachable cars left short: {short}.")
    if result.fcr_held_share is not None:
        print(f"The batteries could have delivered {100 * result.fcr_held_share:.2f} % of the awarded FCR.")
    print(f"`flexbid backfill {day} {day}` gives the same day's figure without a controller.")
