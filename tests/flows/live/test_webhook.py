import pytest

from flows.live import webhook
from flows.runtime.runner import Runner
from tests.flows.commands import flexbid, webhook_receiver


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(webhook, "PAUSES_SECONDS", (0, 0, 0))


@pytest.mark.parametrize(("statuses", "posts"), [((503, 429), 3), ((404,), 1)])
def test_a_busy_receiver_is_tried_again_and_a_refusal_is_told_without_the_address(
    tmp_path, monkeypatch, capsys, statuses, posts
):
    with webhook_receiver(statuses) as (address, bodies):
        monkeypatch.setenv("FLEXBID_WEBHOOK_URL", address)
        webhook.notify(Runner(), tmp_path, "run", "Fallback", "No weather.")
    assert len(bodies) == posts
    assert capsys.readouterr().out == ("Warning: The webhook was not delivered (HTTP 404).\n" if posts == 1 else "")


@pytest.mark.parametrize("option", [["--no-prefect"], []])
def test_a_run_that_cannot_even_read_its_settings_reports_its_failure_once(tmp_path, monkeypatch, option):
    (tmp_path / "flexbid.toml").write_text("[site")
    with webhook_receiver() as (address, bodies):
        monkeypatch.setenv("FLEXBID_WEBHOOK_URL", address)
        result = flexbid("run", "-w", tmp_path, *option, status=2)
    assert [(body["flow"], body["state"], body["message"]) for body in bodies] == [
        ("run", "Failed", result.err.strip())
    ]
