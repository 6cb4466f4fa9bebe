"""Tables in HTML or in Excel's XML of 2003, which many portals hand out under the name .xls."""

import re
from html.parser import HTMLParser

from storage import limits
from storage.encoding import decode, marked_encoding
from storage.errors import InputError
from storage.readers.formats.layout import sheet_from_rows
from storage.readers.formats.source import Source
from storage.readers.sheet import Sheet
from storage.settings.files import ReadOptions


def is_web_table(source: Source) -> bool:
    head = source.head(200_000)
    text = head.decode(marked_encoding(head[:400]) or "utf-8", errors="ignore")
    return text.lstrip("\ufeff \t\r\n").startswith("<") and bool(re.search(r"(?i)<(?:ss:)?table[\s>]", text))


def read_web_table(source: Source, options: ReadOptions) -> Sheet:
    parser = _Rows(source)
    try:
        parser.feed(decode(source.path, source.whole(), options.encoding)[0])
    except AssertionError:  # Python's way to reject a declaration.
        raise InputError(f"{source.path}: the web page is damaged. Export the data again.") from None
    rows = [[" ".join("".join(cell).split()) for cell in row] for row in parser.rows]
    sheet = sheet_from_rows(source.path, options, rows, list(range(1, len(rows) + 1)), separator="")
    sheet.notes.insert(0, "Format: a table in HTML or XML")
    return sheet


class _Rows(HTMLParser):
    """The rows of all tables in turn, each cell as its pieces of text."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source, self.cells = source, 0
        self.rows: list[list[list[str]]] = []
        self.open_cell: list[str] | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.removeprefix("ss:")
        if tag in ("tr", "row"):
            self.rows.append([])
        elif tag in ("td", "th", "cell") and self.rows:
            numbers = {name: int(text) for name, text in attrs if text and text.isdecimal() and len(text) < 4}
            before = max(numbers.get("ss:index", 0) - 1 - len(self.rows[-1]), 0)
            after = max(numbers.get("colspan", 1) - 1, numbers.get("ss:mergeacross", 0))
            self.open_cell = []
            self.rows[-1] += [*[[]] * before, self.open_cell, *[[]] * after]
            self.cells += before + 1 + after
            if self.cells > limits.WORKBOOK_CELLS:
                raise InputError(
                    f"{self.source.path}: the table is above the limit of {limits.WORKBOOK_CELLS:,} cells."
                )

    def handle_endtag(self, tag: str) -> None:
        if tag.removeprefix("ss:") in ("td", "th", "cell", "tr", "table"):
            self.open_cell = None

    def handle_data(self, data: str) -> None:
        if self.open_cell is not None:
            self.open_cell.append(data)
