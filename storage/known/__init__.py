"""The view of what was known at a given time."""

from storage.known.filling import Readings, readings
from storage.known.view import Known, as_measured, fingerprint, known_at

__all__ = ["Known", "Readings", "as_measured", "fingerprint", "known_at", "readings"]
