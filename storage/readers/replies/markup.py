"""XML and JSON, parsed safely."""

import json
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree


class ReplyError(Exception):
    """A document that is not what its service sends. The message completes "the reply ..." or "the file ..."."""


class RefusalError(ReplyError):
    """A document in which the service declines the request, so that asking again cannot help."""


class TooLargeError(RefusalError):
    """A refusal that a request for fewer days may escape."""


def parse_xml(data: bytes | str) -> Element:
    """With no document type, and so no entities. Tags lose their namespaces."""
    try:
        root: Element = ElementTree.fromstring(data, forbid_dtd=True)
    except DefusedXmlException:
        raise ReplyError("declares a document type or entities, which are not allowed") from None
    except (ParseError, ValueError, LookupError) as fault:
        raise ReplyError(f"is not complete XML ({fault})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def parse_json(data: bytes | str) -> Any:
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as fault:
        raise ReplyError(f"is not complete JSON ({fault})") from None


def text_of(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()
