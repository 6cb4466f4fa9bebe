"""Tells the faults that a user can mend from flexbid's own."""

import errno


def is_input_fault(error: BaseException) -> bool:
    """Whether the error's message alone names the cause and the remedy."""
    # Imported here because the command line loads this module before it knows what it will need.
    from forecasting.errors import ForecastError
    from optimization.errors import SchedulingError
    from storage.errors import InputError

    return isinstance(error, InputError | ForecastError | SchedulingError)


def is_passing(error: BaseException) -> bool:
    """Whether trying again can help, as after a hiccup of a network file system."""
    return isinstance(error, OSError) and error.errno in (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY)


def describe(error: BaseException) -> str:
    if is_input_fault(error) or (isinstance(error, TimeoutError | ConnectionError) and error.args):
        return str(error)
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "The disk is full. What was stored is intact: free some space, and run the command again."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return f"{type(error).__name__}: {error}"
