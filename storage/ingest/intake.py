"""Takes files and tables into the lake: all of one call, or nothing."""

import math
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from storage import readers
from storage.errors import InputError, nearest
from storage.ingest.checking import Checked, check_reading, check_table
from storage.ingest.ledger import Ledger
from storage.ingest.points import PointMap
from storage.ingest.report import IngestReport, Taken
from storage.ingest.revising import Reviser
from storage.ingest.saving import append_rule, rule_text
from storage.ingest.summing import PointReadings
from storage.input_kinds import KINDS, InputKind, kind_named
from storage.inputs.store import InputStore
from storage.lake.commit import InputTransaction, input_transaction
from storage.readers import ReadOptions
from storage.workspace import OpenedWorkspace

_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload")


def ingest(
    workspace: OpenedWorkspace,
    kind: str,
    data: pd.DataFrame | pd.Series | Path | str | Iterable[Path | str],
    *,
    dry_run: bool = False,
    **options: Any,
) -> IngestReport:
    """Take in a frame, a file or several files. A frame is read like a file, and `options` are `ReadOptions`."""
    given = read_options(options)
    if isinstance(data, pd.DataFrame | pd.Series):
        wanted = kind_named(kind)
        with _intake(workspace, dry_run) as intake:
            intake.take_frame(wanted, pd.DataFrame(data), given)
        return intake.report
    files = [data] if isinstance(data, str | os.PathLike) or not isinstance(data, Iterable) else list(data)
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise InputError(f"A {type(data).__name__} cannot be ingested. Give a pandas frame, or the path of a file.")
    return ingest_files(workspace, kind, map(Path, files), given, dry_run)


def read_options(options: dict[str, Any]) -> ReadOptions:
    """The options, or an InputError that names the first fault as the command line would."""
    try:
        return ReadOptions(**options)
    except ValidationError as error:
        fault = error.errors()[0]
        name, text = str(fault["loc"][0]), fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            meant = nearest(name, ReadOptions.model_fields)
            remedy = f"Did you mean {meant}?" if meant else f"Use: {', '.join(ReadOptions.model_fields)}."
            raise InputError(f"{name} is not an option. {remedy}") from None
        raise InputError(f"--{name.replace('_', '-')}: {text}.") from None


def ingest_inbox(
    workspace: OpenedWorkspace,
    set_aside: bool = False,
    only: str | None = None,
    dry_run: bool = False,
    most_bytes: float = math.inf,
) -> IngestReport:
    """Take in what is new or changed in inbox/KIND/, oldest file first.

    With `set_aside`, a bad file is named in the report and skipped, and the others still go in. With `only`, just
    that kind is taken, and files outside any kind's folder are named with the meters. A new file of more than
    `most_bytes` is set aside.
    """
    inbox = workspace.root / "inbox"
    with _intake(workspace, dry_run) as intake:
        for path in _inbox_files(inbox):
            folder = path.relative_to(inbox).parts[0]
            if only and only != (folder if folder in KINDS else "meters"):
                continue
            if folder in KINDS:
                intake.take_file(KINDS[folder], path, None, set_aside, most_bytes)
            else:
                intake.report.warnings.append(
                    f"{_source(workspace, path)} was not read. Move it to inbox/KIND/, one of: {', '.join(KINDS)}."
                )
    return intake.report


def ingest_files(
    workspace: OpenedWorkspace,
    kind: str,
    files: Iterable[Path | str],
    options: ReadOptions | None = None,
    dry_run: bool = False,
    save: str | None = None,
) -> IngestReport:
    """Take in files of one kind, in the order given. `options` go before those saved in the settings.

    With `save`, options that work are saved for files of that pattern, or if it is empty, for files named like these.
    """
    wanted, paths, options = kind_named(kind), [Path(file) for file in files], options or ReadOptions()
    pattern, rule = ("", "") if save is None else rule_text(workspace.root, kind, paths, options, save)
    with _intake(workspace, dry_run) as intake:
        for path in paths:
            intake.take_file(wanted, path, options, set_aside=False)
    if pattern and not dry_run:
        if rule:
            append_rule(workspace.root, rule)
        intake.report.closing.append(f'The options are saved in flexbid.toml, for {kind} in files named "{pattern}".')
    return intake.report


def ingest_table(workspace: OpenedWorkspace, kind: str, table: pd.DataFrame, source: str) -> IngestReport:
    """Take in rows that are in the kind's own columns and units, with times that have a zone."""
    wanted = kind_named(kind)
    with _intake(workspace) as intake:
        intake.add(wanted, check_table(workspace, wanted, table, source), source, time.time_ns())
    return intake.report


