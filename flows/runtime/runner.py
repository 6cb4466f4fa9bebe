"""Takes a flow's steps as plain calls. `flows.runtime.prefect.runner` takes the same ones as Prefect tasks."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TextIO

from flows.runtime.faults import is_passing
from flows.runtime.workers import Pool, Workforce, open_pool

if TYPE_CHECKING:
    from flows.report.markdown import Artifact

RETRIES, RETRY_SECONDS = 2, 5


@dataclass(frozen=True)
class Outcome:
    """How a flow ended, short of failing. `state` names the state of its Prefect run."""

    state: Literal["Completed", "Warnings", "Fallback", "AwaitingPrices"]
    message: str


class Step:
    """A call with a name. Every step can be taken twice, so it can be retried, or moved to another worker."""

    def __init__(self, name: str, function: Callable[..., Any], *arguments: Any) -> None:
        self.name, self.function, self.arguments = name, function, arguments

    def __call__(self) -> Any:
        return self.function(*self.arguments)


def take(step: Step) -> Any:
    for _ in range(RETRIES):
        try:
            return step()
        except OSError as error:
            if not is_passing(error):
                raise
            time.sleep(RETRY_SECONDS)
    return step()


class Engine:
    """Speaks to `out`, which is the standard output unless given."""

    def __init__(self, out: TextIO | None = None) -> None:
        self.out = out

    def do(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return take(Step(name, function, *arguments))

    def pool(self, workforce: Workforce) -> AbstractContextManager[Pool]:
        return open_pool(workforce, take)

    def say(self, *lines: str) -> None:
        for line in lines:
            print(line, file=self.out, flush=True)

    def warn(self, line: str) -> None:
        self.say(f"Warning: {line}")

    def progress(self, share: float) -> None:
        """Only Prefect has a progress bar."""

    def publish(self, name: str, make: Callable[..., "Iterable[Artifact]"], *arguments: Any) -> None:
        """Only Prefect has artifacts, so they are not even made."""

    def secret(self, variable: str) -> str | None:
        return os.environ.get(variable) or None
