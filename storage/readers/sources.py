"""Opens an input file, and unpacks gzip, bzip2, xz and zip within the size limits."""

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
from storage.encoding import SNIFF_BYTES, marked_encoding
from storage.errors import InputError
from storage.text import quote

ZIP_MAGIC = b"PK\x03\x04"
# What the standard library raises for an archive that is damaged or encrypted.
ARCHIVE_ERRORS = (zipfile.BadZipFile, OSError, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)
# The keys are regular expressions for a compressed file's first bytes.
_DECOMPRESSORS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class SourceFile:
    """A file on disk, or content that was `unpacked` from one. `member` is its name in a zip archive."""

    path: Path
    size: int
    unpacked: bytes | None = None
    member: str = ""
    skipped_lines: int = 0
    """In a part of a long text file, the number of lines that are left out between the header and its rows."""

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def head_text(self, size: int = SNIFF_BYTES, default_encoding: str = "utf-8") -> str:
        """Return the start of the file, decoded leniently, for recognizing its format."""
        head = self.head(size)
        return head.decode(marked_encoding(head[:SNIFF_BYTES]) or default_encoding, errors="ignore")

    def read_all(self) -> bytes:
        limits.check_bytes(self.path, self.size, limits.DOCUMENT_BYTES, "a file that is not regular CSV or Parquet")
        return self.head(-1)


def open_sources(path: Path, member: str | None = None) -> list[SourceFile]:
    """Return the file itself, or the files that it packs. `member` is a name or a pattern within a zip archive."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check its name.")
    file = SourceFile(path, path.stat().st_size)
    limits.check_bytes(path, file.size, limits.FILE_BYTES)
    sources: list[SourceFile] = []
    for content in unpack(file, member):
        if content is file:
            return [file]
        # Deliveries are often a zip of files that are compressed themselves.
        remaining_bytes = limits.UNPACKED_BYTES - sum(source.size for source in sources)
        sources += unpack(content, limit=max(remaining_bytes, 1))
    return sources


def unpack(source: SourceFile, member: str | None = None, limit: int | None = None) -> list[SourceFile]:
    """Remove one layer of packing. Any other file is returned as it is, and so is an xlsx workbook."""
    limit = limit or limits.UNPACKED_BYTES
    head = source.head(8)
    try:
        for magic, decompressor in _DECOMPRESSORS.items():
            if re.match(magic, head):
                return [_decompress(source, decompressor, limit)]
        if head.startswith(ZIP_MAGIC):
            return _unzip(source, member, limit)
    except ARCHIVE_ERRORS:
        raise InputError(f"{source.path}: the archive is damaged or has a password. Get the file again.") from None
    return [source]


def _decompress(source: SourceFile, decompressor: Callable[[BinaryIO], Any], limit: int) -> SourceFile:
    with source.open() as stream, decompressor(stream) as content:
        # Measure the content before holding it in memory: the size that the file declares cannot be trusted.
        size = 0
        while block := content.read(limits.MEBIBYTE):
            size += len(block)
            limits.check_bytes(source.path, size, limit, "the unpacked size")
        content.seek(0)
        return SourceFile(source.path, size, content.read(), source.member)


def _unzip(source: SourceFile, member: str | None, limit: int) -> list[SourceFile]:
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        entries = [
            entry
            for entry in archive.infolist()
            if not entry.is_dir() and not Path(entry.filename).name.startswith(".")
        ]
        size = sum(entry.file_size for entry in entries)
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            limits.check_bytes(source.path, size, limits.DOCUMENT_BYTES, "the unpacked workbook")
            return [source]
        if "mimetype" in names or "[Content_Types].xml" in names:  # OpenDocument, or another Office file.
            raise InputError(f"{source.path}: this kind of office document is not read. Save it as xlsx or CSV.")
        limits.check_bytes(source.path, size, limit, "the unpacked size")
        chosen = [entry for entry in entries if member is None or _name_matches(entry.filename, member)]
        if not chosen:
            contents = ", ".join(quote(entry.filename) for entry in entries[:10]) or "nothing"
            raise InputError(f"{source.path}: the archive holds {contents}. Name a file in it with --sheet.")
        sources = []
        for entry in chosen:
            with archive.open(entry) as content:
                sources.append(SourceFile(source.path, entry.file_size, content.read(entry.file_size), entry.filename))
        return sources


def _name_matches(filename: str, pattern: str) -> bool:
    return any(name == pattern or fnmatch(name, pattern) for name in (filename, Path(filename).name))
