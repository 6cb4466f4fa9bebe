"""Markdown for Prefect's artifacts, in which users' text stays text."""

import base64
import re
from dataclasses import dataclass

from flows.report.table import Table
from flows.report.tables import synthetic_caveat
from storage.workspace import OpenedWorkspace

MARKUP = re.compile(r"[\\`*_\[\]<>|&~#!$]")


@dataclass(frozen=True)
class Artifact:
    """Prefect keeps the artifacts of one `key` as its versions."""

    key: str
    description: str
    markdown: str


def artifact(site: OpenedWorkspace, name: str, title: str, *blocks: str) -> Artifact:
    key = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")
    blocks = (f"## {text(title)}", synthetic_caveat(site), *blocks)
    return Artifact(key, text(title), "\n\n".join(block for block in blocks if block))


def text(words: str) -> str:
    return MARKUP.sub(r"\\\g<0>", " ".join(words.split()))


def heading(words: str) -> str:
    return f"### {text(words)}"


def bullets(lines: list[str]) -> str:
    return "\n".join(f"- {text(line)}" for line in lines)


def table(content: Table, title: str = "") -> str:
    if not content.rows:
        return ""
    rule = [":--" if i in content.words else "--:" for i in range(len(content.headings))]
    rows = [map(text, content.headings), rule, *(map(text, row) for row in content.rows)]
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return (f"{heading(title)}\n\n" if title else "") + re.sub(r"(?<=\d) %", "\N{NO-BREAK SPACE}%", lines)


def image(png: bytes, description: str) -> str:
    return f"![{text(description)}](data:image/png;base64,{base64.b64encode(png).decode()})"
