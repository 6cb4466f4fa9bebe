import json
from math import isnan

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flows.live.control.inbox import MOST_A_MINUTE, Inbox
from flows.live.control.topics import topic
from storage.workspace import open_workspace
from tests.flows.live.homes import Site, today

NOW, STATE = today("12:00").timestamp(), "flexbid/devices/b/state"


@pytest.fixture(scope="module")
def portfolio(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("inbox")).battery(device_id=["b", "a/+#", "a%2F%2B%23"])
    return open_workspace(site.root).portfolio


@pytest.fixture
def inbox(portfolio):
    return Inbox(portfolio, "Europe/Amsterdam", 180)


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
        (b'{"time": "2025-05-14T12:00Z"}', "from the future"),
        (b" " * 5000 + b"{}", "oversized"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_bad_message_is_counted_and_dropped(inbox, payload, reason):
    inbox.take(STATE, payload, False, NOW)
    assert (inbox.counts(), inbox.empty()) == ({reason: 1}, [])


def test_any_field_may_be_absent_and_a_message_with_no_time_is_of_now(inbox):
    inbox.take(STATE, b'{"level_pct": 40, "power_kw": null, "vendor": "any"}', False, NOW)
    (report,) = inbox.empty()
    assert (report.time_s, report.level_kwh, report.plugged_in) == (NOW, 4, None) and isnan(report.power_kw)


def test_a_retained_message_an_overtaken_one_and_an_unknown_id_are_no_news(inbox):
    inbox.take(STATE, b"{}", True, NOW)
    inbox.take("flexbid/devices/stranger/state", b"{}", False, NOW)
    for time in (NOW - 5, NOW - 10):
        inbox.take(STATE, json.dumps({"time": time}).encode(), False, NOW)
    assert inbox.counts() == {"retained": 1, "unknown id": 1, "stale": 1} and len(inbox.empty()) == 1


def test_a_flood_is_cut_off_and_the_others_are_still_heard(inbox):
    for _ in range(1000):
        inbox.take(STATE, b"{}", False, NOW)
    inbox.take("flexbid/homes/h/meter", b'{"power_kw": 1}', False, NOW)
    assert inbox.counts() == {"flood": 1000 - MOST_A_MINUTE} and inbox.empty()[-1].power_kw == 1


def test_an_id_cannot_reach_another_ones_topic(inbox):
    assert topic("devices", "a/+#", "state") == "flexbid/devices/a%2F%2B%23/state"
    for name in ("a/+#", "a%2F%2B%23"):
        inbox.take(topic("devices", name, "state"), b"{}", False, NOW)
    assert [report.name for report in inbox.empty()] == ["a/+#", "a%2F%2B%23"]


FIELDS = st.sampled_from(["time", "power_kw", "level_kwh", "level_pct", "plugged_in", "target_kwh", "ready_by"])
VALUES = (
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.lists(st.integers(), max_size=1)
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(fields=st.dictionaries(FIELDS, VALUES, max_size=3))
def test_whatever_comes_is_either_taken_or_counted(portfolio, fields):
    inbox = Inbox(portfolio, "Europe/Amsterdam", 180)
    inbox.take(STATE, json.dumps(fields).encode(), False, NOW)
    assert inbox.taken + sum(inbox.counts().values()) == 1
