"""The decorators that compile hot loops with numba, and the cache on disk for the compiled code.

The cache goes to the first of these that can be written: `NUMBA_CACHE_DIR`, `__pycache__` beside the source, the
user's cache folder, and a private folder in the system's temporary one. Failing all, each process compiles again.
"""

import hashlib
import os
import stat
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
from numba.extending import register_jitable

from optimization import rainflow

Function = TypeVar("Function", bound=Callable[..., Any])

SHARED_SOURCES = (Path(rainflow.__file__), Path(__file__).with_name("one_store.py"))
"""Kernels in any folder may call these modules' functions, which are plain Python and are compiled into each caller."""
_REGISTRATION_LOCK = threading.Lock()

for _rainflow_function in (rainflow.close_cycles, rainflow.cycle_damage):
    register_jitable(error_model="numpy", _nrt=False)(_rainflow_function)


@cache
def _folder_stamp(folder: Path) -> bytes:
    """Return a hash of all source that a kernel in this folder can contain."""
    sources = [*sorted(folder.glob("*.py")), *SHARED_SOURCES]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


class _FolderStampMixin:
    """Invalidates a cached kernel when any file in its folder changes.

    Numba watches only a function's own file, but a kernel also contains the subroutines that it calls.
    """

    _py_file: str

    def get_source_stamp(self) -> bytes:
        return _folder_stamp(Path(self._py_file).parent)


class _ConfiguredLocator(_FolderStampMixin, caching.UserProvidedCacheLocator): ...


class _InTreeLocator(_FolderStampMixin, caching.InTreeCacheLocator): ...


class _UserWideLocator(_FolderStampMixin, caching.UserWideCacheLocator): ...


class _TemporaryLocator(_UserWideLocator):
    """Caches in the temporary folder, for a service account with no home directory.

    The cache holds code that will be run, so the folder must be closed to all other users.
    """

    def _root(self) -> Path:
        return Path(tempfile.gettempdir()) / f"flexbid-compiled-{os.getuid()}"

    def get_cache_path(self) -> str:
        return str(self._root() / self.get_suitable_cache_subpath(self._py_file))

    def ensure_cache_path(self) -> None:
        if not hasattr(os, "getuid"):
            raise OSError("the owner of a folder cannot be checked on this system")
        self._root().mkdir(mode=0o700, exist_ok=True)
        status = self._root().lstat()
        is_own_folder = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
        is_open_to_others = status.st_mode & 0o077
        if not is_own_folder or is_open_to_others:
            raise PermissionError(f"{self._root()} is open to other users")
        super().ensure_cache_path()


class _CacheImplementation(caching.CompileResultCacheImpl):
    _locator_classes = (_ConfiguredLocator, _InTreeLocator, _UserWideLocator, _TemporaryLocator)


class _KernelCache(caching.FunctionCache):
    _impl_class = _CacheImplementation


def _with_cache(dispatcher: Any) -> Any:
    with suppress(RuntimeError):  # Numba raises it when no cache folder can be written.
        dispatcher._cache = _KernelCache(dispatcher.py_func)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function on first use and cache it on disk. It releases the GIL while it runs."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if compiled is function:  # NUMBA_DISABLE_JIT is set.
        return function
    return cast(Function, _with_cache(compiled))


def typed_kernel(function: Function, types: Sequence[Any], new_subroutines: list[Callable[..., Any]]) -> Function:
    """Compile a function now, for exactly these types of parameter. Its indices are checked.

    It may call the `new_subroutines`, which are taken out of that list.
    """
    with _REGISTRATION_LOCK:
        while new_subroutines:
            register_jitable(error_model="numpy", boundscheck=True)(new_subroutines.pop())
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, boundscheck=True)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set.
        return function
    _with_cache(dispatcher).compile(tuple(map(_numba_type, types)))
    dispatcher.disable_compile()
    return cast(Function, dispatcher)


def _numba_type(declared: Any) -> Any:
    """Return the type for `int`, `float`, `bool` or a `deferred.ArrayType`."""
    if isinstance(declared, type):
        return numba.typeof(declared())
    element = numba.from_dtype(np.dtype(declared.dtype))
    layout = "C" if declared.is_contiguous else "A"
    return numba.types.Array(element, declared.axes, layout, readonly=not declared.is_written)


def bare_kernel(function: Function) -> Function:
    """Compile like `kernel`, for a function that allocates no arrays.

    Without numba's reference counting it compiles sooner, and threads contend for no counter.
    """
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(function)
    return cast(Function, _with_cache(compiled))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates no arrays. It is cached as a part of them."""
    compiled = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)(function)
    return cast(Function, compiled)
