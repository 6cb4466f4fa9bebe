"""`flexbid verify`: reads every file of the lake, sets damaged ones aside, and rebuilds what other records allow."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path

import pandas as pd

from flows.day.ledger import DECISION_REVISIONS, REVISION_TABLES, Ledger, live_ledgers
from flows.day.loading import load_cleared_day
from flows.day.parameters import clock
from flows.day.records import ClosingRecord
from flows.inputs.forecast import load_outlook
from flows.live.backlog import mark_due
from flows.live.basis import day_span, deleted_inputs
from flows.live.revisions import restore_decisions
from flows.live.settle import settle_open_days
from flows.runtime.context import Mode, RunContext
from storage.erased import REGISTER_FILES, ErasedIds
from storage.errors import DamagedFileError, InputError
from storage.ingest.file_log import LOG_FILE, FileLog
from storage.ingest.indexing import IndexWriter
from storage.ingest.intake import ingest_inbox, restore_files
from storage.input_kinds import KINDS
from storage.inputs.index import INDEX_FILE, InputIndex, file_checksum, stored_index
from storage.inputs.store import InputStore, period_of_file, read_partition
from storage.known.digests import content_digests
from storage.lake import archives
from storage.lake.commit import ResultTransaction, atomic_delete, between_commits, input_transaction, mark_format
from storage.lake.damage import SET_ASIDE, decoding, set_aside, take_damage_notices
from storage.lake.layout import ARRAYS, FORMAT_FILE, INPUTS, SCRATCH, TERMS, check_format
from storage.lake.parquet import check_parquet
from storage.lake.results import SCHEMA_FILE
from storage.snapshots import is_intact, repair_config_snapshot
from storage.text import counted
from storage.workspace import OpenedWorkspace, open_workspace

_SETTLED_TABLES = ("evaluations", "settlements", "deliveries")
_TABLES_SINCE_OWN_RULE = ("home_costs", "home_flows", "own_rule_costs", "own_rule_flows")
_ARRAYS_MADE_AGAIN = ("models", "backlog", "services", "control")
_DECISION_TABLES = ("decisions", DECISION_REVISIONS, "evaluations")
_DAY_AND_STRATEGY = ["delivery_day", "strategy"]
_ORDER_COLUMNS = ["group", "block", "limit_eur_per_mwh", "start", "end", "price_eur_per_mwh", "volume_kwh"]
_FROM_BACKUP = "Copy it from a backup, if you have one."
_MAX_LISTED_FILES = 10


@dataclass(frozen=True)
class FileRepair:
    """What was wrong with one file, and what came of it."""

    path: Path
    fault: str
    outcome: str = "It was rebuilt."
    is_lost: bool = False


@dataclass
class Verification:
    root: Path
    """The workspace's folder."""
    repairs: list[FileRepair] = field(default_factory=list)
    set_aside: list[Path] = field(default_factory=list)
    """Every file that has been set aside, also before."""

    @property
    def is_whole(self) -> bool:
        return not any(repair.is_lost for repair in self.repairs)

    @property
    def lines(self) -> list[str]:
        lines = [f"{self._name(repair.path)} {repair.fault}. {repair.outcome}" for repair in self.repairs]
        if self.set_aside:
            lines.append(f"lake/{SET_ASIDE}/ keeps {counted(len(self.set_aside), 'damaged file')}, most recently:")
            lines += [f"  {self._name(path)}" for path in self.set_aside[-_MAX_LISTED_FILES:]]
        lost = sum(repair.is_lost for repair in self.repairs)
        return [*lines, f"{counted(lost, 'file')} could not be rebuilt." if lost else "The lake is whole."]

    def _name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()


