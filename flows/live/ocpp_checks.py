"""What `flexbid doctor` checks of the OCPP server: its chargers, passwords, certificate and port."""

import errno
import socket
import sys
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from math import inf
from pathlib import Path
from typing import Literal

from flows.live.controller_health import list_ids
from storage.chargers.connectors import ROUNDING_KW, Connector, load_connectors
from storage.chargers.credentials import certificate_paths, passwords_path, read_passwords, tls_context
from storage.errors import InputError, WorkspaceBusyError
from storage.settings.ocpp import OcppSettings
from storage.text import counted
from storage.workspace import OpenedWorkspace

Verdict = tuple[Literal["ok", "warning", "problem"], str]

RENEWAL_DAYS = 14


def check_ocpp(workspace: OpenedWorkspace) -> Iterator[Verdict]:
    """Yield the level and the text of each finding. There are none without `[control.ocpp]`."""
    control = workspace.settings.control
    if control is None or control.ocpp is None:
        return
    for check in (_check_chargers, _check_encryption, _check_port):
        try:
            yield from check(workspace, control.ocpp)
        except InputError as error:
            yield "problem", str(error)
    if control.ocpp.meter_seconds > control.stale_after_seconds / 2:
        yield "warning", "Meter values come too rarely to steer by. Lower control.ocpp.meter_seconds."


def _check_chargers(workspace: OpenedWorkspace, settings: OcppSettings) -> Iterator[Verdict]:
    connectors = load_connectors(workspace.root, workspace.portfolio)
    charger_ids = list(dict.fromkeys(connector.charger_id for connector in connectors))
    path = passwords_path(workspace.root, settings)
    hashes = read_passwords(path).hashes
    if not connectors:
        yield "warning", "chargers.csv lists no charger. Add a row for each connector."
    elif lacking := [charger_id for charger_id in charger_ids if charger_id not in hashes]:
        yield "problem", f"No password is set for {list_ids(lacking)}. Run `flexbid ocpp-password CHARGER`."
    else:
        yield "ok", f"{counted(len(charger_ids), 'charger')}, each with a password."
    if sys.platform != "win32" and path.exists() and path.stat().st_mode & 0o077:
        yield "warning", f"Other users of this machine have access to {path}. Run `chmod 600` on it."
    if at_once := [connector.device_id for connector in connectors if connector.ready_by is None]:
        yield "warning", f"With no deadline, {list_ids(at_once)} will charge at once. Give ready_by in chargers.csv."
    if unsized := [each.device_id for each in connectors if each.ready_by is not None and each.energy_kwh == inf]:
        yield "warning", f"Plans assume a whole battery for {list_ids(unsized)}. Give energy_kwh in chargers.csv."
    if overloaded := _overloaded_without_control(workspace, connectors):
        text = f"Once their setpoints expire, the chargers of {list_ids(overloaded)} can exceed the connection"
        yield "warning", f"{text}. Give them a lower fallback_kw in chargers.csv."


def _overloaded_without_control(workspace: OpenedWorkspace, connectors: list[Connector]) -> list[str]:
    total_kw: dict[str, float] = defaultdict(float)
    for connector in connectors:
        total_kw[connector.home_id] += connector.uncontrolled_kw
    limit_kw = workspace.portfolio.homes.set_index("home_id").import_limit_kw
    return [home_id for home_id, kw in total_kw.items() if kw > limit_kw[home_id] + ROUNDING_KW]


def _check_encryption(workspace: OpenedWorkspace, settings: OcppSettings) -> Iterator[Verdict]:
    if tls_context(workspace.root, settings):
        yield _check_validity(certificate_paths(workspace.root, settings)[0])
    elif not settings.is_loopback:
        yield "warning", "Passwords cross the network unencrypted. Set control.ocpp.certificate_file and key_file."


def _check_validity(path: Path) -> Verdict:
    from cryptography import x509

    certificate = x509.load_pem_x509_certificates(path.read_bytes())[0]
    first = certificate.not_valid_before_utc
    last = certificate.not_valid_after_utc
    now = datetime.now(UTC)
    if not first <= now <= last:
        return "problem", f"{path} is valid only from {first:%Y-%m-%d} to {last:%Y-%m-%d}. Renew it."
    if (last - now).days < RENEWAL_DAYS:
        return "warning", f"{path} expires on {last:%Y-%m-%d}. Renew it."
    return "ok", f"The certificate is valid until {last:%Y-%m-%d}."


def _check_port(workspace: OpenedWorkspace, settings: OcppSettings) -> Iterator[Verdict]:
    """Check that the address is free to listen on, unless the workspace's own controller has it."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    reach = " Only this machine can reach it." if settings.is_loopback else ""
    try:
        socket.create_server((settings.host, settings.port), family=family).close()
    except OSError as error:
        if error.errno != errno.EADDRINUSE or not _is_controlled(workspace):
            cause = (error.strerror or "").partition(" (")[0]
            yield "problem", f"It cannot listen on {settings.url} ({cause}). Change control.ocpp.host or port."
            return
    yield "ok", f"Chargers connect to {settings.url}/CHARGER.{reach}"


def _is_controlled(workspace: OpenedWorkspace) -> bool:
    try:
        with workspace.lock("control", 0):
            return False
    except WorkspaceBusyError:
        return True
