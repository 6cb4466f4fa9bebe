"""Read a workspace's results and stored names from its raw files, and compare them with a release's."""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from tests.compatibility.cases import CASES
from tests.numerics import CAN_PIN_KERNELS

RECORDED = Path(__file__).with_name("recorded")

TOLERANCE = 1e-6
"""Relative and absolute. It leaves room for rounding that differs between CPUs, and for nothing else."""

needs_recorded_kernels = pytest.mark.skipif(not CAN_PIN_KERNELS, reason="these results depend on AVX2's rounding")

# Run times, the wall clock, hashes and free text differ between runs that have the same results.
UNSTABLE_COLUMN = re.compile(r"seconds|.*_seconds|made_at|stored_at|terms|fingerprint|version|notes?")

Tables = dict[str, pd.DataFrame]


def result_tables(root: Path) -> Tables:
    """Return every result table of the lake, in the order of its files."""
    folders = sorted(path.parent for path in (root / "lake").glob("*/0-columns.parquet"))
    return {folder.name: pd.read_parquet(folder) for folder in folders}


def as_csv(rows: pd.DataFrame) -> str:
    stable = [column for column in rows if not UNSTABLE_COLUMN.fullmatch(column)]
    return rows[stable].to_csv(index=False, float_format="%.10g")


def stored_names(root: Path) -> dict[str, list[str]]:
    """Return the columns, array keys or JSON keys of the workspace's output files, by file-name pattern."""
    names: dict[str, set[str]] = {}
    for path in root.rglob("*"):
        relative = path.relative_to(root)
        is_input = relative.parts[0] in ("inbox", "portfolio")
        # Fitted models are a cache that belongs to one version of the code.
        is_temporary = relative.is_relative_to("lake/.scratch") or relative.is_relative_to("lake/_arrays/models")
        if path.is_file() and not is_input and not is_temporary:
            names.setdefault(_pattern(relative.as_posix()), set()).update(map(_pattern, _names_in(path)))
    return {pattern: sorted(names[pattern]) for pattern in sorted(names)}


def _pattern(name: str) -> str:
    name = re.sub(r"[0-9a-f]{12,}", "HASH", name)
    return re.sub(r"\d{4}-\d\d(-\d\d)?", "DATE", name)


def _names_in(path: Path) -> list[str]:
    if path.suffix == ".parquet":
        return [f"{field.name}: {field.type}" for field in pq.read_schema(path)]
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return list(arrays.files)
    if path.suffix == ".json":
        content = json.loads(path.read_text())
        return list(content) if isinstance(content, dict) else []
    if path.suffix == ".csv":
        return path.read_text().splitlines()[:1]
    return []


def run_case(name: str, folder: Path) -> tuple[Tables, dict[str, list[str]]]:
    root = folder / name
    printed = CASES[name](root) or {}
    return result_tables(root) | printed, stored_names(root)


def write_tables(path: Path, tables: Tables) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, rows in tables.items():
            # A ZipInfo has a fixed date, so that equal results give an equal file.
            archive.writestr(zipfile.ZipInfo(f"{name}.csv"), as_csv(rows), zipfile.ZIP_LZMA)


def assert_same_tables(tables: Tables, recording: Path, tolerance: float = TOLERANCE) -> None:
    with zipfile.ZipFile(recording) as archive:
        recorded = {Path(name).stem: pd.read_csv(archive.open(name)) for name in archive.namelist()}
    for name, expected in recorded.items():
        actual = pd.read_csv(io.StringIO(as_csv(tables[name])))[expected.columns]
        actual, expected = _without_corrections(recording.stem, name, actual, expected)
        pd.testing.assert_frame_equal(
            actual, expected, check_dtype=False, check_exact=False, rtol=tolerance, atol=tolerance, obj=name
        )


def _without_corrections(
    case: str, name: str, actual: pd.DataFrame, expected: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Leave out what the recorded release got wrong. The positions that its orders clear are still compared."""
    if "intraday" in name or "ida" in name:
        # Its intraday curves ended at the day-ahead price limits.
        actual = actual.replace({"price_eur_per_mwh": {-9999: -500, 9999: 4000}})
    if name in ("blocks", "block_revisions"):
        # Its blocks had gaps. Closing them moves 1 W from the curves into each block, and changes the limit prices.
        def volumes(blocks: pd.DataFrame) -> pd.DataFrame:
            return blocks.groupby(["delivery_day", "strategy", "start"], as_index=False).volume_kwh.max()

        return _if_close(volumes(actual), volumes(expected)), volumes(expected)
    if name == "home_costs" and case == "tariff":
        # In steps without net flow, rounding decided which rate its homes paid each other. Their sum was right.
        def summed_over_homes(costs: pd.DataFrame) -> pd.DataFrame:
            columns = ["energy_eur", "total_eur"]
            return costs.assign(**costs.groupby(["mode", "strategy", "delivery_day"])[columns].transform("sum"))

        return summed_over_homes(actual), summed_over_homes(expected)
    if name in ("bids", "bid_revisions"):
        is_trader = expected.strategy == "trader"
        actual = pd.concat([actual[~is_trader], _if_close(actual[is_trader], expected[is_trader])]).sort_index()
    return actual, expected


def _if_close(actual: pd.DataFrame, expected: pd.DataFrame) -> pd.DataFrame:
    """Return the table with each volume that is within 1 Wh of the expected one replaced by that."""
    is_close = (actual.volume_kwh - expected.volume_kwh).abs() < 0.00101
    return actual.assign(volume_kwh=actual.volume_kwh.mask(is_close, expected.volume_kwh))


def assert_case_is_unchanged(name: str, folder: Path, tolerance: float = TOLERANCE) -> None:
    """Run a case, and compare its stored names and its results with the recorded ones."""
    tables, names = run_case(name, folder)
    recorded_names = json.loads((RECORDED / f"{name}.json").read_text())
    # A later release may add files, columns and keys, but may not lose or rename one.
    assert set(recorded_names) - set(names) == set()
    for pattern, expected in recorded_names.items():
        missing = set(expected) - set(names[pattern])
        if "_arrays/settled/" in pattern:
            # Digests have replaced the row counts. test_format_2.py shows that stored counts are still read.
            missing = {key for key in missing if not key.startswith("rows.")}
        assert missing == set(), pattern
    assert_same_tables(tables, RECORDED / f"{name}.zip", tolerance)
