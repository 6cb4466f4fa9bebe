import contextlib
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest

from storage.connectors import client
from storage.workspace import open_workspace


@dataclass
class Service:
    """Answers with the `faults` in turn and then with `answer`: a body, (status, body, headers), or a function of the
    query that gives one. The bodies "hang", "trickle" and "cut" misbehave as their names say."""

    url: str = ""
    answer: object = ""
    faults: list = field(default_factory=list)
    queries: list = field(default_factory=list)
    headers: list = field(default_factory=list)
    stopping: threading.Event = field(default_factory=threading.Event)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        service = self.server.service
        query = dict(parse_qsl(urlsplit(self.path).query))
        service.queries.append(query | {"path": urlsplit(self.path).path})
        service.headers.append(dict(self.headers))
        reply = service.faults.pop(0) if service.faults else service.answer
        reply = reply(query) if callable(reply) else reply
        status, body, headers = reply if isinstance(reply, tuple) else (200, reply, {})
        if body == "hang":
            service.stopping.wait()
            return
        content = body.encode() if isinstance(body, str) else body
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            length = 10**6 if body in ("cut", "trickle") else len(content)
            for name, value in {"Content-Length": length, **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(content)
            while body == "trickle" and not service.stopping.wait(0.02):
                self.wfile.write(b" ")

    def log_message(self, *arguments):
        pass


@contextlib.contextmanager
def serving():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.service = Service(f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server.service
        server.service.stopping.set()
        server.shutdown()


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("ENTSOE_API_TOKEN", "test-token")
    monkeypatch.setenv("TENNET_API_KEY", "test-key")
    monkeypatch.delenv("OPEN_METEO_API_KEY", raising=False)
    with serving() as service:
        yield service


@pytest.fixture
def other_service():
    with serving() as service:
        yield service


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """The seconds that the client would have slept."""
    slept = []
    monkeypatch.setattr(client, "time", SimpleNamespace(monotonic=client.time.monotonic, sleep=slept.append))
    return slept


@pytest.fixture
def workspace_with(tmp_path, service):
    """A workspace whose every service is the local one."""

    def build(zone="DE-LU", timezone="Europe/Berlin", **services):
        urls = dict.fromkeys(
            ("entsoe_url", "energy_charts_url", "open_meteo_url", "tennet_url", "elia_url"), service.url
        )
        settings = {"history_days": 0, "open_meteo_previous_runs_url": f"{service.url}/past"} | urls | services
        (tmp_path / "flexbid.toml").write_text(
            f'[site]\nlatitude = 50\nlongitude = 10\ntimezone = "{timezone}"\nstep_minutes = 15\n'
            f'[market]\nzone = "{zone}"\n[services]\n'
            + "".join(f"{name} = {value!r}\n" for name, value in settings.items())
        )
        (tmp_path / "portfolio").mkdir(exist_ok=True)
        (tmp_path / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw,pv_kwp\nh1,17,17,0\n")
        return open_workspace(tmp_path)

    return build