def verify(root: Path, now: datetime | None = None, *, accept_loss: bool = False) -> Verification:
    """Check and repair a workspace's lake. With `accept_loss`, input rows that are gone are no longer waited for."""
    workspace = open_workspace(root)
    lake_root = workspace.lake.root
    verification = Verification(workspace.root)
    if not lake_root.is_dir():
        return verification
    with workspace.lock("backfill"), workspace.lock("live"), workspace.lock("ingest"):
        repairs = repair_files(workspace, accept_loss=accept_loss)
        verification.repairs = _rebuild_results(workspace, repairs, clock(workspace, now) if now else None)
    kept = (path for path in (lake_root / SET_ASIDE).rglob("*") if path.is_file())
    verification.set_aside = sorted(kept, key=lambda path: path.stat().st_ctime_ns)
    take_damage_notices(workspace.root)  # The findings say it all.
    return verification


def repair_files(workspace: OpenedWorkspace, *, accept_loss: bool = False) -> list[FileRepair]:
    """Leave only readable files in the lake. Results are set aside, and count as lost until they are rebuilt."""
    repairs = [*_repair_format(workspace.lake.root), *_repair_register(workspace.lake.root)]
    repairs += _set_damaged_results_aside(workspace.lake.root)
    repairs += _repair_columns(workspace)
    repairs += _repair_deleted_kinds(workspace, accept_loss)
    for kind in KINDS.values():
        repairs += _repair_inputs(InputStore(workspace, kind), accept_loss)
    return [*repairs, *_repair_snapshots(workspace)]


# The lake's own records


def _repair_format(root: Path) -> Iterator[FileRepair]:
    has_data = any(not path.name.startswith(".") for path in root.glob("*"))
    if has_data and check_format(root) is None:
        fault = "is damaged" if (root / FORMAT_FILE).exists() else "is missing"
        mark_format(root)
        yield FileRepair(root / FORMAT_FILE, fault)


def _repair_register(root: Path) -> Iterator[FileRepair]:
    for path in (root / name for name in REGISTER_FILES):
        try:
            if path.parent.exists():
                ErasedIds.read(path)
        except DamagedFileError as error:
            register = ErasedIds.load(root)
            set_aside(root, path)
            if register:
                register.save(root)
                yield FileRepair(path, error.fault)
            else:
                yield FileRepair(path, error.fault, "Erase those homes again, or copy it from a backup.", is_lost=True)


def _repair_columns(workspace: OpenedWorkspace) -> Iterator[FileRepair]:
    for table in workspace.lake.tables():
        path = workspace.lake.root / table / SCHEMA_FILE
        try:
            check_parquet(path)
        except DamagedFileError as error:
            workspace.lake.repair_columns(table)
            yield FileRepair(path, error.fault)


def _repair_snapshots(workspace: OpenedWorkspace) -> Iterator[FileRepair]:
    named = workspace.lake.read("decisions").reindex(columns=["terms", "snapshot"]).stack().dropna()
    for name in sorted(set(named) - {""}):
        folder = workspace.lake.root / TERMS / name
        if is_intact(folder):
            continue
        fault = "is damaged" if folder.exists() else "is missing"
        if repair_config_snapshot(workspace, name):
            yield FileRepair(folder, fault)
        else:
            outcome = f"Its days keep their settlement, and cannot be settled again. {_FROM_BACKUP}"
            yield FileRepair(folder, fault, outcome, is_lost=True)


# Inputs


def _repair_deleted_kinds(workspace: OpenedWorkspace, accept_loss: bool) -> Iterator[FileRepair]:
    """Ingest again each kind whose folder is gone, index and all, although live days were settled on its rows."""
    days_by_kind: dict[str, set[date]] = {}
    for day, ledger in live_ledgers(workspace.lake):
        for name in deleted_inputs(workspace, ledger.settlement_basis(day)):
            days_by_kind.setdefault(name, set()).add(day)

    for name, days in days_by_kind.items():
        store = InputStore(workspace, KINDS[name])
        ingest_inbox(workspace, set_aside=True, only=name)
        spans = [day_span(workspace, day) for day in sorted(days)]
        lost = [span for span in spans if not content_digests(workspace, None, *span, [name])]
        if not lost:
            yield FileRepair(store.folder, "is missing", "It was rebuilt from the inbox.")
            continue
        _record_missing_partitions(store, lost)
        outcome = f"The inbox lacks its rows of {counted(len(lost), 'settled day')}."
        yield FileRepair(store.folder, "is missing", outcome, is_lost=not accept_loss)


