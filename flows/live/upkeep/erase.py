"""`flexbid erase`: removes one household's readings and ids from the whole lake.

The portfolio's totals stay. A settled day that had the home is frozen, because it could not be computed again. The
steps are ordered so that after a kill the same command finishes the work: the snapshots, from which the home's devices
are known, change last.
"""

import io
import json
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import BinaryIO
from zipfile import ZipFile

import pyarrow as pa
import pyarrow.compute as pc

from flows.day.ledger import Ledger, live_ledgers
from flows.day.records import PlanRecord
from flows.live.controller_health import CHECKPOINT
from flows.live.upkeep.array_rows import Arrays, kept_plan_rows, without_household
from flows.live.upkeep.household import Household, with_texts
from flows.live.upkeep.verify import repair_files
from optimization.arrays import Flags
from storage.erased import DEVICE, HOME, POINT, REGISTER_FILES, ErasedIds
from storage.errors import DamagedFileError, InputError, WorkspaceBusyError, nearest
from storage.ingest.file_log import LOG_FILE, FileLog
from storage.ingest.indexing import IndexWriter
from storage.input_kinds import KINDS
from storage.inputs.store import InputStore, period_of_file
from storage.lake import archives, large
from storage.lake.commit import InputTransaction, ResultTransaction, input_transaction
from storage.lake.damage import SET_ASIDE, decoding, note_damage
from storage.lake.layout import ARRAYS, FORMAT_FILE, INPUTS, SCRATCH, TERMS
from storage.lake.parquet import read_whole, writer_for
from storage.lake.results import SCHEMA_FILE
from storage.snapshots import snapshot_without
from storage.text import counted, listed, quote
from storage.workspace import OpenedWorkspace, open_workspace

# These are made again when they are needed, and have no rows that could be told apart.
_DISPOSABLE_ARRAYS = ("models", CHECKPOINT[0])
_KINDS_OF_HOUSEHOLDS = [name for name, kind in KINDS.items() if {"home_id", "device_id"} & set(kind.ids)]


@dataclass
class Erasure:
    """What was removed, or would be."""

    home: str
    applied: bool
    rows: Counter[str] = field(default_factory=Counter)
    """By table or kind of input."""
    other_files: int = 0
    """How many arrays, snapshots and logs lose the home."""
    set_aside_files: int = 0
    frozen_days: list[date] = field(default_factory=list)
    open_days: list[date] = field(default_factory=list)
    """The live days that had the home and are not settled."""
    remaining_files: list[str] = field(default_factory=list)
    """The files outside the lake that still hold its data."""
    shared_ids: list[str] = field(default_factory=list)

    @property
    def lines(self) -> list[str]:
        verb = "Removed" if self.applied else "Would remove"
        lines = [f"{verb} home {quote(self.home)} from the lake:"]
        lines += [f"  {name}: {counted(count, 'row')}" for name, count in sorted(self.rows.items())]
        lines.append(f"  arrays, snapshots and logs: its part of {counted(self.other_files, 'file')}")
        if self.set_aside_files:
            lines.append(
                f"  damaged files that were set aside, and cannot be searched: {self.set_aside_files:,}, whole"
            )
        if self.frozen_days:
            lines.append(f"Settled days keep their totals, and take no more corrections: {_span(self.frozen_days)}.")
        if self.open_days:
            lines.append(
                f"Warning: Days that were bid with the home are not settled yet, and will be settled without it: "
                f"{_span(self.open_days)}. If it is still supplied then, set its leaves_on and erase it afterwards."
            )
        if self.shared_ids:
            lines.append(
                f"Warning: Another home has had {listed(self.shared_ids)} too, so rows with only that id stay."
            )
        if self.remaining_files:
            lines.append("These files still hold its data. flexbid changes none, and takes the home from none again:")
            lines += [f"  {name}" for name in self.remaining_files]
        if not self.applied:
            lines.append("Nothing was changed. Add --apply to erase it, which cannot be undone.")
        return lines


