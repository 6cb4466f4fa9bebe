"""The commands for chargers that connect over OCPP: ocpp-password and charge."""

import argparse
import getpass
import math
import sys
from datetime import datetime
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from flows.cli.arguments import CommandRegistry, add_now, checked_type

if TYPE_CHECKING:
    from storage.settings.ocpp import OcppSettings
    from storage.workspace import OpenedWorkspace

LONGEST_STAY_DAYS = 14


def register(commands: CommandRegistry) -> None:
    summary = "set chargers' passwords, from a prompt or one per line of standard input"
    parser = commands.add("ocpp-password", ocpp_password, summary)
    parser.add_argument("chargers", nargs="+", metavar="CHARGER", help="a charger_id in chargers.csv")

    parser = commands.add("charge", charge, "say what a car at an OCPP charger wants in its present or next session")
    parser.add_argument("car", metavar="CAR", help="a device_id in chargers.csv")
    energy = checked_type(float, lambda kwh: 0 <= kwh < math.inf, "a number of kWh")
    parser.add_argument("--energy", type=energy, metavar="KWH", help="in the whole session, at the charger's meter")
    parser.add_argument("--ready-by", metavar="TIME", help="07:00, 2026-03-29T07:00, or `now` to charge at once")
    add_now(parser)


def ocpp_password(arguments: argparse.Namespace) -> None:
    from storage.chargers.connectors import load_connectors
    from storage.chargers.credentials import passwords_path, read_passwords, write_passwords
    from storage.errors import InputError
    from storage.text import counted
    from storage.workspace import open_workspace

    workspace = open_workspace(arguments.workspace)
    path = passwords_path(workspace.root, _ocpp_settings(workspace))
    listed = {connector.charger_id for connector in load_connectors(workspace.root, workspace.portfolio)}
    for position, charger_id in enumerate(arguments.chargers, start=1):
        if charger_id not in listed:
            # The argument is not repeated, in case it is a password.
            raise InputError(
                f"portfolio/chargers.csv does not list the charger that is named in place {position}. Add it there, or "
                "correct the id. A password is never an argument: it is asked for."
            )
    passwords = dict(zip(arguments.chargers, _ask_passwords(arguments.chargers), strict=True))
    with workspace.lock("passwords"):
        write_passwords(path, read_passwords(path).with_passwords(passwords))
    print(f"Stored the hash of {counted(len(passwords), 'password')} in {path}.")


def _ask_passwords(charger_ids: list[str]) -> list[str]:
    from storage.errors import InputError

    if sys.stdin.isatty():
        return [getpass.getpass(f"Password of {charger_id}: ") for charger_id in charger_ids]
    try:
        lines = sys.stdin.read().removeprefix("\ufeff").encode().decode().strip("\r\n").splitlines()
    except UnicodeError:
        raise InputError("Standard input is not UTF-8 text. Give the passwords as plain text.") from None
    if len(lines) != len(charger_ids):
        raise InputError(f"Standard input has {len(lines)} lines. Give one password per line for each charger.")
    return lines


def charge(arguments: argparse.Namespace) -> None:
    from flows.day.parameters import clock
    from storage.chargers.connectors import load_connectors
    from storage.chargers.requests import ChargeRequest, write_request
    from storage.errors import InputError, nearest
    from storage.workspace import open_workspace

    workspace = open_workspace(arguments.workspace)
    _ocpp_settings(workspace)
    connectors = {each.device_id: each for each in load_connectors(workspace.root, workspace.portfolio)}
    connector = connectors.get(arguments.car)
    if connector is None:
        meant = nearest(arguments.car, connectors)
        remedy = f'Did you mean "{meant}"?' if meant else "Add it there, or correct the id."
        raise InputError(f'portfolio/chargers.csv does not list the car "{arguments.car}". {remedy}')
    if arguments.energy is None and arguments.ready_by is None:
        raise InputError("Give --energy, --ready-by, or both.")
    most_kwh = connector.capacity_kwh / connector.charge_efficiency
    if (arguments.energy or 0) > most_kwh:
        raise InputError(f'--energy is {arguments.energy:g} kWh, but "{arguments.car}" takes at most {most_kwh:.1f}.')

    timezone = ZoneInfo(workspace.settings.site.timezone)
    now_s = clock(workspace, arguments.now).timestamp()
    ready_by_s = None if arguments.ready_by is None else _deadline_s(arguments.ready_by, now_s, timezone)
    write_request(workspace.lake.root, ChargeRequest(connector.device_id, now_s, arguments.energy, ready_by_s))
    energy = "its usual energy" if arguments.energy is None else f"{arguments.energy:g} kWh"
    deadline = "its usual deadline"
    if ready_by_s is not None:
        deadline = f"{datetime.fromtimestamp(ready_by_s, timezone):%Y-%m-%d %H:%M %Z}"
    print(f"{connector.device_id} wants {energy} by {deadline}, in the session under way or else in the next.")


def _deadline_s(text: str, now_s: float, timezone: ZoneInfo) -> float:
    from storage.chargers.connectors import parse_clock_time
    from storage.chargers.requests import next_time_s
    from storage.errors import InputError

    if text == "now":
        return now_s
    if (time_of_day := parse_clock_time(text)) is not None:
        return next_time_s(time_of_day, now_s, timezone)
    try:
        time = datetime.fromisoformat(text)
        deadline_s = (time if time.tzinfo else time.replace(tzinfo=timezone)).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f'--ready-by is "{text}". Write 07:00, 2026-03-29T07:00 or now.') from None
    if not now_s <= deadline_s <= now_s + 86400 * LONGEST_STAY_DAYS:
        raise InputError(f'--ready-by is "{text}". Give a time within the next {LONGEST_STAY_DAYS} days.')
    return deadline_s


def _ocpp_settings(workspace: "OpenedWorkspace") -> "OcppSettings":
    from storage.errors import InputError

    control = workspace.settings.control
    if control is None or control.ocpp is None:
        raise InputError("flexbid.toml has no [control.ocpp]. Add that table, which may be empty.")
    return control.ocpp