def _record_missing_partitions(store: InputStore, spans: list[tuple[pd.Timestamp, pd.Timestamp]]) -> None:
    """Enter in the index, as having lost their rows, the partitions of the spans [first, end) that do not exist."""
    times = [time for first, end in spans for time in (first, end - pd.Timedelta(seconds=1))]
    names = {f"{time.tz_convert(None).to_period(store.kind.partition)}.parquet" for time in times}
    with input_transaction(store.workspace.lake.root) as transaction:
        writer = IndexWriter(store)
        for name in names - writer.files.keys():
            writer.add_loss(name)
        writer.save(transaction)


def _repair_inputs(store: InputStore, accept_loss: bool) -> Iterator[FileRepair]:
    index = stored_index(store.folder) or InputIndex()
    names = sorted({*index.files, *(path.name for path in store.folder.glob("*.parquet"))})
    faults = dict.fromkeys(index.incomplete_files, "has lost rows")
    for name in names:
        try:
            read_partition(store.folder / name, kind=store.kind if period_of_file(name) else None)
        except DamagedFileError as error:
            faults[name] = error.fault
            continue
        if name in index.files and index.files[name].checksum not in (None, file_checksum(store.folder / name)):
            faults[name] = "is not as it was written"
    log_faults = dict(_log_faults(store)) if names else {}
    if not faults and not log_faults:
        return
    restore_files(store.workspace, store.kind, faults)

    incomplete = store.index().incomplete_files
    if accept_loss and incomplete:
        with input_transaction(store.workspace.lake.root) as transaction:
            writer = IndexWriter(store)
            writer.accept_losses()
            writer.save(transaction)
    yield from (FileRepair(store.folder / name, fault) for name, fault in log_faults.items())
    for name, fault in faults.items():
        if name not in incomplete:
            yield FileRepair(store.folder / name, fault, "It was rebuilt from the files that were ingested.")
        elif accept_loss:
            yield FileRepair(store.folder / name, fault, "What is left counts as whole.")
        else:
            outcome = (
                "Some of its rows came from no file that is still there, so its settled days keep their totals. "
                "Ingest those rows again, or go on without them with --accept-loss."
            )
            yield FileRepair(store.folder / name, fault, outcome, is_lost=True)


def _log_faults(store: InputStore) -> Iterator[tuple[str, str]]:
    try:
        FileLog.read(store.folder / LOG_FILE, store.kind.name)
    except DamagedFileError as error:
        yield LOG_FILE, error.fault
    try:
        if (store.folder / INDEX_FILE).exists():  # Formats 1 and 2 have none.
            InputIndex.read(store.folder / INDEX_FILE)
    except DamagedFileError as error:
        yield INDEX_FILE, error.fault


# Results and arrays


def _set_damaged_results_aside(root: Path) -> Iterator[FileRepair]:
    for path in sorted(root.rglob("*")):
        folder = path.relative_to(root).parts[0]
        is_checked_elsewhere = folder in (INPUTS, TERMS, SCRATCH, SET_ASIDE, FORMAT_FILE) or path.name == SCHEMA_FILE
        if is_checked_elsewhere or not path.is_file() or path in (root / name for name in REGISTER_FILES):
            continue
        try:
            _check_file(path)
        except DamagedFileError as error:
            set_aside(root, path)
            names = _salvage(root, path)
            for name in names:
                yield FileRepair(path.with_name(name), error.fault, f"It was set aside. {_FROM_BACKUP}", is_lost=True)


