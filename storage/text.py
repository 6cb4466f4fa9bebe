"""Normalizes the text of input files for matching, and formats it for messages."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

_MAX_QUOTED_CHARACTERS = 80
# Letters that Unicode does not decompose, and currency signs, which must survive as words.
_TRANSLITERATIONS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "€": " eur ", "£": " gbp ", "$": " usd ", "¢": " ct "}
)


def unaccented(text: str) -> str:
    """Return the text in lower case, without accents, and with currency signs spelled out."""
    decomposed = unicodedata.normalize("NFKD", text).casefold().translate(_TRANSLITERATIONS)
    return "".join(letter for letter in decomposed if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def snake_case(text: str) -> str:
    """Return lower-case words joined by underscores: "Price [€/MWh]" becomes price_eur_per_mwh."""
    # Split camel case without splitting a unit: "kWhImport", "ImportkWh" (but not "PeakWh") and "startTime".
    text = re.sub(r"(?<=[kM]Wh|UTC|CET)(?=[A-Z][a-z])", " ", text)
    text = re.sub(r"(?<=[a-z])(?<![Pp]ea)(?=kW)", " ", text)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    text = unaccented(text)
    # Spell out the signs that give a direction: "A+", "+A", "A-", "-A" and "- price". "UTC+1" has none.
    text = re.sub(r"(?<![a-z0-9])(a?)\s?\+(?!\d)|\+(?=a\b)", r" \1 plus ", text)
    text = re.sub(r"(?<![a-z0-9])a-(?![a-z0-9])|(?<![a-z0-9])-a\b", " a minus ", text)
    text = re.sub(r"^\s*-\s", " minus ", text)
    text = re.sub(r"[\W_]+", "_", text.replace("/", " per ")).strip("_")
    # Join a prefix to its unit, so that "k Wh" is not read as Wh.
    return re.sub(r"(?<![^_])([km]|kilo|mega)_(?=wh?(?:_|$)|watt)", r"\1", text)


def quote(text: str) -> str:
    """Return text from a file in double quotes, shortened and printable, for use in a message."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text[:_MAX_QUOTED_CHARACTERS])
    return f'"{shown}..."' if len(text) > _MAX_QUOTED_CHARACTERS else f'"{shown}"'


def counted(count: int | np.integer, noun: str) -> str:
    """Return a count with its noun: "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(texts: Iterable[str], most: int = 6) -> str:
    """Return the first `most` texts in quotes, followed by the number of the others."""
    names = list(texts)
    shown = ", ".join(map(quote, names[:most]))
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown
