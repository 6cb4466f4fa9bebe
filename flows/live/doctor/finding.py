"""One line of the doctor's report."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """With a problem there is no bid, or a wrong one. With a warning the bid is poorer than it could be."""

    level: Literal["ok", "warning", "problem"]
    subject: str
    finding: str

    def __str__(self) -> str:
        return f"{self.level if self.level == 'ok' else self.level.upper():8}{self.subject}: {self.finding}"
