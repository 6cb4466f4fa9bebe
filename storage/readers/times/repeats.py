"""Times that come again with other values, because the rows hold several meters, stations or the like."""

import numpy as np
import pandas as pd

from storage.readers.numbers import is_number
from storage.readers.sheet import Floats, Sheet, listed, quote
from storage.readers.times.clock import Rows
from storage.readers.times.steps import series_order


def refuse_mixed_series(sheet: Sheet, times: list[Floats], rows: Rows) -> None:
    """Names the column that tells such rows apart. With none they are plain duplicates, which ingest refuses."""
    order = series_order(rows.series, times[0])
    again = (np.diff(times[0][order]) == 0) & (np.diff(rows.series[order]) == 0)
    if not again.any():
        return
    members = np.arange(len(rows.series))[order][np.r_[again, False] | np.r_[False, again]][:100_000]
    keys = pd.DataFrame([rows.series[members], *(seconds[members] for seconds in times)]).T
    group = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
    values = pd.DataFrame({place: column[members] for place, column in enumerate(rows.values)})

    def clashes(by: np.ndarray) -> np.ndarray:
        grouped = values.groupby(by)
        return (grouped.transform("max") > grouped.transform("min")).any(axis=1).to_numpy()

    if not (clashing := clashes(group)).any():
        return
    telling = {}
    for heading in (heading for heading in sheet.columns if heading not in sheet.accounted):
        cells = sheet.cells(heading)
        is_label = all(text.isdigit() or not is_number(text) for text in cells.texts[:50]) or len(cells.texts) < 10
        if not is_label or 2 * len(cells.texts) > len(sheet):
            continue
        if not clashes(group * len(cells.texts) + cells.codes[members]).any():
            telling[heading] = cells.texts
    if telling:
        heading = min(telling, key=lambda heading: len(telling[heading]))
        example = quote(f"{heading}={telling[heading][0]}")
        registers = " If they are registers of one meter, name them with --column import_kwh=VALUE and the like."
        raise sheet.error(
            f"this time comes again with other values, where {quote(heading)} is {listed(telling[heading], 4)}. "
            f"Pick the rows to read, as in --where {example}.{registers * bool(sheet.origins)}",
            int(members[clashing.argmax()]),
        )