def _check_file(path: Path) -> None:
    if path.suffix in (".npz", ".zip"):
        archives.check_zip(path)
    elif path.suffix == ".json":
        with decoding(path):
            json.loads(path.read_bytes())
    elif path.suffix == ".parquet":
        check_parquet(path)
        if archives.ARCHIVE_FILE.fullmatch(path.name):
            archives.list_archive(path)


def _salvage(root: Path, path: Path) -> list[str]:
    """Take a damaged file out of its table, keeping an archive's readable days. Return the names of what is gone."""
    with between_commits(root):
        before = archives.archived_names(path) if archives.ARCHIVE_FILE.fullmatch(path.name) else frozenset()
        if not before:
            atomic_delete(path)
            return [path.name]
        transaction = ResultTransaction(root, moves={})
        with transaction.write(path) as file:
            archives.write_archive(file, path, changes={})
        transaction.commit()
    return sorted(before - archives.archived_names(path))


def _rebuild_results(
    workspace: OpenedWorkspace, repairs: list[FileRepair], now: pd.Timestamp | None
) -> list[FileRepair]:
    """Rebuild the results that were set aside or are missing, and return the findings with their final outcomes."""
    lake = workspace.lake
    missing = [*_missing_live_files(workspace), *_missing_backfill_files(workspace)]
    for day in lake.days(DECISION_REVISIONS, "live"):
        restore_decisions(lake, day)
    reported = {repair.path for repair in repairs}
    repairs = repairs + [
        FileRepair(path, "is missing", _FROM_BACKUP, is_lost=True)
        for path in missing
        if path not in reported and archives.archive_for(path) not in reported
    ]

    lost = [repair.path for repair in repairs if repair.is_lost and not repair.path.is_relative_to(lake.root / INPUTS)]
    lost_days = {path: _days_of(path) for path in lost}
    for path, days in lost_days.items():
        for day in days:
            _rebuild_from_copies(workspace, path, day)
    live_days = {day for path, days in lost_days.items() if "live" in path.relative_to(lake.root).parts for day in days}
    if live_days:
        mark_due(lake, live_days & set(lake.days("decisions", "live")))
        if moment := now or _last_settled_at(workspace):
            settle_open_days(RunContext.of(workspace, "live", moment))
    return [_with_outcome(workspace, repair) if repair.path in lost else repair for repair in repairs]


def _missing_live_files(workspace: OpenedWorkspace) -> Iterator[Path]:
    """Yield the files that a live day's other records show it to have had."""
    lake = workspace.lake
    rows = pd.concat(lake.read(table, mode="live", columns=_DAY_AND_STRATEGY) for table in _DECISION_TABLES)
    for day, strategy in rows.drop_duplicates().itertuples(index=False):
        ledger = Ledger(lake, "live", strategy)
        record = ledger.plan_record(day, brief=True)
        basis = ledger.settlement_basis(day)
        tables = ["decisions"]
        if ledger.has_bid(day) and not ledger.was_not_bid(day):
            tables += ["bids", "setpoints"] if record and record.commitment else ["bids"]
        is_settled = basis or ledger.closing_record(day) or ledger.is_settled(day)
        if is_settled:
            tables += [*_SETTLED_TABLES, *(_TABLES_SINCE_OWN_RULE if basis and basis.own_rule else ())]
        paths = [lake.slice_path(table, day, "live", strategy) for table in tables]
        folders = ["planned", ClosingRecord.FOLDER] if is_settled else ["planned"]
        paths += [lake.arrays_path((folder, "live", strategy, day)) for folder in folders]
        yield from (path for path in paths if not _is_stored(path))


