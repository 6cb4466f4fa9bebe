"""What the parsers of all replies share: their errors, and safe parsing of XML and JSON."""

import json
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import pandas as pd
from defusedxml import DefusedXmlException, ElementTree


class ReplyError(Exception):
    """A document is not what its service should send. The message completes "the reply ..." or "the file ..."."""


class RefusalError(ReplyError):
    """The service declined the request, so asking again cannot help."""


class TooLargeError(RefusalError):
    """The request was for too much data. One for fewer days may succeed."""


def parse_xml(data: bytes | str) -> Element:
    """Parse XML, and strip the namespaces from its tags. A document type is refused, because it can define entities."""
    try:
        root: Element = ElementTree.fromstring(data, forbid_dtd=True)
    except DefusedXmlException:
        raise ReplyError("declares a document type or entities, which are not allowed") from None
    except (ParseError, ValueError, LookupError) as error:
        raise ReplyError(f"is not complete XML ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def parse_json(data: bytes | str) -> Any:
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ReplyError(f"is not complete JSON ({error})") from None


def text_of(element: Element, path: str) -> str:
    """Return the text of the first element at a path, or "" if there is none."""
    return (element.findtext(path) or "").strip()


def with_utc_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """Convert the columns `start` and `end` from Unix seconds to times in UTC."""
    return table.assign(
        start=pd.to_datetime(table["start"], unit="s", utc=True).dt.as_unit("us"),
        end=pd.to_datetime(table["end"], unit="s", utc=True).dt.as_unit("us"),
    )
