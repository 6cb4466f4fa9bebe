"""The rows of one file or table that have passed every check, and can be stored."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from storage.notices import Notice


@dataclass(frozen=True)
class CheckedRows:
    rows: pd.DataFrame
    notices: list[Notice]
    """Their texts do not name the source."""
    point_readings: dict[str, pd.DataFrame] = field(default_factory=dict)
    """The metering points' own readings that are stored beside the rows, by file name."""
    is_partial: bool = False
    """Whether the file should be read again when the map of metering points changes."""
    used_map: bool = False
    """Whether the file names metering points."""
    has_allocations: bool = False
    """Whether the file can also be read as `allocations`."""
    bad_rows: Notice | None = None
    """The warning of the rows that were left out for a fault, if any were."""
    packed_parts: tuple[bytes, ...] = ()
    """The rows that follow `rows` in a very long file, compressed as Parquet."""

    def parts(self) -> Iterator[pd.DataFrame]:
        """Yield all rows, a part at a time."""
        yield self.rows
        for packed in self.packed_parts:
            yield pd.read_parquet(io.BytesIO(packed))
