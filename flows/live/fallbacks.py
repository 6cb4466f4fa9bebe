"""A live bid at any gate: one strategy after the other tries, until one answers in time."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from flows.books.trade import Trade
from flows.day.strategy import StrategyChoice
from flows.runtime.errors import describe
from flows.runtime.executor import call_with_timeout
from optimization.strategies.interface import Decision

OVERRUN = 1.5
"""A strategy that has not answered by this multiple of its time limit is given up."""


@dataclass(frozen=True)
class Answer:
    decision: Decision | None
    made_by: str
    failures: tuple[str, ...]


def first_answer(
    trade: Callable[[], Trade], auction: str, chain: Mapping[str, StrategyChoice], deadline: float | None
) -> Answer:
    """Each gets half of the time that is left, so that the next has time too. `deadline` is on the monotonic clock."""
    failures = list[str]()
    for name, choice in chain.items():
        limit = None if deadline is None else max(deadline - time.monotonic(), 0) / 2
        try:
            decision = call_with_timeout(
                None if limit is None else OVERRUN * limit, trade().by(choice, limit).bid, auction
            )
        except Exception as error:
            failures.append(f"{name} made no bid. {describe(error)}")
        else:
            return Answer(decision, name, tuple(failures))
    return Answer(None, "", tuple(failures))


def deadline_in(seconds: float | None) -> float | None:
    return None if seconds is None else time.monotonic() + seconds
