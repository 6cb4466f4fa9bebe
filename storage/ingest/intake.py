"""Ingests files and tables into the lake. One call stores all of its rows, or none.

A file is read (`storage.readers`), checked (`checking`), compared with the stored rows (`revising`) and logged
(`file_log`), all within one input transaction.
"""

import math
import os
import shlex
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from storage.errors import InputError, nearest
from storage.ingest.checked_rows import CheckedRows
from storage.ingest.checking import check_table, read_and_check
from storage.ingest.file_log import FileLog
from storage.ingest.inbox import inbox_files, source_name
from storage.ingest.metering_points import PointMap, PointReadings
from storage.ingest.report import IngestedSource, IngestReport
from storage.ingest.restoring import Restorer, evidently_damaged
from storage.ingest.revising import RevisionWriter
from storage.ingest.saving import append_rule, rule_text
from storage.input_kinds import KINDS, InputKind, kind_named
from storage.inputs.instants import instant
from storage.inputs.store import InputStore
from storage.lake.commit import InputTransaction, input_transaction
from storage.notices import Notice
from storage.readers import ReadOptions
from storage.readers.questions import OpenQuestionError, as_flags, refusal_with_all_questions
from storage.text import listed
from storage.workspace import OpenedWorkspace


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

    With `set_aside`, a bad file is named in the report and skipped, and so are the bad rows of a file with several
    homes or devices. With `only`, just that kind is ingested, and files outside any kind's folder are reported with
    the meters. A new file of more
    than `most_bytes` counts as bad. Without that limit there is also time to rebuild partitions that are evidently
    damaged.
    """
    inbox = workspace.root / "inbox"
    with _open_batch(workspace, dry_run) as batch:
        for each in KINDS.values() if most_bytes == math.inf and not dry_run else ():
            if only in (None, each.name) and (names := evidently_damaged(InputStore(workspace, each))):
                batch.restore(each, names)
                text = f"Rebuilt from the inbox, as far as that has the rows: {listed(names)} of {each.name}."
                batch.report.notify(Notice.warning("partition_rebuilt", text))
        for path in inbox_files(inbox):
            kind = KINDS.get(path.relative_to(inbox).parts[0])
            if only and only != (kind.name if kind else "meters"):
                continue
            if kind:
                batch.add_file(kind, path, given_options=None, set_aside=set_aside, max_bytes=most_bytes)
            else:
                source = source_name(workspace, path)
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


def restore_files(workspace: OpenedWorkspace, kind: InputKind, names: Collection[str]) -> None:
    """Set some of a kind's files aside, and rebuild them from the files that were ingested."""
    with _open_batch(workspace) as batch:
        batch.restore(kind, names)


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
        source = source_name(self.workspace, path)
        log = self._log(kind)
        options = self._options(kind, path, given_options)
        hide = self.workspace.erased.hide
        was_named = given_options is not None
        has_own_options = given_options is not None and bool(given_options.model_dump(exclude_defaults=True))
        try:
            with _explaining_os_errors(source):
                points_digest = self.point_map.digest if kind.name in ("meters", "allocations") else ""
                options_json = hide(options.model_dump_json(exclude_defaults=True))
                record = log.record_if_new(hide(source), path, options_json, has_own_options, points_digest)
                read_again = was_named and (self.report.dry_run or log.used_another_map(hide(source), points_digest))
                if record is None and not read_again:
                    self.report.unchanged += 1
                    return
                if path.stat().st_size > max_bytes:
                    raise InputError(f"{source} is too large to wait for. Import it with `flexbid ingest`.")
                skip_bad_rows = set_aside and not self.report.dry_run
                try:
                    checked = self._read_and_check(kind, path, source, options, skip_bad_rows=skip_bad_rows)
                except OpenQuestionError as question:
                    raise self._refusal(question, kind, path, source, options, given_options) from None
                allocations = self._allocations_beside(kind, checked, path, options)
        except Exception as error:
            # Whatever one file does to its reader, the daily run must go on to bid.
            if not set_aside:
                raise
            self.report.set_aside.append(str(error) if isinstance(error, InputError) else f"{source}: {error!r}")
            return
        if checked.bad_rows:
            self.report.notify(checked.bad_rows)
        if record is not None:
            record["revision"] = log.revision + 1
            record["span"] = _span_of(kind, checked)
            record["faulty"] = checked.bad_rows is not None
        status = path.stat()
        received_at_ns = max(status.st_mtime_ns, status.st_ctime_ns)
        self.add_rows(kind, checked, source, received_at_ns, by_hand=was_named)
        if allocations is not None:
            self.add_rows(KINDS["allocations"], allocations, source, received_at_ns, by_hand=was_named)
        log.remember(hide(source), record, points_digest if checked.used_map else "", checked.is_partial)
        self._changed_kinds.add(kind.name)

    def _read_and_check(
        self, kind: InputKind, path: Path, source: str, options: ReadOptions, skip_bad_rows: bool = False
    ) -> CheckedRows:
        points = self.point_readings
        return read_and_check(self.point_map, points, kind, path, source, options, skip_bad_rows=skip_bad_rows)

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
        checked = read_and_check(self.point_map, self.point_readings, kind, Path(source), source, options, frame=frame)
        self.add_rows(kind, checked, source, received_at_ns=time.time_ns(), by_hand=True)

    def add_rows(
        self, kind: InputKind, checked: CheckedRows, source: str, received_at_ns: int, by_hand: bool = False
    ) -> None:
        log = self._log(kind)
        stored_source = self.workspace.erased.hide(source)
        counts = [
            (len(rows), *self._writer(kind).add(rows, stored_source, log.revision + 1, received_at_ns // 1000))
            for rows in checked.parts()
        ]
        read, added, revised = map(sum, zip(*counts, strict=True))
        self.point_readings.update(checked.point_readings)
        if revised and kind.adds_up and (checked.rows[kind.labels[0]] == "").any():
            own_id = "a trade_id" if kind.name == "trades" else f"its own {kind.labels[0]}"
            text = f"{source} replaces earlier fills of the same products. To add to them, give each fill {own_id}."
            self.report.notify(Notice.warning("fills_replaced", text))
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
                rows=read,
                new=added - revised,
                revised=revised,
                notices=tuple(notice for notice in checked.notices if not notice.is_warning),
                by_hand=by_hand,
            )
        )

    def restore(self, kind: InputKind, names: Collection[str]) -> None:
        """Rebuild some of a kind's files, and its log and index if those are damaged."""
        logs = [self._log(kind)]
        if kind.name == "allocations":
            logs.append(self._log(KINDS["meters"]))
        Restorer(self._writer(kind), logs, self.point_map, self.point_readings).restore(names)
        self._changed_kinds.add(kind.name)

    def flush(self) -> None:
        """Stage whatever is still in memory."""
        self.point_readings.flush()
        for kind in self._changed_kinds:
            self._writer(KINDS[kind]).finish()
            self._logs[kind].save(self.transaction)

    def _allocations_beside(
        self, kind: InputKind, meters: CheckedRows, path: Path, options: ReadOptions
    ) -> CheckedRows | None:
        """Return the grid operator's allocation in a meter file, if it has one and the portfolio has a community."""
        has_community = (self.workspace.portfolio.homes.community != "").any()
        if kind.name != "meters" or not meters.has_allocations or not has_community:
            return None
        allocations = KINDS["allocations"]
        # The options' columns are those of the meters.
        options = options.model_copy(update={"columns": {}})
        source = source_name(self.workspace, path)
        return self._read_and_check(allocations, path, source, options, skip_bad_rows=meters.bad_rows is not None)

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


def _span_of(kind: InputKind, checked: CheckedRows) -> list[int]:
    spans = [(rows[kind.time].min(), rows[kind.times[-1]].max()) for rows in checked.parts() if len(rows)]
    if not spans:
        return [0, 0]
    return [instant(min(first for first, _ in spans)), instant(max(end for _, end in spans))]


@contextmanager
def _explaining_os_errors(source: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror or error}. Check its path and rights.") from None