def erase(root: Path, home: str, *, apply: bool) -> Erasure:
    """Remove a home from the lake, or without `apply` only find what would go."""
    workspace = open_workspace(root)
    household = Household.find(workspace, home)
    known = ErasedIds.load(workspace.lake.root)
    register = known.adding({HOME: [home], DEVICE: household.devices, POINT: household.points})
    with ExitStack() as locks:
        if apply:
            _lock_everything(workspace, locks)
        survey = _Eraser(workspace, household, register, Erasure(home, applied=False))
        survey.run()
        if not (household.is_listed or survey.erasure.rows or known.has(HOME, home)):
            meant = nearest(home, workspace.portfolio.homes.home_id)
            remedy = f"Did you mean {quote(meant)}?" if meant else "Give its home_id."
            raise InputError(f"Neither the portfolio nor the lake has a home {quote(home)}. {remedy}")
        if not apply:
            return survey.erasure

        repair_files(workspace)  # What cannot be read cannot be searched, and the others' rows in it must not be lost.
        for day, ledger in survey.settled_days():
            ledger.freeze(day)
        register.save(workspace.lake.root)
        eraser = _Eraser(workspace, household, register, Erasure(home, applied=True), survey.settled_slices)
        eraser.run()
    return eraser.erasure


def _lock_everything(workspace: OpenedWorkspace, locks: ExitStack) -> None:
    try:
        locks.enter_context(workspace.lock("control", wait_seconds=0))
    except WorkspaceBusyError:
        raise InputError("`flexbid control` is running, and would store the home again. Stop it first.") from None
    for scope in ("statements", "backfill", "live", "ingest"):
        locks.enter_context(workspace.lock(scope))


