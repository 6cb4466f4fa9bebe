"""Leaves the bad rows out of a file with several homes or devices, so that one's fault costs no other its readings."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from storage.errors import RowError
from storage.notices import Notice
from storage.tables import OWNER_COLUMNS, isin_ids
from storage.text import listed

# With more bad rows than this, the cause is more likely a unit or a meter, and the owner's other rows are in doubt too.
_MAX_BAD_ROWS_PER_OWNER = 4
_MAX_ATTEMPTS = 50


@dataclass
class BadRows:
    """What has been found wrong with one file so far."""

    errors: list[RowError] = field(default_factory=list)
    lines: dict[str, set[int] | None] = field(default_factory=dict)
    """By owner, the lines to leave out, or None for all. The owner of a line whose id cannot be read is ""."""

    def add(self, error: RowError) -> bool:
        """Record an error's rows. Return whether it is worth trying the file again without them."""
        self.errors.append(error)
        is_progress = False
        for owner, line in error.rows:
            known = self.lines.setdefault(owner, set())
            if known is None or line in known:
                continue
            is_progress = True
            if line is not None and len(known) < _MAX_BAD_ROWS_PER_OWNER:
                known.add(line)
            elif owner:
                self.lines[owner] = None
            else:
                return False
        return is_progress and len(self.errors) < _MAX_ATTEMPTS

    def removed_from(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table without the bad rows. Raise the first error if that would spare nobody's readings."""
        if not self.lines or table.empty:
            return table
        is_bad = np.zeros(len(table), bool)
        whole = [owner for owner, lines in self.lines.items() if lines is None]
        single = [(owner, line) for owner, lines in self.lines.items() for line in lines or ()]
        owners: set[str] = set()
        for name in table.columns.intersection(OWNER_COLUMNS):
            ids = table[name].astype("str")
            is_bad |= isin_ids(ids, whole)
            if single:
                is_bad |= pd.MultiIndex.from_arrays([ids, table.line]).isin(single)
            owners = max(owners, set(ids.unique()), key=len)
        is_one_owners_file = len(owners) == 1 and not self.lines.keys() - owners - {""}
        if is_bad.all() or is_one_owners_file:
            raise self.errors[0]
        return without_rows(table, is_bad)

    def notice(self) -> Notice:
        whole = [owner for owner, lines in self.lines.items() if lines is None]
        count = sum(len(lines) for lines in self.lines.values() if lines)
        parts = [f"{count:,} bad {'row' if count == 1 else 'rows'}"] if count else []
        if whole:
            parts.append(f"all rows of {listed(whole)}")
        return Notice.warning("bad_rows", f"{self.errors[0]} The file was taken in without {' and '.join(parts)}.")


def without_rows(table: pd.DataFrame, mask: np.ndarray) -> pd.DataFrame:
    """Drop rows, and with them the ids that no other row has."""
    if not mask.any():
        return table
    table = table[~mask].reset_index(drop=True)
    return table.assign(
        **{name: table[name].cat.remove_unused_categories() for name in table.select_dtypes("category")}
    )
