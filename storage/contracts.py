"""Reads contracts.csv: the ids that an exchange gives to its auctions and their products, for order files."""

from pathlib import Path

import pandas as pd

from storage.errors import InputError
from storage.markets import DAY_AHEAD, markets_of
from storage.readers import read_table
from storage.tables import refuse_rows
from storage.workspace import OpenedWorkspace

FILE = "contracts.csv"
_REQUIRED_COLUMNS = ("start", "contract_id")
COLUMNS = (*_REQUIRED_COLUMNS, "end", "auction", "auction_id")
_TIME_WITH_OFFSET = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.0+)?)? ?(Z|[+-]\d\d(:?\d\d)?)"


def contracts_of(workspace: OpenedWorkspace, auction: str, products: pd.DataFrame) -> pd.DataFrame | None:
    """Return `contract_id` and `auction_id` for each row of `products`, which has `start` and `end`.

    Return None if the workspace has no contracts.csv.
    """
    path = workspace.root / FILE
    if not path.exists():
        return None
    rows = _read(path, markets_of(workspace.settings).names)
    length = products["end"].iloc[0] - products["start"].iloc[0]
    is_wanted = (rows.auction == auction) & rows.start.isin(products["start"])
    has_same_length = rows.end.isna() | (rows.end - rows.start == length)
    rows = rows[is_wanted & has_same_length].drop_duplicates(list(COLUMNS))

    twice = rows.start.duplicated()
    refuse_rows(path, rows, twice, lambda _: "this product is listed twice. Keep one row, or add `end`.")
    reused = rows.contract_id.duplicated()
    refuse_rows(path, rows, reused, lambda row: f'"{row.contract_id}" names two products. Correct one.')
    lacking = products["start"][~products["start"].isin(rows.start)]
    if len(lacking):
        raise InputError(
            f"{path}: there is no contract of {auction} that starts at {lacking.iloc[0]:%Y-%m-%dT%H:%MZ} and lasts "
            f"{length / pd.Timedelta(minutes=1):.0f} minutes. Add the day's contracts from your exchange."
        )
    with_id = rows[rows.auction_id != ""]
    differs = with_id.auction_id != next(iter(with_id.auction_id), "")
    refuse_rows(
        path, with_id, differs, lambda _: "auction_id differs from that of the day's other products. Correct it."
    )
    return rows.set_index("start").loc[products["start"], ["contract_id", "auction_id"]]


def _read(path: Path, auctions: tuple[str, ...]) -> pd.DataFrame:
    table = read_table(path).rename(columns=lambda name: str(name).strip().lower().replace(" ", "_"))
    for name in _REQUIRED_COLUMNS:
        if name not in table:
            raise InputError(f"{path}: the column {name} is missing. Add it.")
    rows = table.reindex(columns=list(COLUMNS)).astype("str").fillna("").apply(lambda text: text.str.strip())
    rows = rows.assign(line=table.line, auction=rows.auction.str.lower().replace("", DAY_AHEAD))
    refuse_rows(path, rows, rows.contract_id == "", lambda _: "contract_id is empty. Fill it in.")
    is_unknown = ~rows.auction.isin(auctions)
    refuse_rows(path, rows, is_unknown, lambda row: f'auction is "{row.auction}". Write one of {", ".join(auctions)}.')
    return rows.assign(start=_parse_times(path, rows, "start"), end=_parse_times(path, rows, "end"))


def _parse_times(path: Path, rows: pd.DataFrame, name: str) -> pd.Series:
    """Parse a column of times, which must state their offset: a wrong guess would move every order by hours."""
    text = rows[name]
    with_offset = text.where(text.str.fullmatch(_TIME_WITH_OFFSET))
    times = pd.to_datetime(with_offset, utc=True, format="ISO8601", errors="coerce")
    is_invalid = times.isna() & ((text != "") | (name in _REQUIRED_COLUMNS))
    remedy = "Write it with its offset, as 2026-03-29T03:00+02:00 or 2026-03-29T01:00Z."
    refuse_rows(path, rows, is_invalid, lambda row: f'{name} is "{row[name]}". {remedy}')
    return times
