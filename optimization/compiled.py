"""How hot loops are compiled, and where the compiled code is kept.

The cache goes to the first of these that can be written: `NUMBA_CACHE_DIR`, `__pycache__` beside the source, the
user's cache folder, and a private folder in the system's temporary one. Failing all, each process compiles anew.
"""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.extending import register_jitable

from optimization import aging

Function = TypeVar("Function", bound=Callable[..., Any])
_SHARED = Path(__file__).with_name("aging.py")
"""Kernels in any folder count cycles by it. Its functions are plain Python, which they compile as a part of them."""
for _counting in (aging.close_cycles, aging.cycle_damage):
    register_jitable(error_model="numpy", _nrt=False)(_counting)


@cache
def _folder_stamp(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(source.read_bytes() for source in [*sorted(folder.glob("*.py")), _SHARED])).digest()


class _WholeFolder:
    """Numba watches only a function's own file. A kernel also holds code from its neighbours, so watch those too."""

    _py_file: str

    def get_source_stamp(self) -> bytes:
        return _folder_stamp(Path(self._py_file).parent)


class _Named(_WholeFolder, caching.UserProvidedCacheLocator): ...


class _BesideSource(_WholeFolder, caching.InTreeCacheLocator): ...


class _UserWide(_WholeFolder, caching.UserWideCacheLocator): ...


class _Temporary(_UserWide):
    """For a service account with no home. A cache is code, so the folder must be closed to everyone else."""

    def _root(self) -> Path:
        return Path(tempfile.gettempdir()) / f"flexbid-compiled-{os.getuid()}"

    def get_cache_path(self) -> str:
        return str(self._root() / self.get_suitable_cache_subpath(self._py_file))

    def ensure_cache_path(self) -> None:
        if not hasattr(os, "getuid"):
            raise OSError("the owner of a folder cannot be checked on this system")
        self._root().mkdir(mode=0o700, exist_ok=True)
        found = self._root().lstat()
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
            raise PermissionError(f"{self._root()} is open to other users")
        super().ensure_cache_path()


class _Places(caching.CompileResultCacheImpl):
    _locator_classes = (_Named, _BesideSource, _UserWide, _Temporary)


class _Cache(caching.FunctionCache):
    _impl_class = _Places


def _cached(dispatcher: Any) -> Any:
    with suppress(RuntimeError):  # Numba's way to say that no place can be written.
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the interpreter's lock while it runs."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    return function if compiled is function else cast(Function, _cached(compiled))


def bare_kernel(function: Function) -> Function:
    """A `kernel` that makes no array. It counts no references, so it compiles sooner and threads share no counter."""
    return cast(
        Function, _cached(numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(function))
    )


def subroutine(function: Function) -> Function:
    """A function that only kernels call. It is cached as a part of them."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))
