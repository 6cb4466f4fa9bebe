"""Tables in HTML or in Excel 2003 XML, which many portals hand out under the name .xls."""

import re
from html.parser import HTMLParser
from pathlib import Path

from storage import limits
from storage.encoding import decode
from storage.errors import InputError
from storage.readers.formats.rows import sheet_from_rows
from storage.readers.sheet import Sheet
from storage.readers.sources import SourceFile
from storage.settings.files import ReadOptions


def is_web_table(source: SourceFile) -> bool:
    text = source.head_text(200_000)
    return text.lstrip("\ufeff \t\r\n").startswith("<") and bool(re.search(r"(?i)<(?:ss:)?table[\s>]", text))


def read_web_table(source: SourceFile, options: ReadOptions) -> Sheet:
    text, _ = decode(source.path, source.read_all(), options.encoding)
    parser = _TableParser(source.path)
    try:
        parser.feed(text)
    except AssertionError:  # This is how HTMLParser rejects a malformed declaration.
        raise InputError(f"{source.path}: the web page is damaged. Export the data again.") from None
    rows = [[" ".join("".join(pieces).split()) for pieces in row] for row in parser.rows]
    sheet = sheet_from_rows(source.path, options, rows, list(range(1, len(rows) + 1)), separator="")
    sheet.describe_format("a table in HTML or XML")
    return sheet


class _TableParser(HTMLParser):
    """Collects the rows of all tables in a document, with each cell as a list of pieces of text.

    HTML has <tr><td colspan="2">, and Excel's XML has <Row><Cell ss:Index="3" ss:MergeAcross="1">.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.rows: list[list[list[str]]] = []
        self.open_cell: list[str] | None = None
        self.cell_count = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.removeprefix("ss:")
        if tag in ("tr", "row"):
            self.rows.append([])
        elif tag in ("td", "th", "cell") and self.rows:
            self._start_cell({name: int(text) for name, text in attrs if text and text.isdecimal() and len(text) < 4})

    def _start_cell(self, attributes: dict[str, int]) -> None:
        row = self.rows[-1]
        skipped_before = max(attributes.get("ss:index", 0) - 1 - len(row), 0)
        merged_after = max(attributes.get("colspan", 1) - 1, attributes.get("ss:mergeacross", 0))
        self.open_cell = []
        row.extend([[]] * skipped_before)
        row.append(self.open_cell)
        row.extend([[]] * merged_after)
        self.cell_count += skipped_before + 1 + merged_after
        if self.cell_count > limits.WORKBOOK_CELLS:
            raise InputError(f"{self.path}: the table is above the limit of {limits.WORKBOOK_CELLS:,} cells.")

    def handle_endtag(self, tag: str) -> None:
        if tag.removeprefix("ss:") in ("td", "th", "cell", "tr", "table"):
            self.open_cell = None

    def handle_data(self, data: str) -> None:
        if self.open_cell is not None:
            self.open_cell.append(data)
