"""Decodes text files, in whichever encoding they were saved."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from storage import limits
from storage.errors import InputError

# This many bytes from the start of a file are enough to tell its encoding.
SNIFF_BYTES = 400

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The "surrogateescape" handler turns each byte that is not valid UTF-8 into the character U+DC00 + byte.
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# Western languages put at most two accented letters in a row. More, or a byte that Windows-1252 leaves undefined,
# point to the code page of another script.
_OTHER_SCRIPT = re.compile("[\udc80-\udcff][^\x00-\x7f]{2}|[\udc81\udc8d\udc8f\udc90\udc9d]")
# Where Western text has characters beyond ASCII: in "Zähler", "Überschuss" or "ZÄHLER", as a symbol, or as a dash.
_PLAUSIBLE_WESTERN = re.compile(
    "[a-zA-Z][à-öø-üßš]|[à-öø-üßš][a-zA-Z]|[^a-z][À-ÖØ-Ü][a-zA-Z]|[A-Z][À-ÖØ-Ü]|[\xa0€£°²³µ]|[^a-zA-Z]–[^a-zA-Z]"
)


def read_text(path: Path) -> str:
    """Return the text of a settings file.

    What copying from a web page adds is removed: no-break spaces and code fences. Lines keep their numbers.
    """
    with os_errors_as_input_errors(path):
        limits.check_bytes(path, path.stat().st_size, limits.SETTINGS_BYTES)
        text, _ = decode(path, path.read_bytes())
    text = text.replace("\xa0", " ").replace("\u200b", "")
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text)


@contextmanager
def os_errors_as_input_errors(path: Path) -> Iterator[None]:
    """Report a failure to read `path` as an error that the user can fix."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: the file cannot be read: {error.strerror or error}. Check its path and rights."
        ) from None


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark declares, or UTF-16 if every second byte is zero."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    even_bytes = head[::2]
    odd_bytes = head[1::2]
    for name, high_bytes, low_bytes in (("utf-16-le", odd_bytes, even_bytes), ("utf-16-be", even_bytes, odd_bytes)):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and 0 not in low_bytes:
            return name
    return None


def decode(path: Path, data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, with Unix line ends, and the name of its encoding.

    A byte-order mark overrides `encoding`. In a file that should be UTF-8, invalid bytes are read as Windows-1252 or
    Mac Roman.
    """
    name = marked_encoding(data[:SNIFF_BYTES]) or encoding or "utf-8"
    try:
        text = data.decode(name, errors="surrogateescape" if name == "utf-8" else "strict")
    except UnicodeError:
        raise InputError(f"{path}: the file is not valid {name}. Save it as UTF-8, or pass --encoding.") from None
    has_mac_line_ends = "\r" in text and "\n" not in text
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    control_characters = re.findall("[\x01-\x08\x0e-\x19]", text[:2000])
    if len(control_characters) > 5:
        raise InputError(f"{path}: this is not text, xlsx or Parquet. Export the data again as one of those.")
    if text.isascii() or not _ESCAPED_BYTE.search(text):
        return text, name
    code_page = _guess_code_page(path, text, has_mac_line_ends)
    return _decode_escaped_bytes(text, code_page), code_page


def _guess_code_page(path: Path, text: str, has_mac_line_ends: bool) -> str:
    if not _count_implausible(text, "mac_roman") and (_count_implausible(text, "cp1252") or has_mac_line_ends):
        return "mac_roman"
    if other_script := _OTHER_SCRIPT.search(text):
        line = text.count("\n", 0, other_script.start()) + 1
        raise InputError(
            f"{path}, line {line}: the text is neither UTF-8 nor Western European. "
            "Save the file as UTF-8, or pass --encoding with its code page, such as cp1250."
        )
    return "cp1252"


def _decode_escaped_bytes(text: str, code_page: str) -> str:
    return _ESCAPED_BYTE.sub(lambda match: bytes([ord(match[0]) - 0xDC00]).decode(code_page, errors="replace"), text)


def _count_implausible(text: str, code_page: str) -> int:
    """Count how many of the first 200 escaped bytes the code page would turn into something unlike Western text."""
    count = 0
    for match in islice(_ESCAPED_BYTE.finditer(text), 200):
        with_neighbours = text[max(match.start() - 1, 0) : match.end() + 1]
        if not _PLAUSIBLE_WESTERN.search(_decode_escaped_bytes(f" {with_neighbours} ", code_page)):
            count += 1
    return count
