"""Ends a flow run so that its outcome shows in Prefect's UI: a named state, a summary artifact and any alert."""

from datetime import date
from typing import Any
from urllib.parse import urlsplit

import prefect
from prefect.runtime import flow_run
from prefect.states import Completed, Failed

from flows.report.artifacts import Artifact
from flows.report.formatting import markdown_text
from flows.runtime.errors import describe
from flows.runtime.prefect.runner import PrefectRunner, PublishedArtifact, ui_url
from flows.runtime.runner import FlowOutcome

ALERT_STATES = ("Fallback", "Stale")


def end_run(runner: PrefectRunner, outcome: FlowOutcome) -> Any:
    """Publish the run's summary, raise an alert if its outcome needs one, and return its final state."""
    try:
        if outcome.state in ALERT_STATES:
            _record_alert(outcome)
        runner.publish_for_run(summary(str(flow_run.name), outcome, runner.published))
    except Exception as error:  # The results are in the lake by now, so this must not fail the run.
        runner.warn(f"The run's summary could not be published. {describe(error)}")
    return Completed(name=outcome.state, message=outcome.message)


def summary(run_name: str, outcome: FlowOutcome, published: list[PublishedArtifact]) -> Artifact:
    """Return the run's state and message, with links to its artifacts: the main ones, then each day, then the rest."""
    folder = f"{urlsplit(ui_url()).path}/artifacts/artifact"
    in_order = sorted(published, key=lambda artifact: (not artifact.is_main, artifact.day or date.max))
    links = "\n".join(f"- [{artifact.description}]({folder}/{artifact.id})" for artifact in in_order)
    title = markdown_text(f"{outcome.state}: {run_name}")
    return Artifact("summary", title, f"## {title}\n\n{markdown_text(outcome.message)}\n\n{links}")


def _record_alert(outcome: FlowOutcome) -> None:
    """Record a failed subflow, which the UI shows in red and its dashboard counts as a failure.

    Prefect draws every completed state in green. The run itself must still complete: it has stored its results, and a
    program that waits for it must go on to send the bid.
    """

    def alert() -> Any:
        return Failed(name=outcome.state, message=outcome.message)

    name = f"{outcome.state}: {flow_run.name}".replace("{", "{{").replace("}", "}}")  # It is read as a format string.
    prefect.Flow(alert, name="alert", flow_run_name=name)(return_state=True)
