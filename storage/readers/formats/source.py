"""The content of a file, unpacked, within the limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, BinaryIO

from storage import limits
from storage.errors import InputError
from storage.readers.sheet import quote

ARCHIVE_FAULTS = (zipfile.BadZipFile, OSError, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)
_STREAMS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Source:
    """A file on disk, or the `unpacked` content of one."""

    path: Path
    size: int
    unpacked: bytes | None = None
    member: str = ""

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def whole(self) -> bytes:
        limits.check_bytes(self.path, self.size, limits.DOCUMENT_BYTES, "a file that is not regular CSV or Parquet")
        return self.head(-1)


def open_sources(path: Path, member: str | None = None) -> list[Source]:
    """The file itself, or what it packs. A workbook counts as a file, though it is an archive too."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check its name.")
    source = Source(path, path.stat().st_size)
    limits.check_bytes(path, source.size, limits.FILE_BYTES)
    left, sources = limits.UNPACKED_BYTES, []
    for outer in unpack(source, member):  # Deliveries are often a zip of files that are packed themselves.
        sources += [outer] if outer is source else unpack(outer, limit=max(left, 1))
        left = limits.UNPACKED_BYTES - sum(each.size for each in sources)
    return sources


def unpack(source: Source, member: str | None = None, limit: int | None = None) -> list[Source]:
    limit = limit or limits.UNPACKED_BYTES
    magic = source.head(8)
    try:
        for mark, opener in _STREAMS.items():
            if re.match(mark, magic):
                return [_decompress(source, opener, limit)]
        if magic.startswith(b"PK\x03\x04"):
            return _unzip(source, member, limit)
    except ARCHIVE_FAULTS:
        raise InputError(f"{source.path}: the archive is damaged or has a password. Get the file again.") from None
    return [source]


def _decompress(source: Source, opener: Callable[[BinaryIO], Any], limit: int) -> Source:
    with source.open() as stream, opener(stream) as packed:
        size = 0
        while block := packed.read(limits.MEBIBYTE):  # The size that an archive declares cannot be trusted.
            size += len(block)
            limits.check_bytes(source.path, size, limit, "the unpacked size")
        packed.seek(0)
        return Source(source.path, size, packed.read(), source.member)


def _unzip(source: Source, member: str | None, limit: int) -> list[Source]:
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        entries = [
            entry
            for entry in archive.infolist()
            if not entry.is_dir() and not Path(entry.filename).name.startswith(".")
        ]
        size = sum(entry.file_size for entry in entries)
        if "xl/workbook.xml" in archive.namelist():
            limits.check_bytes(source.path, size, limits.DOCUMENT_BYTES, "the unpacked workbook")
            return [source]
        if "mimetype" in archive.namelist() or "[Content_Types].xml" in archive.namelist():
            raise InputError(f"{source.path}: this kind of office document is not read. Save it as xlsx or CSV.")
        limits.check_bytes(source.path, size, limit, "the unpacked size")
        chosen = [entry for entry in entries if member is None or _is_named(entry.filename, member)]
        if not chosen:
            names = ", ".join(quote(entry.filename) for entry in entries[:10]) or "nothing"
            raise InputError(f"{source.path}: the archive holds {names}. Name a file in it with --sheet.")
        sources = []
        for entry in chosen:
            with archive.open(entry) as packed:
                sources.append(Source(source.path, entry.file_size, packed.read(entry.file_size), entry.filename))
        return sources


def _is_named(filename: str, pattern: str) -> bool:
    return any(name == pattern or fnmatch(name, pattern) for name in (filename, Path(filename).name))
