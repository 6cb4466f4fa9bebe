"""Runs flexbid as a user would, on small synthetic workspaces."""

import contextlib
import io
import json
import os
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pandas as pd
import psutil

from flows.cli import main
from flows.synthetic import write_workspace

COMMAND = str(Path(sys.executable).with_name("flexbid"))
FIRST_DATA_DAY = date(2025, 4, 1)
FIRST, LAST = "2025-05-06", "2025-05-08"
STRATEGIES = "idle,stochastic,hindsight"
RESULTS = ("forecasts", "bids", "setpoints", "deliveries", "settlements", "evaluations", "decisions", "home_costs")


@dataclass(frozen=True)
class Result:
    status: int
    out: str
    err: str

    @property
    def table(self):
        return pd.read_csv(io.StringIO(self.out))


def flexbid(*arguments, status=0):
    """In this process. Fails unless the exit status is the expected one, if one is expected."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    assert status in (code, None), out.getvalue() + err.getvalue()
    return Result(code, out.getvalue(), err.getvalue())


def in_new_process(*arguments, status=0, **options):
    done = subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return Result(done.returncode, done.stdout, done.stderr)


def small_workspace(root, operations="workers = 1", days=42):
    write_workspace(root, homes=3, first_day=FIRST_DATA_DAY, days=days, seed=1)
    append_settings(root, f"[operations]\n{operations}")
    return root


def append_settings(root, text):
    with (root / "flexbid.toml").open("a") as settings:
        settings.write(f"\n{text}\n")


def replace_in(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def read_result(root, table):
    rows = pd.read_parquet(root / "lake" / table).sort_index(axis=1)
    keys = [name for name in rows if not pd.api.types.is_float_dtype(rows[name])]
    return rows.sort_values(keys, kind="stable", ignore_index=True)


def assert_same_results(root, expected_root):
    for table in RESULTS:
        expected = read_result(expected_root, table)
        assert len(expected)
        pd.testing.assert_frame_equal(read_result(root, table), expected, check_exact=True, obj=table)


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return found


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def background(*command, **options):
    """Whatever is left of the process and its children is killed at the end."""
    process = subprocess.Popen([str(part) for part in command], **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            process.kill()
        process.wait()


def prefect_environment(home, **variables):
    """A Prefect of the test's own, which knows nothing of the user's."""
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "FLEXBID_WEBHOOK"))}
    return clean | {"PREFECT_HOME": str(home)} | variables


@contextlib.contextmanager
def webhook_receiver(statuses=()):
    """Yields its address and the bodies received. It answers with `statuses`, and then with 200."""
    bodies, replies = [], list(statuses)

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(replies.pop(0) if replies else 200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/hook/s3cret", bodies
        finally:
            server.shutdown()
