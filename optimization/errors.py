"""The errors of scheduling."""


class SchedulingError(Exception):
    """The request cannot be scheduled as it stands. The message names the cause and the remedy."""


class InfeasibleError(SchedulingError):
    """No plan keeps every limit. The message names the device, the time and the limit."""


class NotCoveredError(Exception):
    """The fast path cannot solve this problem, for the reason in the message. The general model can."""


class OutOfTimeError(Exception):
    """A solver reached its time limit before it had a feasible plan."""
