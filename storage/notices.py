"""Messages for the user, each with a code and a severity, so that no program has to read their text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Self

MOST_IDS_LISTED = 10


class Severity(Enum):
    INFO = "info"
    WARNING = "warning"


@dataclass(frozen=True)
class Notice:
    """Something that the user should know, short of an error.

    Code branches on `code` and `severity`. `text` is for people, and may be reworded at any time.
    """

    code: str
    text: str
    severity: Severity = Severity.INFO

    @classmethod
    def info(cls, code: str, text: str) -> Self:
        return cls(code, text, Severity.INFO)

    @classmethod
    def warning(cls, code: str, text: str) -> Self:
        return cls(code, text, Severity.WARNING)

    @property
    def is_warning(self) -> bool:
        return self.severity is Severity.WARNING

    def __str__(self) -> str:
        """Return the line that a terminal shows."""
        return f"Warning: {self.text}" if self.is_warning else self.text


def texts(notices: Iterable[Notice], severity: Severity | None = None) -> list[str]:
    """Return the notices' texts, optionally only those of one severity."""
    return [notice.text for notice in notices if severity in (None, notice.severity)]


def list_ids(ids: Sequence[str]) -> str:
    """Return the first few ids, and how many more there are."""
    listed = ", ".join(ids[:MOST_IDS_LISTED])
    return f"{listed} and {len(ids) - MOST_IDS_LISTED:,} more" if len(ids) > MOST_IDS_LISTED else listed
