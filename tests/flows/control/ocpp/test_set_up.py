"""chargers.csv, the settings, passwords, and what `doctor` says of them."""

import io
from datetime import time

import pytest

from flows.live.ocpp_checks import check_ocpp
from storage.chargers.connectors import load_connectors
from storage.chargers.credentials import read_passwords
from storage.errors import InputError
from storage.settings.ocpp import OcppSettings
from storage.workspace import open_workspace
from tests.flows.commands import flexbid, replace_in
from tests.flows.control.ocpp.sites import PASSWORDS, certify, garage


def connectors(root):
    return load_connectors(root, open_workspace(root).portfolio)


def test_a_spreadsheets_chargers_are_read(tmp_path):
    garage(tmp_path)
    (tmp_path / "portfolio/chargers.csv").write_text(
        "Charger ID;Device ID;Phases;Unit;Energy (kWh);Ready by\n007;a;3;w;12,5;7:30 AM\n"
    )
    (connector,) = connectors(tmp_path)
    assert (connector.charger_id, connector.unit, connector.energy_kwh) == ("007", "W", 12.5)
    assert connector.ready_by == time(7, 30)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"charger_id": "same"}, 'line 3: connector 1 of "same" is listed twice'),
        ({"device_id": "a"}, '"a" is listed twice'),
        ({"charger_id": ["a:b", "c"]}, "has a slash or a colon"),
        ({"ready_by": "soon"}, "Write a time of day"),
        ({"unit": "kW"}, "Write A or W"),
        ({"volts": 240}, "Set its min_charge_kw in evs.csv to 4.32"),
        ({"fallback_kw": 2}, "Write 0, or at least 4.14 kW"),
        ({"energy_kwh": 20_000}, "holds 60 kWh"),
        ({"password": "never-in-the-portfolio"}, "copied into the lake"),
    ],
)
def test_an_error_in_chargers_csv_is_named(tmp_path, columns, message):
    garage(tmp_path, **columns)
    with pytest.raises(InputError, match=message):
        connectors(tmp_path)


def test_it_listens_on_loopback_and_elsewhere_only_with_tls_or_a_waiver():
    assert OcppSettings().url == "ws://127.0.0.1:9000"
    assert OcppSettings(host="::", certificate_file="c.pem").url == "wss://[::]:9000"
    assert OcppSettings(host="0.0.0.0", allow_unencrypted=True)
    with pytest.raises(ValueError, match="unencrypted"):
        OcppSettings(host="0.0.0.0")


@pytest.mark.parametrize(
    ("typed", "status", "message"),
    [
        ("a-new-password-for-the-box\r\n", 0, "Stored the hash of 1 password"),
        ("brief\n", 2, "too short"),
        (PASSWORDS["right"], 2, "would share a password"),
    ],
)
def test_a_password_is_hashed_and_never_shown(tmp_path, monkeypatch, typed, status, message):
    garage(tmp_path)
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    result = flexbid("-w", tmp_path, "ocpp-password", "left", status=status)
    path = tmp_path / "ocpp-passwords.json"
    assert message in result.out + result.err
    assert typed.strip() not in result.out + result.err + path.read_text()
    assert read_passwords(path).accepts("left", typed.strip().encode()) == (status == 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["c"], "does not list"), (["a"], "or both"), (["a", "--ready-by", "2020-01-01T07:00"], "within the next")],
)
def test_a_request_that_cannot_be_met_is_refused(tmp_path, arguments, message):
    garage(tmp_path)
    assert message in flexbid("-w", tmp_path, "charge", *arguments, status=2).err


def test_doctor_finds_what_is_missing(tmp_path):
    def findings():
        return "\n".join(f"{level}: {text}" for level, text in check_ocpp(open_workspace(tmp_path)))

    garage(tmp_path, ocpp=certify(tmp_path))
    for expected in ("ok: 2 chargers", "a, b will charge at once", "can exceed the connection", "pem expires on"):
        assert expected in findings()
    (tmp_path / "ocpp-passwords.json").unlink()
    (tmp_path / "key.pem").write_text("no key")
    assert "problem: No password is set for left, right" in findings()
    assert "no matching pair" in findings()
    replace_in(tmp_path / "flexbid.toml", "[control.ocpp]", '[control.ocpp]\npassword_file = "lake/passwords"')
    assert "Name a file outside" in findings()
