"""The commands that steer devices over MQTT: control and simulate."""

import argparse
import math
from functools import partial
from pathlib import Path

from flows.cli.arguments import Commands, add_now, add_strategy, day, parsed


def register(commands: Commands) -> None:
    parser = commands.add("control", control, "steer the devices over MQTT until stopped, and store what they report")
    add_strategy(parser, default="the one that drives the devices")
    add_now(parser)
    parser.add_argument("--watch", action="store_true", help="listen and record, and send nothing")
    parser.add_argument("--acl", action="store_true", help="only print a Mosquitto access list for the portfolio")

    parser = commands.add(
        "simulate", simulate, "live through a past day with simulated homes, over MQTT, on a fast clock"
    )
    parser.add_argument("day", type=day, metavar="DAY", help="a day whose readings and prices the workspace has")
    parser.add_argument("out", type=Path, metavar="DIR", help="a new folder for the copy that is steered")
    add_strategy(parser)
    positive = parsed(float, lambda number: 0 < number <= math.inf, "a number above zero")
    interval = parsed(int, lambda seconds: 1 <= seconds <= 900, "a number of seconds from 1 to 900")
    parser.add_argument("--speed", type=positive, default=math.inf, metavar="N", help="at most N times the real pace")
    parser.add_argument("--interval", type=interval, default=60, metavar="S", help="between reports (default: 60 s)")
    text = "restart the broker, kill the controller, and silence a fifth of the devices"
    parser.add_argument("--mishaps", action="store_true", help=text)


def control(arguments: argparse.Namespace) -> None:
    from flows.control import service
    from flows.control.gateways.mqtt import access_list
    from flows.day.parameters import clock, driving_name
    from storage.workspace import open_workspace

    site = open_workspace(arguments.workspace)
    settings = service.control_settings(site)
    if arguments.acl:
        return print(access_list(site.portfolio, settings.username or "flexbid"), end="")
    settings = settings.model_copy(update={"watch_only": settings.watch_only or arguments.watch})
    now = arguments.now and clock(site, arguments.now)
    return service.control(site, settings, driving_name(site, arguments.strategy), now)


def simulate(arguments: argparse.Namespace) -> None:
    from flows.control.simulation.rehearsal import rehearse
    from flows.day.parameters import driving_name
    from storage.workspace import open_workspace

    site, day, out = open_workspace(arguments.workspace), arguments.day, arguments.out.expanduser().resolve()
    strategy = driving_name(site, arguments.strategy) or site.settings.planning.strategy
    pace = arguments.interval, arguments.speed, arguments.mishaps
    result = rehearse(site.root, out, day, strategy, *pace, partial(print, flush=True))
    short = ", ".join(f"{name} by {kwh:.2f} kWh" for name, kwh in result.short_kwh.items())
    print(
        f"Settled on what the controller heard: {result.total_eur:z.2f} EUR. The tables are in {out}.",
        f"Beyond connection limits: {result.beyond_limits_kwh:.2f} kWh. Reachable cars left short: {short or 'none'}.",
        f"`flexbid backfill {day} {day}` gives the same day's figure without a controller.",
        sep="\n",
    )
