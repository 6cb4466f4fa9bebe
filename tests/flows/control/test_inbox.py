import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flows.control.gateways.mqtt import MqttGateway, reading_topic
from flows.control.gateways.protocol import Endpoint, GatewayContext, MeterReading
from flows.control.inbox import MOST_PER_MINUTE, Inbox
from storage.settings.operations import ControlSettings
from storage.workspace import open_workspace
from tests.flows.live.homes import Site, today

NOW, STATE = today("12:00").timestamp(), "flexbid/devices/b/state"


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("inbox")).battery(device_id=["b", "a/+#", "a%2F%2B%23"])
    return open_workspace(site.root)


@pytest.fixture
def inbox(workspace):
    return Inbox(workspace.portfolio, 180, lambda: NOW)


@pytest.fixture
def mqtt(workspace, inbox):
    return unstarted_gateway(workspace, inbox)


def unstarted_gateway(workspace, inbox):
    """Return an MQTT gateway that never connects. The tests hand it their messages."""
    return MqttGateway(
        GatewayContext(workspace, ControlSettings(broker="mqtt://127.0.0.1"), inbox.sink(0), lambda: NOW)
    )


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"\xff\xfe{", "rubbish"),
        (b"[1]", "rubbish"),
        (b"[" * 4000, "rubbish"),
        (b'{"power_kw": "2"}', "rubbish"),
        (b'{"power_kw": true}', "rubbish"),
        (b'{"time": "noon"}', "rubbish"),
        (b'{"plugged_in": "maybe"}', "rubbish"),
        (b'{"power_kw": NaN}', "absurd"),
        (b'{"power_kw": 2500}', "absurd"),
        (b'{"level_kwh": 11}', "absurd"),
        (b'{"level_pct": -1}', "absurd"),
        (b'{"ready_by": "2030-01-01T07:00"}', "absurd"),
        (b'{"time": "2025-05-14T11:50"}', "stale"),
        (b" " * 5000 + b"{}", "oversized"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_bad_message_is_counted_and_dropped(inbox, mqtt, payload, reason):
    mqtt.receive(STATE, payload, False)
    assert (inbox.dropped(), inbox.drain()) == ({reason: 1}, [])


def test_any_field_may_be_absent_and_a_message_with_no_time_is_of_now(inbox, mqtt):
    mqtt.receive(STATE, b'{"level_pct": 40, "power_kw": null, "vendor": "any"}', False)
    (reading,) = inbox.drain()
    assert (reading.time_s, reading.level_kwh, reading.plugged_in) == (NOW, 4, None) and reading.power_kw is None


def test_a_retained_message_an_overtaken_one_and_an_unknown_id_are_no_news(inbox, mqtt):
    mqtt.receive(STATE, b"{}", True)
    mqtt.receive("flexbid/devices/stranger/state", b"{}", False)
    for time in (NOW - 5, NOW - 10):
        mqtt.receive(STATE, json.dumps({"time": time}).encode(), False)
    assert inbox.dropped() == {"retained": 1, "unknown id": 1, "stale": 1} and len(inbox.drain()) == 1


def test_a_flood_is_cut_off_and_the_others_are_still_heard(inbox, mqtt):
    for _ in range(1000):
        mqtt.receive(STATE, b"{}", False)
    mqtt.receive("flexbid/homes/h/meter", b'{"power_kw": 1}', False)
    assert inbox.dropped() == {"flood": 1000 - MOST_PER_MINUTE} and inbox.drain()[-1].power_kw == 1


def test_an_id_cannot_reach_another_ones_topic(inbox, mqtt):
    assert reading_topic(Endpoint("device", "a/+#")) == "flexbid/devices/a%2F%2B%23/state"
    for name in ("a/+#", "a%2F%2B%23"):
        mqtt.receive(reading_topic(Endpoint("device", name)), b"{}", False)
    assert [reading.device_id for reading in inbox.drain()] == ["a/+#", "a%2F%2B%23"]


FIELDS = st.sampled_from(["time", "power_kw", "level_kwh", "level_pct", "plugged_in", "target_kwh", "ready_by"])
VALUES = (
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.lists(st.integers(), max_size=1)
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(fields=st.dictionaries(FIELDS, VALUES, max_size=3))
def test_whatever_comes_is_either_taken_or_counted(workspace, fields):
    inbox = Inbox(workspace.portfolio, 180, lambda: NOW)
    mqtt = unstarted_gateway(workspace, inbox)
    mqtt.receive(STATE, json.dumps(fields).encode(), False)
    assert inbox.accepted + sum(inbox.dropped().values()) == 1


def test_a_reading_from_a_fast_clock_is_of_now_and_its_sender_is_named(inbox, mqtt):
    mqtt.receive(STATE, b'{"time": "2025-05-14T12:00Z"}', False)
    assert [reading.time_s for reading in inbox.drain()] == [NOW]
    assert inbox.wrong_clocks() == {Endpoint("device", "b"): 7200}
    mqtt.receive(STATE, b"{}", False)
    assert inbox.wrong_clocks() == {}


@pytest.mark.parametrize(
    ("arrivals_s", "stated_s", "accepted_s"),
    [
        pytest.param([0, 20, 40], [-3600, -3580, -3560], [20, 40], id="slow clock"),
        pytest.param([0, 20, 40], [-3600, -3600, -3600], [20, 40], id="stopped clock"),
        pytest.param([0, 1, 2, 3], [-3600, -3000, -2400, -1800], [], id="backlog"),
    ],
)
def test_a_clock_that_is_behind_is_told_from_a_backlog(workspace, arrivals_s, stated_s, accepted_s):
    clock = iter(NOW + seconds for seconds in arrivals_s)
    now_s = NOW
    inbox = Inbox(workspace.portfolio, 180, lambda: now_s)
    for seconds in stated_s:
        now_s = next(clock)
        inbox.sink(0).submit(MeterReading("h", NOW + seconds, power_kw=1))
    assert [reading.time_s - NOW for reading in inbox.drain()] == accepted_s
    assert bool(inbox.wrong_clocks()) == bool(accepted_s)


def test_negative_pv_is_named_and_the_power_at_the_connection_is_kept(inbox, mqtt):
    mqtt.receive("flexbid/homes/h/meter", b'{"power_kw": 12, "pv_kw": -3}', False)
    assert inbox.drain() == [MeterReading("h", NOW, 12, None)]
    assert inbox.homes_with_negative_pv() == {"h"}
