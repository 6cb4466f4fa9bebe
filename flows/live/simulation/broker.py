"""A Mosquitto of our own on loopback. Simulated homes never speak on a broker that real devices use."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from storage.errors import InputError

STARTING_SECONDS = 30


def mosquitto() -> str | None:
    return shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))


class Broker:
    """`access` is its lines of configuration on who may connect, and how."""

    def __init__(self, folder: Path, access: str = "allow_anonymous true") -> None:
        if (program := mosquitto()) is None:
            raise InputError("The broker Mosquitto is not installed. On Debian: apt-get install mosquitto.")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port: int = probe.getsockname()[1]
        self.address, self._command = f"mqtt://127.0.0.1:{self.port}", [program, "-c", str(folder / "mosquitto.conf")]
        self._process: subprocess.Popen[bytes] | None = None
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nlog_dest none\nset_tcp_nodelay true\nmax_queued_messages 1000000\n"
            f"listener {self.port} 127.0.0.1\n{access}\n"
        )

    def __enter__(self) -> "Broker":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        self._process, deadline = subprocess.Popen(self._command), time.monotonic() + STARTING_SECONDS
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