@dataclass
class _Eraser:
    """One pass over every file of the lake. It writes only if its erasure is `applied`."""

    workspace: OpenedWorkspace
    household: Household
    register: ErasedIds
    erasure: Erasure
    settled_slices: set[Path] = field(default_factory=set)
    """The slices of `home_costs` that have the home, by their path within the table."""
    _sources: set[str] = field(default_factory=set)
    _live_days: set[date] = field(default_factory=set)
    _plan_rows: dict[tuple[str, ...], Mapping[str, Flags]] = field(default_factory=dict)
    """By the strategy's folder and the day, which rows of that day's plans stay."""

    @property
    def root(self) -> Path:
        return self.workspace.lake.root

    def run(self) -> None:
        results = ResultTransaction(self.root, moves={})
        with ExitStack() as stack:
            inputs = InputTransaction(self.root)
            if self.erasure.applied:
                self._clear_scratch()
                inputs = stack.enter_context(input_transaction(self.root))
            for kind in KINDS.values():
                self._erase_inputs(InputStore(self.workspace, kind), inputs)
        for path in self._other_files():  # The first plans sort before the later ones, which need their fleets.
            try:
                self._erase_file(path, results)
            except DamagedFileError as error:
                note_damage(error)
        for folder in sorted((self.root / TERMS).glob("*/")):
            for name, content in snapshot_without(folder, self.register).items():
                self.erasure.other_files += 1
                self._replace(results, folder / name, content)
        if self.erasure.applied:
            results.commit()

        self.erasure.frozen_days = sorted({day for day, _ in self.settled_days()})
        self.erasure.open_days = sorted(self._live_days - set(self.workspace.lake.days("evaluations", "live")))
        self.erasure.remaining_files = self._remaining_files()
        self.erasure.shared_ids = sorted(self.household.shared)

    def settled_days(self) -> list[tuple[date, Ledger]]:
        """Return the settled live days that had the home."""
        ledgers = live_ledgers(self.workspace.lake)
        return [(day, ledger) for day, ledger in ledgers if day in self._live_days and ledger.is_settled(day)]

    # Inputs

    def _erase_inputs(self, store: InputStore, inputs: InputTransaction) -> None:
        kind = store.kind
        index = IndexWriter(store)
        is_changed = False
        for path in sorted(store.folder.glob("*.parquet")):
            try:
                stored = read_whole(path)
            except DamagedFileError as error:
                note_damage(error)
                continue
            rows = self._input_rows_without(stored)
            is_partition = period_of_file(path.name) is not None
            if is_partition and len(rows) < len(stored):
                self.erasure.rows[kind.name] += len(stored) - len(rows)
            if rows is stored or not self.erasure.applied:
                continue
            is_changed = True
            with inputs.writing(kind.name, path.name) as file:
                if is_partition:
                    store.write_partition(file, rows.combine_chunks())
                    index.add_file(path.name, rows, size_bytes=file.tell())
                else:
                    _write_rows(file, rows)
        if is_changed:
            index.save(inputs)
        with suppress(DamagedFileError):
            self._erase_log(FileLog.read(store.folder / LOG_FILE, kind.name), inputs)

    def _input_rows_without(self, stored: pa.Table) -> pa.Table:
        if "source" not in stored.column_names:
            return self.household.removed_from(stored)
        sources = stored["source"].filter(self.household.rows_in(stored))
        self._sources.update(sources.cast(pa.string()).unique().to_pylist())
        return self.household.removed_from(with_texts(stored, "source", self.register.hide))

    def _erase_log(self, log: FileLog, inputs: InputTransaction) -> None:
        hide = self.register.hide
        files = {hide(source): {**record, "options": hide(record["options"])} for source, record in log.files.items()}
        if files != log.files:
            self.erasure.other_files += 1
            if self.erasure.applied:
                FileLog(log.kind, log.revision, files).save(inputs)  # type: ignore[arg-type]

    # Everything else

    def _other_files(self) -> Iterator[Path]:
        for path in sorted(self.root.rglob("*")):
            name = path.relative_to(self.root)
            is_elsewhere = name.parts[0] in (INPUTS, TERMS, SCRATCH) or name.as_posix() in (
                FORMAT_FILE,
                *REGISTER_FILES,
            )
            if path.is_file() and not is_elsewhere:
                yield path

    def _erase_file(self, path: Path, results: ResultTransaction) -> None:
        parts = path.relative_to(self.root).parts
        if parts[0] == SET_ASIDE:
            if parts[1] != INPUTS or parts[2] in _KINDS_OF_HOUSEHOLDS:
                self.erasure.set_aside_files += 1
                self._replace(results, path, None)
        elif parts[0] == ARRAYS and parts[1] in _DISPOSABLE_ARRAYS:
            self._replace(results, path, None)
        elif path.suffix in (".npz", ".zip"):
            self._erase_arrays(path, results)
        elif path.suffix == ".json":
            self._erase_json(path, results)
        elif path.suffix == ".parquet":
            self._erase_table(path, results)
        else:
            try:  # Such as the controller's refused records.
                self._erase_table(path, results)
            except DamagedFileError:
                if self.household.is_in_file(path) or path.suffix == ".refused":
                    self._replace(results, path, None)

    def _erase_table(self, path: Path, results: ResultTransaction) -> None:
        is_archive = bool(archives.ARCHIVE_FILE.fullmatch(path.name))
        if is_archive:
            stored = {name: archives.archived_rows(path.with_name(name)) for name in archives.list_archive(path)}
        else:
            stored = {path.name: read_whole(path)}
        kept = {name: self.household.removed_from(rows) for name, rows in stored.items()}
        for name, rows in kept.items():
            if len(rows) < len(stored[name]):
                self.erasure.rows[path.relative_to(self.root).parts[0]] += len(stored[name]) - len(rows)
                if path.is_relative_to(self.root / "home_costs"):
                    self.settled_slices.add(path.with_name(name).relative_to(self.root / "home_costs"))
                if path.is_relative_to(self.root / "home_costs" / "live"):
                    self._live_days.add(date.fromisoformat(name[:10]))
            if path.is_relative_to(self.root / "evaluations"):
                place = path.with_name(name).relative_to(self.root / "evaluations")
                if place in self.settled_slices or (name == SCHEMA_FILE and self.settled_slices):
                    kept[name] = _with_one_more_erased(rows)
        if self.erasure.applied and any(kept[name] is not stored[name] for name in stored):
            with results.write(path) as file:
                if is_archive:
                    archives.write_rows_by_day(file, kept)
                else:
                    _write_rows(file, kept[path.name])

    def _erase_arrays(self, path: Path, results: ResultTransaction) -> None:
        if path.suffix == ".npz":
            with path.open("rb") as source:
                content = self._arrays_without(path, source)
            if content is not None:
                self._replace(results, path, content)
            return
        stored = {name: archives.archived_bytes(path.with_name(name)).read() for name in archives.list_archive(path)}
        changed = {name: self._arrays_without(path.with_name(name), io.BytesIO(each)) for name, each in stored.items()}
        if self.erasure.applied and any(changed.values()):
            with results.write(path) as file, ZipFile(file, "w") as members:
                for name, content in changed.items():
                    members.writestr(name, content or stored[name])

    def _arrays_without(self, path: Path, file: BinaryIO) -> bytes | None:
        """Return an .npz file's new content, or None if it does not have the household."""
        with decoding(path):
            stored: Arrays = large.load_npz(file, without=(), by_rows=())
        folder, *place = path.relative_to(self.root / ARRAYS).with_suffix("").parts
        arrays = without_household(self.household, stored, self._plan_rows.get(tuple(place[:3])))
        if arrays is stored:
            return None
        if folder == PlanRecord.FOLDER:
            self._plan_rows[tuple(place)] = kept_plan_rows(self.household, stored)
            if place[0] == "live":
                self._live_days.add(date.fromisoformat(place[-1]))
        self.erasure.other_files += 1
        content = io.BytesIO()
        large.save_npz(content, arrays)
        return content.getvalue()

    def _erase_json(self, path: Path, results: ResultTransaction) -> None:
        with decoding(path):
            stored = json.loads(path.read_bytes())
        kept = None if self.household.owns_json(stored) else self.household.removed_from_json(stored)
        if kept != stored:
            self.erasure.other_files += 1
            self._replace(results, path, None if kept is None else json.dumps(kept).encode())

    def _replace(self, results: ResultTransaction, path: Path, content: bytes | None) -> None:
        if content is None:
            results.delete(path)
        elif self.erasure.applied:
            with results.write(path) as file:
                file.write(content)

    def _clear_scratch(self) -> None:
        """Remove what killed writers left. With every lock held, no writer is at work."""
        for path in (self.root / SCRATCH).glob("*"):
            if path.is_dir():
                shutil.rmtree(path)
            elif path.suffix != ".lock":
                path.unlink()

    def _remaining_files(self) -> list[str]:
        root = self.workspace.root
        # Each folder is searched by itself, so that one which is a symbolic link is followed.
        folders = [root / "portfolio", root / "statements", *(root / "inbox").glob("*/")]
        paths = [*root.glob("[!.]*"), *(path for folder in folders for path in folder.rglob("*"))]
        found = {
            path.relative_to(root).as_posix() for path in paths if path.is_file() and self.household.is_in_file(path)
        }
        return sorted(found | {source for source in self._sources if (root / source).is_file()})


def _with_one_more_erased(evaluations: pa.Table) -> pa.Table:
    """Count the home in `erased_homes`, since the day's totals include it and figures per home must too."""
    counts = pa.repeat(0, len(evaluations))
    if "erased_homes" in evaluations.column_names:
        counts = evaluations["erased_homes"].cast(pa.int64()).fill_null(0)
        evaluations = evaluations.drop_columns("erased_homes")
    return evaluations.append_column("erased_homes", pc.add(counts, 1))


def _write_rows(file: BinaryIO, rows: pa.Table) -> None:
    with writer_for(file, rows.schema) as writer:
        writer.write_table(rows)


def _span(days: list[date]) -> str:
    return str(days[0]) if len(days) == 1 else f"{counted(len(days), 'day')} from {days[0]} to {days[-1]}"
