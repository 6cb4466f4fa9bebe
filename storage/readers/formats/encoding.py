"""Text, in whichever encoding it was saved."""

import codecs
import re
from itertools import islice
from pathlib import Path

from storage.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = re.compile("[\udc80-\udcff]")
# Western languages put at most two accented letters in a row. More are another script's code page.
_OTHER_SCRIPT = re.compile("[\udc80-\udcff][^\x00-\x7f]{2}|[\udc81\udc8d\udc8f\udc90\udc9d]")
_IN_PLACE = re.compile(
    "[a-zA-Z][à-öø-üßš]|[à-öø-üßš][a-zA-Z]|[^a-z][À-ÖØ-Ü][a-zA-Z]|[A-Z][À-ÖØ-Ü]|[\xa0€£°²³µ]|[^a-zA-Z]–[^a-zA-Z]"
)


def marked_encoding(head: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 without one."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for name, zeros, letters in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if zeros.count(0) > 0.8 * len(zeros) and 0 not in letters:
            return name
    return None


def decode(path: Path, data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding. Bytes that are not UTF-8 are Windows-1252 or Mac Roman."""
    name = marked_encoding(data[:400]) or encoding or "utf-8"
    try:
        text = data.decode(name, errors="surrogateescape" if name == "utf-8" else "strict")
    except UnicodeError:
        raise InputError(f"{path}: the file is not valid {name}. Save it as UTF-8, or pass --encoding.") from None
    from_a_mac = "\r" in text and "\n" not in text
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > 5:
        raise InputError(f"{path}: this is not text, xlsx or Parquet. Export the data again as one of those.")
    if text.isascii() or not _STRAY.search(text):
        return text, name
    doubts = {page: _doubts(text, page) for page in ("cp1252", "mac_roman")}
    if not doubts["mac_roman"] and (doubts["cp1252"] or from_a_mac):
        return _in_code_page(text, "mac_roman"), "mac_roman"
    if other := _OTHER_SCRIPT.search(text):
        line = text.count("\n", 0, other.start()) + 1
        raise InputError(
            f"{path}, line {line}: the text is neither UTF-8 nor Western European. "
            "Save the file as UTF-8, or pass --encoding with its code page, such as cp1250."
        )
    return _in_code_page(text, "cp1252"), "cp1252"


def _in_code_page(text: str, page: str) -> str:
    return _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode(page, errors="replace"), text)


def _doubts(text: str, page: str) -> int:
    """How many of the first letters beyond ASCII would be out of place in a Western European text."""
    around = [f" {text[max(stray.start() - 1, 0) : stray.end() + 1]} " for stray in islice(_STRAY.finditer(text), 200)]
    return sum(not _IN_PLACE.search(_in_code_page(each, page)) for each in around)
