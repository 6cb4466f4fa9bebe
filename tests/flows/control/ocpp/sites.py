"""A home with two cars, each at an OCPP charger of its own."""

import socket
import subprocess

from storage.chargers.credentials import PasswordHashes, write_passwords
from tests.flows.commands import append_settings
from tests.flows.live.homes import Site

PASSWORDS = {"left": "a-password-of-the-left-box", "right": "a-password-of-the-right-box"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def garage(root, control="", ocpp="", import_limit_kw=17, **columns):
    """The chargers `left` and `right` serve the cars `a` and `b`. Returns the server's port."""
    site = Site(root, import_limit_kw=import_limit_kw).car(device_id=["a", "b"], min_charge_kw=4.14)
    site.put("portfolio/chargers", **{"charger_id": list(PASSWORDS), "device_id": ["a", "b"], "phases": 3} | columns)
    port = free_port()
    append_settings(root, f"[control]\n{control}\n[control.ocpp]\nport = {port}\n{ocpp}")
    write_passwords(root / "ocpp-passwords.json", PasswordHashes().with_passwords(PASSWORDS))
    return port


def certify(root, days=2):
    """Write a self-signed certificate for 127.0.0.1, and return the settings that name it."""
    request = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days {days} -subj /CN=flexbid"
    files = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out certificate.pem"
    subprocess.run([*request.split(), *files.split()], cwd=root, check=True, capture_output=True)
    return 'certificate_file = "certificate.pem"\nkey_file = "key.pem"\n'
