"""Whether the controller keeps up with many connected chargers, on loopback. Chargers and homes are synthetic.

    python benchmarks/ocpp_chargers.py [CHARGERS [SECONDS]]

The chargers run in a second process. Each logs in, starts a session, sends meter values every 30 s and accepts every
profile. The controller runs with its default settings and the cars' own rule. The process that ingests and plans is
not started. Times are the controller's CPU seconds.
"""

import asyncio
import base64
import itertools
import json
import multiprocessing
import resource
import socket
import sys
import tempfile
import threading
import time
from multiprocessing.sharedctypes import SynchronizedArray
from multiprocessing.synchronize import Event
from pathlib import Path

import pandas as pd
from websockets.asyncio.client import ClientConnection, connect

from flows.control.gateways.ocpp.meter_values import format_time
from flows.control.service import ControlService, configured_gateways, control_settings
from flows.runtime.runner import Runner
from storage.chargers.credentials import PasswordHashes, write_passwords
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

METER_S = 30
POWER_W = 11_000
LOGINS_AT_ONCE = 50
LONGEST_START_S = 600
SETTINGS = """
[site]
latitude = 52.1
longitude = 5.1
timezone = "Europe/Amsterdam"
step_minutes = 60
[tariff]
import_eur_per_kwh = 0.30
export_eur_per_kwh = 0.05
[control.ocpp]
"""


def password(number: int) -> str:
    return f"synthetic-password-{number}"


def write_workspace(root: Path, count: int, port: int) -> None:
    (root / "portfolio").mkdir()
    (root / "inbox/meters").mkdir(parents=True)
    (root / "flexbid.toml").write_text(f"{SETTINGS}port = {port}\n")
    homes = [f"home-{number}" for number in range(count)]
    cars = [f"car-{number}" for number in range(count)]
    boxes = [f"box-{number}" for number in range(count)]
    tables = {
        "homes": {"home_id": homes, "import_limit_kw": 17, "export_limit_kw": 17},
        "evs": {"device_id": cars, "home_id": homes, "capacity_kwh": 60, "charge_kw": 11, "min_charge_kw": 4.14},
        "chargers": {"charger_id": boxes, "device_id": cars, "phases": 3, "energy_kwh": 20, "ready_by": "07:00"},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(root / f"portfolio/{name}.csv", index=False)
    starts = pd.date_range(end=pd.Timestamp.now("UTC").floor("D"), periods=72, freq="h")
    meters = pd.MultiIndex.from_product([starts, homes], names=["start", "home_id"]).to_frame(index=False)
    meters.assign(load_kwh=0.5, pv_kwh=0.0).to_parquet(root / "inbox/meters/history.parquet")
    passwords = {box: password(number) for number, box in enumerate(boxes)}
    write_passwords(root / "ocpp-passwords.json", PasswordHashes().with_passwords(passwords))


async def answer_calls(
    connection: ClientConnection, results: asyncio.Queue, profiles: SynchronizedArray, number: int
) -> None:
    async for text in connection:
        kind, message_id, *body = json.loads(text)
        if kind != 2:
            results.put_nowait(body[0])
            continue
        profiles[number] += body[0] == "SetChargingProfile"
        answer = {} if body[0] == "GetConfiguration" else {"status": "Accepted"}
        await connection.send(json.dumps([3, message_id, answer]))


async def run_charger(url: str, number: int, profiles: SynchronizedArray, logins: asyncio.Semaphore) -> None:
    login = base64.b64encode(f"box-{number}:{password(number)}".encode()).decode()
    options = {"subprotocols": ["ocpp1.6"], "additional_headers": {"Authorization": f"Basic {login}"}, "proxy": None}
    async with logins:
        connection = await connect(f"{url}/box-{number}", open_timeout=60, **options)
    await charge(connection, number, profiles)


async def charge(connection: ClientConnection, number: int, profiles: SynchronizedArray) -> None:
    results: asyncio.Queue = asyncio.Queue()
    answering = asyncio.create_task(answer_calls(connection, results, profiles, number))
    ids = itertools.count()

    async def call(action: str, **payload: object) -> dict:
        await connection.send(json.dumps([2, str(next(ids)), action, payload]))
        return await results.get()

    await call("BootNotification", chargePointVendor="Synthetic", chargePointModel="Wallbox")
    began_s = time.time()
    started = await call("StartTransaction", connectorId=1, idTag="card", meterStart=0, timestamp=format_time(began_s))
    await call("StatusNotification", connectorId=1, errorCode="NoError", status="Charging")
    while not answering.done():
        await asyncio.sleep(METER_S)
        wh = POWER_W * (time.time() - began_s) / 3600
        values = [{"value": f"{wh:.0f}"}, {"value": str(POWER_W), "measurand": "Power.Active.Import"}]
        sample = {"timestamp": format_time(time.time()), "sampledValue": values}
        await call("MeterValues", connectorId=1, transactionId=started["transactionId"], meterValue=[sample])


def run_chargers(url: str, profiles: SynchronizedArray, listening: Event) -> None:
    async def run_all() -> None:
        logins = asyncio.Semaphore(LOGINS_AT_ONCE)
        await asyncio.gather(*(run_charger(url, number, profiles, logins) for number in range(len(profiles))))

    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(profiles) + 100, most_files))
    listening.wait()
    asyncio.run(run_all())


def measure(root: Path, count: int = 1000, seconds: int = 90) -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    # Forking before any thread runs spares the chargers' process the imports.
    context = multiprocessing.get_context("fork")
    profiles = context.Array("i", count)
    listening = context.Event()
    chargers = context.Process(target=run_chargers, args=(f"ws://127.0.0.1:{port}", profiles, listening), daemon=True)
    chargers.start()

    write_workspace(root, count, port)
    workspace = open_workspace(root)
    ingest_inbox(workspace)
    settings = control_settings(workspace)
    service = ControlService(workspace, settings, None, configured_gateways(workspace, settings), Runner())
    service.jobs.start_refresh = lambda *_: False
    stop = threading.Event()
    controlling = threading.Thread(target=service.run, args=[stop])
    controlling.start()

    try:
        while not service.gateways.is_connected:
            time.sleep(0.1)
        began_cpu_s = time.process_time()
        deadline_s = time.monotonic() + LONGEST_START_S
        listening.set()
        while min(profiles) == 0 or service.controller.arrivals < count:
            progress = f"{service.controller.arrivals} sessions after {time.process_time() - began_cpu_s:.1f} CPU s"
            assert time.monotonic() < deadline_s, f"Not every charger has been steered: {progress}."
            time.sleep(1)
        print(f"{count:,} chargers log in, start and get a profile: {time.process_time() - began_cpu_s:.1f} s")

        time.sleep(settings.interval_seconds / 2)  # So that the period begins and ends between two ticks.
        before = list(profiles)
        began_cpu_s = time.process_time()
        time.sleep(seconds)
        cpu_s = time.process_time() - began_cpu_s
        intervals = seconds / settings.interval_seconds
        received = [now - then for now, then in zip(profiles, before, strict=True)]
        print(f"A minute of steering: {60 * cpu_s / seconds:.1f} s, which is {cpu_s / seconds:.1%} of one core")
        print(f"Profiles per charger: {min(received)} to {max(received)}, in {intervals:g} intervals")
        print(f"Silent: {service.controller.telemetry.tracking.is_silent.sum()}; dropped: {service.inbox.dropped()}")
        print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
    finally:
        chargers.kill()
        stop.set()
        controlling.join()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), *map(int, sys.argv[1:]))
