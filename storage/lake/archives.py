"""Archives: one file that holds a month of a folder's daily files.

    YYYY-MM.parquet    the rows of a table's slices, in the order of their days
    YYYY-MM.zip        the .npz files of working arrays

A day is either in its own file or in the archive. An archive is always replaced whole.
"""

import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple
from zipfile import ZipFile, ZipInfo

import pyarrow as pa
import pyarrow.parquet as pq

from storage.cache import Cache, signature
from storage.errors import DamagedFileError
from storage.lake.damage import damaged_file_error, decoding, note_damage
from storage.lake.parquet import conformed, read_whole, unify, writer_for

DAY_FILE = re.compile(r"\d{4}-\d\d-\d\d\.(parquet|npz)")
ARCHIVE_FILE = re.compile(r"\d{4}-\d\d\.(parquet|zip)")

_DAYS_METADATA_KEY = b"flexbid.days"
_ROW_GROUP_ROWS = 100_000
_CONTENTS = Cache(64 << 20)

Changes = Mapping[str, Path | None]
"""For a day's file name, the file with its new content, or None to remove it."""


class _Place(NamedTuple):
    """Where a day's rows are. No day is split between row groups."""

    row_group: int
    offset: int
    rows: int


def archive_for(day_file: Path) -> Path:
    """Return the path of the archive that a day's file belongs in."""
    return day_file.with_name(day_file.name[:7] + (".zip" if day_file.suffix == ".npz" else ".parquet"))


def archived_names(archive: Path) -> frozenset[str]:
    """Return the names of the days' files in an archive. One that is absent or damaged has none."""
    version = signature(archive)
    if version is None:
        return frozenset()
    try:
        return _CONTENTS.get(version, lambda: frozenset(list_archive(archive)), lambda names: 100 * len(names))
    except DamagedFileError as error:
        note_damage(error)
        return frozenset()


def is_archived(day_file: Path) -> bool:
    return bool(DAY_FILE.fullmatch(day_file.name)) and day_file.name in archived_names(archive_for(day_file))


def list_archive(archive: Path) -> list[str]:
    """Return the names of the days' files in an archive, or raise a DamagedFileError."""
    with decoding(archive), archive.open("rb") as file:
        if archive.suffix == ".zip":
            with ZipFile(file) as members:
                return members.namelist()
        return list(_places(pq.ParquetFile(file)))


def archived_rows(day_file: Path, schema: pa.Schema | None = None) -> pa.Table:
    """Return an archived day's rows, with the columns of `schema` if it is given."""
    archive = archive_for(day_file)
    with decoding(archive), archive.open("rb") as file:
        # The key comes from the open file, since the path may lead to a newer archive at any moment.
        status = os.fstat(file.fileno())
        version = (str(archive), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        places = _CONTENTS.get(("places", version), lambda: _places(pq.ParquetFile(file)), lambda each: 200 * len(each))
        place = places.get(day_file.name, _Place(0, 0, 0))

        def load() -> pa.Table:
            stored = pq.ParquetFile(file, page_checksum_verification=True)
            rows = stored.read_row_group(place.row_group, use_threads=False).replace_schema_metadata()
            return rows if schema is None else conformed(rows, schema)

        group = _CONTENTS.get((version, place.row_group, schema), load, lambda rows: rows.nbytes)
    return group.slice(place.offset, place.rows)


def archived_bytes(day_file: Path) -> BinaryIO:
    """Return an archived .npz file, in memory."""
    archive = archive_for(day_file)
    with decoding(archive), ZipFile(archive) as members:
        return io.BytesIO(members.read(day_file.name))


def write_archive(file: BinaryIO, archive: Path, changes: Changes) -> None:
    """Write a new version of an archive. An archived day that cannot be read is noted, and left out."""
    sources = dict.fromkeys(archived_names(archive), archive) | dict(changes)
    days = {name: source for name, source in sorted(sources.items()) if source is not None}
    if archive.suffix == ".parquet":
        write_rows_by_day(file, dict(_readable_tables(archive, days)))
        return
    with ZipFile(file, "w") as members:
        for name, source in days.items():
            if source != archive:
                check_zip(source)
                members.writestr(ZipInfo(name), source.read_bytes())
                continue
            try:
                members.writestr(ZipInfo(name), archived_bytes(archive.with_name(name)).read())
            except DamagedFileError as error:
                note_damage(error)


def check_zip(path: Path) -> None:
    """Raise a DamagedFileError unless every member of a .zip or .npz file matches its checksum."""
    with decoding(path), ZipFile(path) as members:
        if name := members.testzip():
            raise damaged_file_error(path, f"{name} fails its checksum")


def write_rows_by_day(file: BinaryIO, tables: Mapping[str, pa.Table]) -> None:
    """Write an archive of slices, which are given by their file names."""
    schema = unify([rows.schema for rows in tables.values()] or [pa.schema({"delivery_day": pa.date32()})])
    groups: list[list[pa.Table]] = [[]]
    places = {}
    for name, rows in tables.items():
        if len(rows) and sum(map(len, groups[-1])) >= _ROW_GROUP_ROWS:
            groups.append([])
        places[name] = _Place(len(groups) - 1, offset=sum(map(len, groups[-1])), rows=len(rows))
        groups[-1].append(conformed(rows, schema))
    with writer_for(file, schema.with_metadata({_DAYS_METADATA_KEY: json.dumps(places)})) as writer:
        for group in groups:
            rows = pa.concat_tables(group or [schema.empty_table()])
            writer.write_table(rows, row_group_size=max(len(rows), 1))


def _readable_tables(archive: Path, days: Mapping[str, Path]) -> Iterator[tuple[str, pa.Table]]:
    for name, source in days.items():
        if source != archive:
            yield name, read_whole(source)
            continue
        try:
            yield name, archived_rows(archive.with_name(name))
        except DamagedFileError as error:
            note_damage(error)


def _places(stored: pq.ParquetFile) -> dict[str, _Place]:
    return {name: _Place(*place) for name, place in json.loads(stored.metadata.metadata[_DAYS_METADATA_KEY]).items()}
