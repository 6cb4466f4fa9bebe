"""Ingests files and tables into the lake. One call stores all of its rows, or none.

A file is read (`storage.readers`), checked (`checking`), compared with the stored rows (`revising`) and logged
(`file_log`), all within one input transaction.
"""

import math
import os
import shlex
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from storage import readers
from storage.errors import InputError, nearest
from storage.ingest.checking import CheckedRows, check_reading, check_table
from storage.ingest.file_log import FileLog
from storage.ingest.metering_points import PointMap, PointReadings
from storage.ingest.report import IngestedSource, IngestReport
from storage.ingest.revising import RevisionWriter
from storage.ingest.saving import append_rule, rule_text
from storage.input_kinds import KINDS, InputKind, kind_named
from storage.inputs.store import InputStore
from storage.lake.commit import InputTransaction, input_transaction
from storage.notices import Notice
from storage.readers import ReadOptions
from storage.readers.questions import OpenQuestionError, as_flags, refusal_with_all_questions
from storage.workspace import OpenedWorkspace

# What the inbox ignores: hidden files and spreadsheets' locks, downloads under way, and files that hold no data.
_IGNORED_PREFIXES = (".", "~", "__")
_IGNORED_SUFFIXES = (".tmp", ".part", ".partial", ".crdownload")
_IGNORED_NAMES = ("readme", "readme.md", "readme.txt", "thumbs.db", "desktop.ini", "_success")


def ingest(
    workspace: OpenedWorkspace,
    kind: str,
    data: pd.DataFrame | pd.Series | Path | str | Iterable[Path | str],
    *,
    dry_run: bool = False,
    **options: Any,
) -> IngestReport:
    """Ingest a frame, a file or several files. A frame is read like a file, and `options` are `ReadOptions`."""
    given_options = read_options(options)
    if isinstance(data, pd.DataFrame | pd.Series):
        input_kind = kind_named(kind)
        with _open_batch(workspace, dry_run) as batch:
            batch.add_frame(input_kind, pd.DataFrame(data), given_options)
        return batch.report
    files = [data] if isinstance(data, str | os.PathLike) or not isinstance(data, Iterable) else list(data)
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise InputError(f"A {type(data).__name__} cannot be ingested. Give a pandas frame, or the path of a file.")
    return ingest_files(workspace, kind, map(Path, files), given_options, dry_run)


def read_options(options: dict[str, Any]) -> ReadOptions:
    """Validate options, and raise an InputError that names the first bad one as the command line would."""
    try:
        return ReadOptions(**options)
    except ValidationError as error:
        first_error = error.errors()[0]
        name = str(first_error["loc"][0])
        if first_error["type"] == "extra_forbidden":
            meant = nearest(name, ReadOptions.model_fields)
            remedy = f"Did you mean {meant}?" if meant else f"Use: {', '.join(ReadOptions.model_fields)}."
            raise InputError(f"{name} is not an option. {remedy}") from None
        cause = first_error["msg"].removeprefix("Value error, ")
        raise InputError(f"--{name.replace('_', '-')}: {cause}.") from None


def ingest_inbox(
    workspace: OpenedWorkspace,
    set_aside: bool = False,
    only: str | None = None,
    dry_run: bool = False,
    most_bytes: float = math.inf,
) -> IngestReport:
    """Ingest the new and changed files in inbox/KIND/, oldest first.

    With `set_aside`, a bad file is named in the report and skipped, and the others are still ingested. With `only`,
    just that kind is ingested, and files outside any kind's folder are reported with the meters. A new file of more
    than `most_bytes` counts as bad.
    """
    inbox = workspace.root / "inbox"
    with _open_batch(workspace, dry_run) as batch:
        for path in _inbox_files(inbox):
            kind = KINDS.get(path.relative_to(inbox).parts[0])
            if only and only != (kind.name if kind else "meters"):
                continue
            if kind:
                batch.add_file(kind, path, given_options=None, set_aside=set_aside, max_bytes=most_bytes)
            else:
                source = _source_name(workspace, path)
                text = f"{source} was not read. Move it to inbox/KIND/, one of: {', '.join(KINDS)}."
                batch.report.notify(Notice.warning("misplaced_file", text))
    return batch.report


def ingest_files(
    workspace: OpenedWorkspace,
    kind: str,
    files: Iterable[Path | str],
    options: ReadOptions | None = None,
    dry_run: bool = False,
    save: str | None = None,
) -> IngestReport:
    """Ingest files of one kind, in the order given. `options` take precedence over those saved in the settings.

    With `save`, options that work are saved for files of that pattern, or if it is empty, for files named like these.
    """
    input_kind = kind_named(kind)
    paths = [Path(file) for file in files]
    options = options or ReadOptions()
    # The rule is made first, so that a fault in it stops the call before anything is stored.
    pattern, rule = ("", "") if save is None else rule_text(workspace.root, kind, paths, options, save)
    with _open_batch(workspace, dry_run) as batch:
        for path in paths:
            batch.add_file(input_kind, path, options, set_aside=False)
    if pattern and not dry_run:
        if rule:
            append_rule(workspace.root, rule)
        text = f'The options are saved in flexbid.toml, for {kind} in files named "{pattern}".'
        batch.report.notify(Notice.info("options_saved", text))
    return batch.report