def _missing_backfill_files(workspace: OpenedWorkspace) -> Iterator[Path]:
    """Yield the tables that a backfill's day lacks although it is closed, so that a backfill would skip it."""
    root = workspace.lake.root
    for closing in sorted(root.glob(f"{ARRAYS}/{ClosingRecord.FOLDER}/backfill/*/*.npz")):
        for table in ("decisions", "bids", "setpoints", *_SETTLED_TABLES):
            path = root / table / "backfill" / closing.parent.name / f"{closing.stem}.parquet"
            if not path.exists():
                yield path


def _rebuild_from_copies(workspace: OpenedWorkspace, path: Path, day: date) -> None:
    """Write a day's forecast, orders or setpoints again. Have a backfill replay a day that has lost anything else."""
    lake = workspace.lake
    parts = path.relative_to(lake.root).parts
    table = parts[0]
    mode: Mode = "live" if "live" in parts else "backfill"
    if table == "forecasts":
        with suppress(InputError):
            lake.write(table, load_outlook(RunContext.of(workspace, mode), day).table(), day=day, mode=mode)
    elif mode == "backfill":
        closing = lake.root / ARRAYS / ClosingRecord.FOLDER / mode / path.parent.name / f"{day}.npz"
        set_aside(lake.root, closing)
        atomic_delete(closing)
    for _, ledger in live_ledgers(lake, day, day) if mode == "live" else ():
        if lake.slice_path(table, day, mode, ledger.strategy).parent != path.parent:
            continue
        if table in REVISION_TABLES and len(orders := ledger.orders(table, day)):
            ledger.write(table, day, orders[orders.columns.intersection(_ORDER_COLUMNS)])
        elif table == "setpoints":
            with suppress(InputError):
                if trading_day := load_cleared_day(workspace, ledger, day):
                    ledger.write_setpoints(trading_day)
    if parts[:2] == (ARRAYS, "frozen"):
        for _, ledger in live_ledgers(lake, day, day):
            ledger.freeze(day)


def _with_outcome(workspace: OpenedWorkspace, repair: FileRepair) -> FileRepair:
    parts = repair.path.relative_to(workspace.lake.root).parts
    days = _days_of(repair.path)
    is_whole_month = archives.ARCHIVE_FILE.fullmatch(repair.path.name)
    if is_whole_month:
        suffix = ".npz" if repair.path.suffix == ".zip" else ".parquet"
        known = set(days) & set(workspace.lake.days("decisions", "live"))
        is_rebuilt = bool(known) and all(_is_stored(repair.path.with_name(f"{day}{suffix}")) for day in known)
    else:
        is_rebuilt = bool(days) and _is_stored(repair.path)
    if is_rebuilt:
        return FileRepair(repair.path, repair.fault, "It was rebuilt from the other records.")
    if parts[0] == ARRAYS and parts[1] in _ARRAYS_MADE_AGAIN:
        return FileRepair(repair.path, repair.fault, "It was set aside, and is made again when it is needed.")
    if "backfill" in parts and days:
        outcome = f"`flexbid backfill {days[0]} {days[0]}` with its strategy makes it again."
        return FileRepair(repair.path, repair.fault, outcome)
    return repair


def _last_settled_at(workspace: OpenedWorkspace) -> pd.Timestamp | None:
    """Return the clock of the latest settlement, at which settling again shows the same inputs as it did then."""
    bases = [ledger.settlement_basis(day) for day, ledger in live_ledgers(workspace.lake)]
    return max((pd.Timestamp(basis.as_of) for basis in bases if basis), default=None)


def _days_of(path: Path) -> list[date]:
    """Return the day that a file is named for, or the days of an archive's month."""
    if archives.DAY_FILE.fullmatch(path.name):
        return [date.fromisoformat(path.stem)]
    if archives.ARCHIVE_FILE.fullmatch(path.name):
        month = pd.Period(path.stem, "M")
        return list(pd.date_range(month.start_time, month.end_time).date)
    return []


def _is_stored(path: Path) -> bool:
    return path.exists() or archives.is_archived(path)
