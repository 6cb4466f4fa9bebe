"""contracts.csv: the ids that an exchange gives to its auctions and to their products."""

from pathlib import Path

import pandas as pd

from storage.calendar import AUCTIONS, DAY_AHEAD
from storage.errors import InputError
from storage.readers import read_table
from storage.tables import refuse_rows

FILE = "contracts.csv"
COLUMNS = ("start", "contract_id", "end", "auction", "auction_id")
_WITH_OFFSET = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.0+)?)? ?(Z|[+-]\d\d(:?\d\d)?)"


def contracts_of(root: Path, auction: str, products: pd.DataFrame) -> pd.DataFrame | None:
    """`contract_id` and `auction_id` for each row of `products`, which has `start` and `end`. None with no file."""
    path = root / FILE
    if not path.exists():
        return None
    rows = _read(path)
    length = products["end"].iloc[0] - products["start"].iloc[0]
    own = (rows.auction == auction) & rows.start.isin(products["start"])
    rows = rows[own & (rows.end.isna() | (rows.end - rows.start == length))].drop_duplicates(list(COLUMNS))
    refuse_rows(
        path, rows, rows.start.duplicated(), lambda _: "this product is listed twice. Keep one row, or add `end`."
    )
    refuse_rows(
        path, rows, rows.contract_id.duplicated(), lambda r: f'"{r.contract_id}" names two products. Correct one.'
    )
    if len(lacking := products["start"][~products["start"].isin(rows.start)]):
        raise InputError(
            f"{path}: there is no contract of {auction} that starts at {lacking.iloc[0]:%Y-%m-%dT%H:%MZ} and lasts "
            f"{length / pd.Timedelta(minutes=1):.0f} minutes. Add the day's contracts from your exchange."
        )
    named = rows[rows.auction_id != ""]
    other = named.auction_id != next(iter(named.auction_id), "")
    refuse_rows(path, named, other, lambda _: "auction_id differs from that of the day's other products. Correct it.")
    return rows.set_index("start").loc[products["start"], ["contract_id", "auction_id"]]


def _read(path: Path) -> pd.DataFrame:
    table = read_table(path).rename(columns=lambda name: str(name).strip().lower().replace(" ", "_"))
    if lacking := [name for name in COLUMNS[:2] if name not in table]:
        raise InputError(f"{path}: the column {lacking[0]} is missing. Add it.")
    rows = table.reindex(columns=list(COLUMNS)).astype("str").fillna("").apply(lambda text: text.str.strip())
    rows = rows.assign(line=table.line, auction=rows.auction.str.lower().replace("", DAY_AHEAD))
    refuse_rows(path, rows, rows.contract_id == "", lambda _: "contract_id is empty. Fill it in.")
    choices = ", ".join(AUCTIONS)
    refuse_rows(
        path, rows, ~rows.auction.isin(AUCTIONS), lambda row: f'auction is "{row.auction}". Write one of {choices}.'
    )
    return rows.assign(start=_times(path, rows, "start"), end=_times(path, rows, "end"))


def _times(path: Path, rows: pd.DataFrame, name: str) -> pd.Series:
    """A guess at the zone would move every order by an hour or two, so none is made."""
    text = rows[name]
    times = pd.to_datetime(text.where(text.str.fullmatch(_WITH_OFFSET)), utc=True, format="ISO8601", errors="coerce")
    remedy = "Write it with its offset, as 2026-03-29T03:00+02:00 or 2026-03-29T01:00Z."
    refuse_rows(
        path, rows, times.isna() & ((text != "") | (name == "start")), lambda r: f'{name} is "{r[name]}". {remedy}'
    )
    return times