def ingest_table(workspace: OpenedWorkspace, kind: str, table: pd.DataFrame, source: str) -> IngestReport:
    """Ingest rows that are already in the kind's own columns and units, with times that have a zone."""
    input_kind = kind_named(kind)
    with _open_batch(workspace) as batch:
        checked = check_table(workspace, input_kind, table, source)
        batch.add_rows(input_kind, checked, source, received_at_ns=time.time_ns())
    return batch.report


@dataclass
class _IngestBatch:
    """Everything that one call ingests."""

    workspace: OpenedWorkspace
    transaction: InputTransaction
    point_map: PointMap
    point_readings: PointReadings
    report: IngestReport
    _logs: dict[str, FileLog] = field(default_factory=dict)
    _writers: dict[str, RevisionWriter] = field(default_factory=dict)
    _changed_kinds: set[str] = field(default_factory=set)

    def add_file(
        self,
        kind: InputKind,
        path: Path,
        given_options: ReadOptions | None,
        set_aside: bool,
        max_bytes: float = math.inf,
    ) -> None:
        """Add a file, unless it was ingested before. `given_options` is None for a file that was found in the inbox."""
        source = _source_name(self.workspace, path)
        log = self._log(kind)
        options = self._options(kind, path, given_options)
        was_named = given_options is not None
        has_own_options = given_options is not None and bool(given_options.model_dump(exclude_defaults=True))
        try:
            with _explaining_os_errors(source):
                points_digest = self.point_map.digest if kind.name in ("meters", "allocations") else ""
                options_json = options.model_dump_json(exclude_defaults=True)
                record = log.record_if_new(source, path, options_json, has_own_options, points_digest)
                read_again = was_named and (self.report.dry_run or log.used_another_map(source, points_digest))
                if record is None and not read_again:
                    self.report.unchanged += 1
                    return
                if path.stat().st_size > max_bytes:
                    raise InputError(f"{source} is too large to wait for. Take it in with `flexbid ingest`.")
                try:
                    reading, checked = self._read_and_check(kind, path, source, options)
                except OpenQuestionError as question:
                    raise self._refusal(question, kind, path, source, options, given_options) from None
                allocations = self._allocations_beside(kind, reading, path, options)
        except Exception as error:
            # Whatever one file does to its reader, the daily run must go on to bid.
            if not set_aside:
                raise
            self.report.set_aside.append(str(error) if isinstance(error, InputError) else f"{source}: {error!r}")
            return
        used_map = "metering_point" in reading.table
        del reading  # A large file should not be in memory twice while it is stored.
        status = path.stat()
        received_at_ns = max(status.st_mtime_ns, status.st_ctime_ns)
        self.add_rows(kind, checked, source, received_at_ns, by_hand=was_named)
        if allocations is not None:
            self.add_rows(KINDS["allocations"], allocations, source, received_at_ns, by_hand=was_named)
        log.remember(source, record, points_digest if used_map else "", checked.is_partial)
        self._changed_kinds.add(kind.name)

    def _read_and_check(
        self, kind: InputKind, path: Path, source: str, options: ReadOptions
    ) -> "tuple[readers.Reading, CheckedRows]":
        reading = self._read(kind, path, options)
        return reading, check_reading(self.point_map, self.point_readings, kind, reading, source, options)

    def _refusal(
        self,
        question: OpenQuestionError,
        kind: InputKind,
        path: Path,
        source: str,
        options: ReadOptions,
        given_options: ReadOptions | None,
    ) -> InputError:
        """Return the refusal that names all that a file leaves open, with the command that settles it."""
        command = ["flexbid"]
        if self.workspace.root != Path.cwd():
            command += ["-w", shlex.quote(str(self.workspace.root))]
        command += ["ingest", kind.name, shlex.quote(str(path)), *as_flags(given_options or ReadOptions())]
        portfolio = self.workspace.portfolio
        trial_values = {"home": str(portfolio.homes.home_id.iloc[0])}
        if len(portfolio.devices):
            trial_values["device"] = str(portfolio.devices.index[0])
        read = partial(self._read_and_check, kind, path, source)
        return refusal_with_all_questions(question, read, options, " ".join(command), trial_values)

    def add_frame(self, kind: InputKind, frame: pd.DataFrame, given_options: ReadOptions) -> None:
        """Add a frame as a source of its own, so that it revises whatever came before it."""
        source = f"data frame {self._log(kind).revision + 1}"
        options = self._options(kind, None, given_options)
        reading = self._read(kind, Path(source), options, frame)
        checked = check_reading(self.point_map, self.point_readings, kind, reading, source, options)
        self.add_rows(kind, checked, source, received_at_ns=time.time_ns(), by_hand=True)

    def add_rows(
        self, kind: InputKind, checked: CheckedRows, source: str, received_at_ns: int, by_hand: bool = False
    ) -> None:
        log = self._log(kind)
        added, revised = self._writer(kind).add(checked.rows, source, log.revision + 1, received_at_ns // 1000)
        self.point_readings.update(checked.point_readings)
        if added:
            log.revision += 1
            self._changed_kinds.add(kind.name)

        for notice in checked.notices:
            if notice.is_warning:
                self.report.notify(Notice.warning(notice.code, f"{source}: {notice.text}"))
        self.report.sources.append(
            IngestedSource(
                source,
                kind.name,
                rows=len(checked.rows),
                new=added - revised,
                revised=revised,
                notices=tuple(notice for notice in checked.notices if not notice.is_warning),
                by_hand=by_hand,
            )
        )

    def flush(self) -> None:
        """Stage whatever is still in memory."""
        self.point_readings.flush()
        for kind in self._changed_kinds:
            self._writer(KINDS[kind]).finish()
            self._logs[kind].save(self.transaction)

    def _allocations_beside(
        self, kind: InputKind, reading: "readers.Reading", path: Path, options: ReadOptions
    ) -> CheckedRows | None:
        """Return the grid operator's allocation in a meter file, if it has one and the portfolio has a community."""
        has_community = (self.workspace.portfolio.homes.community != "").any()
        if kind.name != "meters" or not reading.has_allocations or not has_community:
            return None
        allocations = KINDS["allocations"]
        # The options' columns are those of the meters.
        options = options.model_copy(update={"columns": {}})
        source = _source_name(self.workspace, path)
        shares = self._read(allocations, path, options)
        return check_reading(self.point_map, self.point_readings, allocations, shares, source, options)

    def _writer(self, kind: InputKind) -> RevisionWriter:
        if kind.name not in self._writers:
            self._writers[kind.name] = RevisionWriter(InputStore(self.workspace, kind), self.transaction)
        return self._writers[kind.name]

    def _log(self, kind: InputKind) -> FileLog:
        if kind.name not in self._logs:
            self._logs[kind.name] = FileLog.load(self.transaction, InputStore(self.workspace, kind))
            if self._logs[kind.name].was_lost:
                self._changed_kinds.add(kind.name)
        return self._logs[kind.name]

    def _options(self, kind: InputKind, path: Path | None, given: ReadOptions | None) -> ReadOptions:
        settings = self.workspace.settings
        return settings.files.options_for(
            kind.name, path, given, timezone=settings.site.timezone, zone=settings.market.zone or None
        )

    def _read(
        self, kind: InputKind, path: Path, options: ReadOptions, frame: pd.DataFrame | None = None
    ) -> "readers.Reading":
        step_minutes = self.workspace.settings.site.step_minutes
        return readers.read_file(path, kind.name, options, step_minutes, known_ids=self.point_map, frame=frame)


class _DryRun(Exception):
    """Leaves the transaction without committing it."""


@contextmanager
def _open_batch(workspace: OpenedWorkspace, dry_run: bool = False) -> Iterator[_IngestBatch]:
    """Take the ingest lock, and commit the batch if the block ends without an error."""
    with workspace.lock("ingest"), suppress(_DryRun), input_transaction(workspace.lake.root) as transaction:
        report = IngestReport(dry_run=dry_run)
        batch = _IngestBatch(workspace, transaction, PointMap(workspace), PointReadings(transaction), report)
        try:
            yield batch
        except InputError as error:
            raise InputError(f"{error} Nothing was imported.") from None
        if dry_run:
            raise _DryRun
        batch.flush()


@contextmanager
def _explaining_os_errors(source: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror or error}. Check its path and rights.") from None


def _inbox_files(inbox: Path) -> list[Path]:
    """Return the data files in the inbox, oldest first."""

    def is_data(path: Path) -> bool:
        return (
            path.is_file()
            and not any(part.startswith(_IGNORED_PREFIXES) for part in path.relative_to(inbox).parts)
            and path.suffix.lower() not in _IGNORED_SUFFIXES
            and path.name.lower() not in _IGNORED_NAMES
        )

    # Each folder is searched by itself, so that one which is a symbolic link is followed.
    paths = [path for entry in inbox.glob("*") for path in (entry, *entry.rglob("*")) if is_data(path)]
    return sorted(paths, key=lambda path: (path.stat().st_mtime_ns, path))


def _source_name(workspace: OpenedWorkspace, path: Path) -> str:
    """Return a file's name for messages and the lake. Inside the workspace it is relative, to survive a move."""
    absolute = Path(os.path.normpath(path.absolute()))
    root = Path(os.path.normpath(workspace.root.absolute()))
    name = absolute.relative_to(root) if absolute.is_relative_to(root) else absolute
    return name.as_posix().encode(errors="backslashreplace").decode()
