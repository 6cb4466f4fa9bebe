"""A limit on the time of a call that cannot be trusted to keep one."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import Any

from storage.lake.permit import permit


def within(seconds: float | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Gives up on a call that hangs. Its thread is left behind, and can write nothing more."""
    if seconds is None:
        return function(*arguments)
    with permit():
        in_time = wait([result := in_thread(function, *arguments)], seconds).done
    if not in_time:
        raise TimeoutError(f"It was given up after {seconds:.0f} s, so that the bid is in time.")
    return result.result()


def in_thread(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Unlike an executor's, this thread does not hold up the end of the process."""
    result: Future[Any] = Future()

    def work() -> None:
        try:
            result.set_result(function(*arguments))
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=copy_context().run, args=(work,), daemon=True).start()
    return result
