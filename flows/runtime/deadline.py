"""A limit on the time of a call that cannot be trusted to keep one."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from typing import Any


def within(seconds: float | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Gives up on a call that hangs. Its thread is left behind, which is safe because every write is atomic."""
    if seconds is None:
        return function(*arguments)
    result: Future[Any] = Future()

    def work() -> None:
        try:
            result.set_result(function(*arguments))
        except BaseException as error:
            result.set_exception(error)

    worker = threading.Thread(target=copy_context().run, args=(work,), daemon=True)
    worker.start()
    worker.join(seconds)
    if not result.done():
        raise TimeoutError(f"It was given up after {seconds:.0f} s, so that the bid is in time.")
    return result.result()
