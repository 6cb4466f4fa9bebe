"""Dataclasses as flat tables of plain arrays, to store them without pickle and to tell when they have changed."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from storage.lake.large import DiskArray

Packed = TypeVar("Packed")


def pack(value: Any, name: str = "") -> dict[str, Any]:
    """Nested dataclasses and mappings become dotted names. None leaves no trace."""
    if is_dataclass(value) or isinstance(value, Mapping):
        parts = value if isinstance(value, Mapping) else {f.name: getattr(value, f.name) for f in fields(value)}
        return {key: array for part, inner in parts.items() for key, array in pack(inner, f"{name}{part}.").items()}
    if value is None:
        return {}
    array = value if isinstance(value, DiskArray) else np.asarray(value)
    return {name.removesuffix("."): np.asarray(array, str) if array.dtype == object else array}


def unpack(kind: type[Packed], arrays: Mapping[str, np.ndarray]) -> Packed:
    """The inverse of `pack`. A field that was not stored takes its default, so that older files still open."""
    values: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        inner = _under(name, arrays)
        nested = next((option for option in (hint, *get_args(hint)) if is_dataclass(option)), None)
        if get_origin(hint) is Mapping and isinstance(nested, type):
            keys = dict.fromkeys(key.partition(".")[0] for key in inner)
            values[name] = {key: unpack(nested, _under(key, inner)) for key in keys}
        elif get_origin(hint) is Mapping:
            values[name] = inner
        elif inner and isinstance(nested, type):
            values[name] = unpack(nested, inner)
        elif name in arrays:
            array = arrays[name]
            values[name] = array.item() if hint in (str, float, int, bool) else _as_held(array)
    return kind(**values)


def _under(name: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {key.removeprefix(f"{name}."): array for key, array in arrays.items() if key.startswith(f"{name}.")}


def _as_held(array: np.ndarray) -> np.ndarray:
    return array.astype(object) if array.dtype.kind == "U" else array


def digest(*values: Any) -> str:
    state = hashlib.sha256()

    def feed(value: Any) -> None:
        if is_dataclass(value):
            for field in fields(value):
                if getattr(value, field.name) is not None or not field.metadata.get("optional"):
                    feed(getattr(value, field.name))
        elif isinstance(value, pd.DataFrame | pd.Index):
            feed(list(getattr(value, "columns", ())))
            feed(pd.util.hash_pandas_object(value, index=False).to_numpy())
        elif isinstance(value, Mapping):
            for key in sorted(value):
                feed(key)
                feed(value[key])
        elif isinstance(value, np.ndarray) and value.dtype.kind not in "OU":
            state.update(repr(value.shape).encode() + value.tobytes())
        else:
            state.update(repr(value.tolist() if isinstance(value, np.ndarray) else value).encode())

    for value in values:
        feed(value)
    return state.hexdigest()[:32]
