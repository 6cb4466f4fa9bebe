"""Writes the Home Assistant blueprints, and the configuration of a Mosquitto bridge. See docs/home-assistant.md."""

from importlib.resources import files
from pathlib import Path

from flows.control.gateways.mqtt import STATUS_TOPIC, home_endpoints, home_user, reading_topic, setpoint_topic
from storage.errors import InputError
from storage.settings.operations import BROKER
from storage.workspace import OpenedWorkspace

BLUEPRINT_FOLDER = "blueprints/automation/flexbid"
"""Where Home Assistant looks for them, within its configuration folder."""
BRIDGE_FILE = "flexbid-bridge.conf"
PASSWORD_PLACEHOLDER = "PUT-THE-PASSWORD-HERE"


def write_files(folder: Path, bridge: str | None = None) -> list[Path]:
    """Write the blueprints, in place of any earlier ones, and the bridge's configuration if given. Return the paths."""
    blueprints = sorted((files(__package__) / "blueprints").iterdir(), key=lambda source: source.name)
    texts = {folder / BLUEPRINT_FOLDER / source.name: source.read_text("utf-8") for source in blueprints}
    if bridge:
        if (folder / BRIDGE_FILE).exists():
            raise InputError(f"{folder / BRIDGE_FILE} exists, and may hold a password. Move it away first.")
        texts[folder / BRIDGE_FILE] = bridge
    try:
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"{error.filename} cannot be written ({error.strerror}). Name another folder.") from None
    return list(texts)


def bridge_configuration(workspace: OpenedWorkspace, home_id: str) -> str:
    """Return the lines with which a home's own Mosquitto passes its topics to and from flexbid's broker."""
    control = workspace.settings.control
    match = BROKER.fullmatch(control.broker) if control and control.broker else None
    if match is None:
        raise InputError('flexbid.toml names no broker. Add [control] with broker = "mqtts://HOST:PORT".')
    endpoints = home_endpoints(workspace.portfolio).get(home_id)
    if endpoints is None:
        raise InputError(f'portfolio/homes.csv has no home "{home_id}". Name one of its column home_id.')
    scheme, ipv6_host, host, port = match.groups()
    uses_tls = scheme == "mqtts"
    lines = [
        "connection flexbid",
        f"address {ipv6_host or host}:{port or (8883 if uses_tls else 1883)}",
        f"remote_clientid {home_user(home_id)}",
        f"remote_username {home_user(home_id)}",
        f"remote_password {PASSWORD_PLACEHOLDER}",
        "# Nothing is kept for later: a setpoint or a reading that comes late does harm.",
        "cleansession true",
        "notifications false",
        "restart_timeout 5",
    ]
    if uses_tls:
        lines += ["# For a private certificate authority, use bridge_cafile.", "bridge_capath /etc/ssl/certs"]
    lines.append(f"topic {STATUS_TOPIC} in 0")
    for endpoint in endpoints:
        lines.append(f"topic {_without_spaces(reading_topic(endpoint))} out 0")
        lines.append(f"topic {_without_spaces(setpoint_topic(endpoint))} in 0")
    return "\n".join(lines) + "\n"


def _without_spaces(topic: str) -> str:
    """Put a wildcard for an id with a space, which would end the topic. The access list still limits the home."""
    return "/".join("+" if " " in level else level for level in topic.split("/"))
