"""The chargers' passwords, of which only hashes are kept, and the server's TLS certificate."""

import hashlib
import hmac
import json
import os
import secrets
import ssl
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from storage.encoding import os_errors_as_input_errors
from storage.errors import InputError
from storage.settings.ocpp import OcppSettings

SHORTEST_PASSWORD = 16
"""In characters, as OCPP's security profiles demand."""
HASH_ROUNDS = 10_000
"""Few for PBKDF2, because all chargers log in at once after a restart. The passwords are long instead."""


@dataclass(frozen=True)
class PasswordHashes:
    """A hash for each charger. All share one salt, so that a password that is used twice can be refused."""

    salt: bytes = field(default_factory=lambda: secrets.token_bytes(16), repr=False)
    hashes: Mapping[str, str] = field(default_factory=dict, repr=False)

    def hash_of(self, password: bytes) -> str:
        return hashlib.pbkdf2_hmac("sha256", password, self.salt, HASH_ROUNDS).hex()

    def accepts(self, charger_id: str, password: bytes) -> bool:
        """Return whether this is the charger's password. A hexadecimal one may come as its text or as its bytes."""
        expected = self.hashes.get(charger_id, "").encode()
        spellings = (password, password.hex().encode(), password.hex().upper().encode())
        return any(hmac.compare_digest(self.hash_of(spelling).encode(), expected) for spelling in spellings)

    def with_passwords(self, passwords: Mapping[str, str]) -> "PasswordHashes":
        """Return the hashes with those of these chargers added or replaced."""
        hashes = dict(self.hashes)
        for charger_id, password in passwords.items():
            if len(password) < SHORTEST_PASSWORD:
                raise InputError(
                    f'The password of "{charger_id}" is too short. Give at least {SHORTEST_PASSWORD} characters.'
                )
            hashes[charger_id] = self.hash_of(password.encode())
        owners: dict[str, str] = {}
        for charger_id, hashed in hashes.items():
            if owners.setdefault(hashed, charger_id) != charger_id:
                raise InputError(f'"{owners[hashed]}" and "{charger_id}" would share a password. Give each its own.')
        return PasswordHashes(self.salt, hashes)


def passwords_path(root: Path, settings: OcppSettings) -> Path:
    path = root / settings.password_file
    if any(path.resolve().is_relative_to((root / folder).resolve()) for folder in ("lake", "portfolio", "inbox")):
        raise InputError(
            f"flexbid.toml, control.ocpp.password_file: {path} is among the workspace's data. Name a file outside "
            "lake/, portfolio/ and inbox/."
        )
    return path


def read_passwords(path: Path) -> PasswordHashes:
    """Read the file of hashes. If it is missing, no charger has a password."""
    if not path.exists():
        return PasswordHashes()
    with os_errors_as_input_errors(path):
        content = path.read_bytes()
    try:
        stored = json.loads(content)
        hashes = {charger_id: bytes.fromhex(hashed).hex() for charger_id, hashed in stored["hashes"].items()}
        return PasswordHashes(bytes.fromhex(stored["salt"]), hashes)
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(
            f"{path} is damaged. Restore it, or remove it and set the passwords again with `flexbid ocpp-password`."
        ) from None


def write_passwords(path: Path, passwords: PasswordHashes) -> None:
    """Replace the file in one move, with one that only its owner can read."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=f".{path.name}.", delete=False) as file:
        json.dump({"salt": passwords.salt.hex(), "hashes": dict(passwords.hashes)}, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    Path(file.name).replace(path)


def certificate_paths(root: Path, settings: OcppSettings) -> list[Path]:
    """Return the certificate's file, and the key's if it has its own. Without TLS there are none."""
    return [root / name for name in (settings.certificate_file, settings.key_file) if name]


def tls_context(root: Path, settings: OcppSettings) -> ssl.SSLContext | None:
    """Return a server's context for TLS 1.2 or later, or None if no certificate is set."""
    paths = certificate_paths(root, settings)
    if not paths:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With a password given, an encrypted key fails at once and does not prompt.
        context.load_cert_chain(paths[0], paths[-1], password="")
    except OSError as error:
        cause = "they are no matching pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"flexbid.toml, [control.ocpp]: the certificate and key in {' and '.join(map(str, paths))} cannot be "
            f"loaded ({cause}). Name a PEM certificate and its unencrypted key."
        ) from None
    return context
