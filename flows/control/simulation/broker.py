"""A Mosquitto broker of our own on the loopback interface, so that simulated homes never meet real devices."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from storage.errors import InputError

STARTING_SECONDS = 30


def find_mosquitto() -> str | None:
    """Return the program's path. Debian installs it in a folder that is not on a user's PATH."""
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


class Broker:
    """A Mosquitto process on a free local port, which runs for the length of a `with` block.

    Its configuration is written to `folder`. `access` holds the lines that say who may connect, and how.
    """

    def __init__(self, folder: Path, access: str = "allow_anonymous true") -> None:
        program = find_mosquitto()
        if program is None:
            raise InputError("The broker Mosquitto is not installed. On Debian: apt-get install mosquitto.")
        with socket.create_server(("127.0.0.1", 0)) as probe:  # The system picks a free port.
            self.port: int = probe.getsockname()[1]
        self.address = f"mqtt://127.0.0.1:{self.port}"
        configuration = folder / "mosquitto.conf"
        lines = [
            f"user {getpass.getuser()}",
            "log_dest none",
            "set_tcp_nodelay true",
            "max_queued_messages 1000000",
            f"listener {self.port} 127.0.0.1",
            access,
        ]
        configuration.write_text("\n".join(lines) + "\n")
        self._command = [program, "-c", str(configuration)]
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Start the broker, and wait until it accepts connections."""
        self._process = subprocess.Popen(self._command)
        deadline = time.monotonic() + STARTING_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
                return
            time.sleep(0.02)
        self.stop()
        raise ConnectionError(f"Mosquitto did not start on port {self.port}.")

    def stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
