"""Classifies errors: those that the user can fix, those that a retry can fix, and flexbid's own."""

import errno

TRANSIENT_ERRNOS = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY)


def is_input_error(error: BaseException) -> bool:
    """Return whether the error's message alone names the cause and the remedy, so that it needs no traceback."""
    # Imported here because the command line loads this module before it knows what it will need.
    from forecasting.errors import ForecastError
    from optimization.errors import SchedulingError
    from storage.errors import InputError

    return isinstance(error, InputError | ForecastError | SchedulingError)


def is_transient(error: BaseException) -> bool:
    """Return whether trying again can help, as after a hiccup of a network file system."""
    return isinstance(error, OSError) and error.errno in TRANSIENT_ERRNOS


def describe(error: BaseException) -> str:
    """Return the error as one message for the user."""
    if is_input_error(error) or (isinstance(error, TimeoutError | ConnectionError) and error.args):
        return str(error)
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "The disk is full. What was stored is intact: free some space, and run the command again."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return f"{type(error).__name__}: {error}"
