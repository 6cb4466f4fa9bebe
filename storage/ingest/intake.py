"""Takes files and tables into the lake: all of one call, or nothing."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from storage.errors import InputError
from storage.ingest.ledger import Ledger
from storage.ingest.plausibility import check_meter_columns, check_rows, early_rows
from storage.ingest.price_unit import check_price_unit
from storage.ingest.report import IngestReport
from storage.ingest.revising import Reviser
from storage.ingest.shaping import finish, shape
from storage.inputs.kinds import KINDS, Kind, kind_named
from storage.inputs.store import Store
from storage.lake.staging import Draft, drafting
from storage.readers import ReadOptions, read_file
from storage.workspace import Workspace

_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload")


def ingest_inbox(workspace: Workspace, set_aside: bool = False, only: str | None = None) -> IngestReport:
    """Take in what is new or changed in inbox/KIND/, oldest file first.

    With `set_aside`, a bad file is named in the report and skipped, and the others still go in. With `only`, just
    that kind is taken, and files outside any kind's folder are named with the meters.
    """
    inbox = workspace.root / "inbox"
    with _intake(workspace) as intake:
        for path in _inbox_files(inbox):
            folder = path.relative_to(inbox).parts[0]
            if only and only != (folder if folder in KINDS else "meters"):
                continue
            if folder in KINDS:
                intake.take_file(KINDS[folder], path, None, set_aside)
            else:
                intake.report.warnings.append(
                    f"{_source(workspace, path)} was not read. Move it to inbox/KIND/, one of: {', '.join(KINDS)}."
                )
    return intake.report


def ingest_files(
    workspace: Workspace, kind: str, files: Iterable[Path | str], options: ReadOptions | None = None
) -> IngestReport:
    """Take in files of one kind, in the order given. `options` go before those saved in the settings."""
    wanted = kind_named(kind)
    with _intake(workspace) as intake:
        for path in files:
            intake.take_file(wanted, Path(path), options, set_aside=False)
    return intake.report


def ingest_table(workspace: Workspace, kind: str, table: pd.DataFrame, source: str) -> IngestReport:
    """Take in rows that are in the kind's own columns and units, with times that have a zone."""
    wanted = kind_named(kind)
    with _intake(workspace) as intake:
        intake.add(wanted, intake.checked(wanted, table, source), source, time.time_ns())
    return intake.report


@dataclass
class _Intake:
    workspace: Workspace
    draft: Draft
    report: IngestReport = field(default_factory=IngestReport)
    ledgers: dict[str, Ledger] = field(default_factory=dict)
    revisers: dict[str, Reviser] = field(default_factory=dict)
    changed_kinds: set[str] = field(default_factory=set)

    def ledger(self, kind: Kind) -> Ledger:
        if kind.name not in self.ledgers:
            self.ledgers[kind.name] = Ledger.load(self.draft, kind.name)
        return self.ledgers[kind.name]

    def take_file(self, kind: Kind, path: Path, given: ReadOptions | None, set_aside: bool) -> None:
        settings, source, ledger = self.workspace.settings, _source(self.workspace, path), self.ledger(kind)
        options = settings.files.options_for(
            kind.name, path, given, timezone=settings.site.timezone, zone=settings.market.zone or None
        )
        by_hand = bool(given and given.model_dump(exclude_defaults=True))
        try:
            with _readable(source):
                entry = ledger.entry_if_new(source, path, options.model_dump_json(exclude_defaults=True), by_hand)
                if entry is None:
                    self.report.unchanged += 1
                    return
                reading = read_file(path, kind.name, options, settings.site.step_minutes)
            rows = self.checked(kind, reading.table, source, options)
        except Exception as error:
            # Whatever one file does to its reader, the daily run must go on to bid.
            if not set_aside:
                raise
            self.report.set_aside.append(str(error) if isinstance(error, InputError) else f"{source}: {error!r}")
            return
        self.add(kind, rows, source, max(path.stat().st_mtime_ns, path.stat().st_ctime_ns))
        for line in reading.description:
            if line.startswith("Warning:"):
                self.report.warnings.append(f"{source}:{line.removeprefix('Warning:')}")
            else:
                self.report.taken.append(f"  {line}")
        ledger.files[source] = entry
        self.changed_kinds.add(kind.name)

    def checked(self, kind: Kind, table: pd.DataFrame, source: str, options: ReadOptions | None = None) -> pd.DataFrame:
        """The rows to store. A file, which has `options`, is also doubted where they leave room for it."""
        rows = shape(source, kind, table, self.workspace.settings.site.step_minutes)
        if kind.name == "meters" and options and not options.columns:
            check_meter_columns(source, rows, self.workspace.portfolio)
        rows = check_rows(self.workspace, source, kind, rows)
        if kind.name == "prices" and options and not options.unit:
            self.report.warnings += check_price_unit(self.workspace, source, rows)
        self.report.warnings += early_rows(self.workspace, source, kind, rows)
        return finish(kind, rows)

    def add(self, kind: Kind, rows: pd.DataFrame, source: str, told_at_ns: int) -> None:
        ledger = self.ledger(kind)
        reviser = self.revisers.setdefault(kind.name, Reviser(Store(self.workspace, kind), self.draft))
        added, revised = reviser.add(rows, source, ledger.revision + 1, told_at_ns // 1000)
        if added:
            ledger.revision += 1
            self.changed_kinds.add(kind.name)
        self.report.new_rows += added
        self.report.taken.append(
            f"{source}: {len(rows):,} rows of {kind.name}; {added - revised:,} new, {revised:,} revised."
        )


@contextmanager
def _intake(workspace: Workspace) -> Iterator[_Intake]:
    with workspace.lock("ingest"), drafting(workspace.lake.root) as draft:
        intake = _Intake(workspace, draft)
        try:
            yield intake
        except InputError as error:
            text = str(error)
            raise InputError(text if "Nothing was" in text else f"{text} Nothing was imported.") from None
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


def _source(workspace: Workspace, path: Path) -> str:
    """A file's name in messages and in the lake: relative to the workspace if it lies within, so that can be moved."""
    full, root = (Path(os.path.normpath(each.absolute())) for each in (path, workspace.root))
    name = (full.relative_to(root) if full.is_relative_to(root) else full).as_posix()
    return name.encode(errors="backslashreplace").decode()
