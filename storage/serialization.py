"""Converts dataclasses to flat tables of arrays, to store them without pickle and to detect changes.

A nested field becomes a dotted key, such as `plan.energy_kwh`. These keys are part of the lake's format. To rename a
field of a stored class, keep its key with `stored_as`. The tests in tests/compatibility fail if a key changes.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import Field, fields, is_dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from storage.lake.large import DiskArray

Record = TypeVar("Record")


class InBlocks(NamedTuple):
    """An array of numbers that comes in blocks of its rows. Its `digest` is that of the whole array."""

    shape: tuple[int, ...]
    blocks: Iterable[np.ndarray]


def stored_as(key: str) -> dict[str, str]:
    """Return the metadata of a dataclass field that is stored under another key than its name."""
    return {"stored_as": key}


def pack(value: Any, prefix: str = "") -> dict[str, Any]:
    """Flatten nested dataclasses and mappings into arrays with dotted keys. A field that is None gets no key."""
    if value is None:
        return {}
    if is_dataclass(value):
        value = {_key_of(field): getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        arrays: dict[str, Any] = {}
        for key, part in value.items():
            arrays |= pack(part, f"{prefix}{key}.")
        return arrays

    array = value if isinstance(value, DiskArray) else np.asarray(value)
    if array.dtype == object:
        array = np.asarray(array, str)
    return {prefix.removesuffix("."): array}


def unpack(record_type: type[Record], arrays: Mapping[str, np.ndarray]) -> Record:
    """Rebuild a dataclass from `pack`'s arrays. A field that was not stored takes its default, so older files open."""
    values: dict[str, Any] = {}
    for name, key, hint, nested_type in _stored_fields(record_type):  # type: ignore[arg-type]
        if get_origin(hint) is Mapping:
            values[name] = _unpack_mapping(nested_type, with_prefix(arrays, f"{key}."))
        elif nested_type and (inner := with_prefix(arrays, f"{key}.")):
            values[name] = unpack(nested_type, inner)
        elif key in arrays:
            values[name] = _unpack_array(hint, arrays[key])
    return record_type(**values)


def with_prefix(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """Return the arrays whose keys begin with `prefix`, with that prefix removed."""
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


def digest(*values: Any) -> str:
    """Return a hash of the contents of dataclasses, frames, mappings, arrays and plain values."""
    state = hashlib.sha256()
    for value in values:
        _update_digest(state, value)
    return state.hexdigest()[:32]


@cache
def _stored_fields(record_type: Any) -> list[tuple[str, str, Any, Any]]:
    """Return each field's name, its key, its type hint, and the dataclass in that hint if there is one."""
    hints = get_type_hints(record_type)
    return [
        (each.name, _key_of(each), hints[each.name], _dataclass_in(hints[each.name])) for each in fields(record_type)
    ]


def _key_of(field: Field[Any]) -> str:
    return str(field.metadata.get("stored_as", field.name))


def _dataclass_in(hint: Any) -> Any:
    """Return the dataclass in a type hint such as `X`, `X | None` or `Mapping[str, X]`, if there is one."""
    return next((option for option in (hint, *get_args(hint)) if is_dataclass(option)), None)


def _unpack_mapping(item_type: Any, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    if item_type is None:
        return arrays
    names = dict.fromkeys(key.partition(".")[0] for key in arrays)
    return {name: unpack(item_type, with_prefix(arrays, f"{name}.")) for name in names}


def _unpack_array(hint: Any, array: np.ndarray) -> Any:
    if hint in (str, float, int, bool):
        return array.item()
    is_text = array.dtype.kind == "U"
    return array.astype(object) if is_text else array


def _update_digest(state: "hashlib._Hash", value: Any) -> None:
    if type(value) in (str, float, int, bool):  # Most values are, and the checks below are slow.
        state.update(repr(value).encode())
    elif is_dataclass(value):
        for field in fields(value):
            part = getattr(value, field.name)
            # An optional field counts only when it is set, so that adding one leaves stored digests valid.
            if "neutral" in field.metadata and np.all(part == field.metadata["neutral"]):
                continue  # Likewise a column that has its neutral value in every row.
            if part is not None or not field.metadata.get("optional"):
                _update_digest(state, part)
    elif isinstance(value, pd.DataFrame | pd.Index):
        _update_digest(state, list(getattr(value, "columns", ())))
        _update_digest(state, pd.util.hash_pandas_object(value, index=False).to_numpy())
    elif isinstance(value, Mapping):
        for key in sorted(value):
            _update_digest(state, key)
            _update_digest(state, value[key])
    elif isinstance(value, DiskArray):
        _update_digest(state, InBlocks(value.shape, value.blocks()))
    elif isinstance(value, InBlocks):
        state.update(repr(value.shape).encode())
        for block in value.blocks:
            state.update(block.tobytes())
    elif isinstance(value, np.ndarray) and value.dtype.kind not in "OU":
        state.update(repr(value.shape).encode() + value.tobytes())
    elif isinstance(value, np.ndarray):
        state.update(repr(value.tolist()).encode())
    else:
        state.update(repr(value).encode())