@dataclass
class _Intake:
    workspace: OpenedWorkspace
    draft: InputTransaction
    points: PointMap
    point_readings: PointReadings
    report: IngestReport
    ledgers: dict[str, Ledger] = field(default_factory=dict)
    revisers: dict[str, Reviser] = field(default_factory=dict)
    changed_kinds: set[str] = field(default_factory=set)

    def ledger(self, kind: InputKind) -> Ledger:
        if kind.name not in self.ledgers:
            self.ledgers[kind.name] = Ledger.load(self.draft, kind.name)
        return self.ledgers[kind.name]

    def take_file(
        self, kind: InputKind, path: Path, given: ReadOptions | None, set_aside: bool, most_bytes: float = math.inf
    ) -> None:
        """`given` is None for a file of the inbox."""
        source, ledger, options = _source(self.workspace, path), self.ledger(kind), self._options(kind, path, given)
        by_hand = bool(given and given.model_dump(exclude_defaults=True))
        try:
            with _readable(source):
                points = self.points.digest if kind.name == "meters" else ""
                entry = ledger.entry_if_new(
                    source, path, options.model_dump_json(exclude_defaults=True), by_hand, points
                )
                if entry is None and not (
                    given and (self.report.dry_run or ledger.was_mapped_otherwise(source, points))
                ):
                    self.report.unchanged += 1
                    return
                if path.stat().st_size > most_bytes:
                    raise InputError(f"{source} is too large to wait for. Take it in with `flexbid ingest`.")
                checked, is_mapped = self._checked(kind, path, source, options)
        except Exception as error:
            # Whatever one file does to its reader, the daily run must go on to bid.
            if not set_aside:
                raise
            self.report.set_aside.append(str(error) if isinstance(error, InputError) else f"{source}: {error!r}")
            return
        self.add(kind, checked, source, max(path.stat().st_mtime_ns, path.stat().st_ctime_ns), given is not None)
        ledger.record(source, entry, points if is_mapped else "", checked.is_partial)
        self.changed_kinds.add(kind.name)

    def take_frame(self, kind: InputKind, frame: pd.DataFrame, given: ReadOptions) -> None:
        """Each frame is a source of its own, so that it revises whatever came before it."""
        source = f"data frame {self.ledger(kind).revision + 1}"
        checked, _ = self._checked(kind, Path(source), source, self._options(kind, None, given), frame)
        self.add(kind, checked, source, time.time_ns(), by_hand=True)

    def add(self, kind: InputKind, checked: Checked, source: str, told_at_ns: int, by_hand: bool = False) -> None:
        ledger = self.ledger(kind)
        reviser = self.revisers.setdefault(kind.name, Reviser(InputStore(self.workspace, kind), self.draft))
        added, revised = reviser.add(checked.rows, source, ledger.revision + 1, told_at_ns // 1000)
        self.point_readings.keep(checked.point_readings)
        if added:
            ledger.revision += 1
            self.changed_kinds.add(kind.name)
        self.report.warnings += checked.warnings
        counts = len(checked.rows), added - revised, revised
        self.report.sources.append(Taken(source, kind.name, *counts, tuple(checked.notes), by_hand))

    def _options(self, kind: InputKind, path: Path | None, given: ReadOptions | None) -> ReadOptions:
        settings = self.workspace.settings
        timezone, zone = settings.site.timezone, settings.market.zone or None
        return settings.files.options_for(kind.name, path, given, timezone=timezone, zone=zone)

    def _checked(
        self, kind: InputKind, path: Path, source: str, options: ReadOptions, frame: pd.DataFrame | None = None
    ) -> tuple[Checked, bool]:
        """The rows to store, and whether they came by metering points."""
        step_minutes = self.workspace.settings.site.step_minutes
        reading = readers.read_file(path, kind.name, options, step_minutes, self.points, frame)
        checked = check_reading(self.points, self.point_readings, kind, reading, source, options)
        return checked, "metering_point" in reading.table


class _DryRun(Exception):
    """Ends a draft without publishing it."""


@contextmanager
def _intake(workspace: OpenedWorkspace, dry_run: bool = False) -> Iterator[_Intake]:
    with workspace.lock("ingest"), suppress(_DryRun), input_transaction(workspace.lake.root) as draft:
        intake = _Intake(workspace, draft, PointMap(workspace), PointReadings(draft), IngestReport(dry_run=dry_run))
        try:
            yield intake
        except InputError as error:
            text = str(error)
            raise InputError(text if "Nothing was" in text else f"{text} Nothing was imported.") from None
        if dry_run:
            raise _DryRun
        intake.point_readings.flush()
        for kind in intake.changed_kinds:
            intake.revisers[kind].flush()
            intake.ledgers[kind].save(draft)


@contextmanager
def _readable(source: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror or error}. Check its path and rights.") from None


def _inbox_files(inbox: Path) -> list[Path]:
    """Leaves out hidden files, a spreadsheet's locks, downloads under way, and notes to the user."""
    paths = [
        path
        for folder in inbox.glob("*")
        for path in (folder, *folder.rglob("*"))
        if path.is_file()
        and not any(part.startswith((".", "~", "__")) for part in path.relative_to(inbox).parts)
        and path.suffix.lower() not in _UNFINISHED
        and path.name.lower() not in ("readme", "readme.md", "readme.txt", "thumbs.db", "desktop.ini", "_success")
    ]
    return sorted(paths, key=lambda path: (path.stat().st_mtime_ns, path))


def _source(workspace: OpenedWorkspace, path: Path) -> str:
    """A file's name in messages and in the lake: relative to the workspace if it lies within, so that can be moved."""
    full, root = (Path(os.path.normpath(each.absolute())) for each in (path, workspace.root))
    name = (full.relative_to(root) if full.is_relative_to(root) else full).as_posix()
    return name.encode(errors="backslashreplace").decode()
