"""Numba's disk cache, with every file checked before it is used, and with no need of a folder.

Numba's own unpickles whatever it finds, and notices changes only in the file of the function itself.
"""

import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, config, serialize, sigutils
from numba.core.ccallback import CFunc

from torchrl_stm.kernels.cache_files import read_checked, warn_once, write_checked

_ADVICE = "Every start will compile again. Set NUMBA_CACHE_DIR to a folder that can be written."


def cached_jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(cache=True, nogil=True, **options)`."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, **options)(function)
        if dispatcher is not function:  # It is under NUMBA_DISABLE_JIT.
            dispatcher._cache = _cache_of(function)
        return dispatcher

    return decorate


def cached_cfunc(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """`numba.cfunc(signature, cache=True, **options)(function)`."""
    compiled: Any = CFunc(function, sigutils.normalize_signature(signature), locals={}, options=options)
    compiled._cache = _cache_of(function)
    compiled.compile()
    return compiled


def _cache_of(function: Callable[..., Any]) -> Any:
    try:
        return _CheckedCache(function)
    except (OSError, RuntimeError, ValueError):  # Numba has tried all of its folders.
        return _NoCache()


@functools.cache
def _kernels_digest() -> bytes:
    """Kernels take constants and functions from each other's files, and so does the emulator."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


class _NoCache(caching.NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        warn_once(f"torchrl_stm found no folder in which to cache compiled code. {_ADVICE}")


class _CheckedCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = self._impl.locator.get_source_stamp()
        stamp = source, _kernels_digest(), numba.__version__, llvmlite.__version__
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)
        self._asked_folder = config.CACHE_DIR  # type: ignore[attr-defined]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if self._asked_folder and not Path(self.cache_path).is_relative_to(self._asked_folder):
            warn_once(f"NUMBA_CACHE_DIR, {self._asked_folder}, cannot be written, so another cache is used.")
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            warn_once(f"torchrl_stm could not cache compiled code: {error.strerror}. {_ADVICE}")


class _CheckedFiles(caching.IndexDataCacheFile):
    """A function's index, and a file of code for each signature and processor that the index lists."""

    def load(self, key: Any) -> Any:
        # Two processes that find the same index give their files the same number, so each file has its key.
        found = super().load(key)
        return found[1] if found and found[0] == key else None

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def _load_index(self) -> dict[Any, str]:
        return self._read(self._index_name, "index") or {}

    def _save_index(self, overloads: dict[Any, str]) -> None:
        self._write(self._index_name, "index", overloads)

    def _load_data(self, name: str) -> Any:
        return self._read(name, "data")

    def _save_data(self, name: str, data: Any) -> None:
        self._write(name, "data", data)

    def _read(self, name: str, kind: str) -> Any:
        path, stamp = Path(self._cache_path, name), self._stamp()
        # Before it is unpickled, which may fail for what another version wrote.
        if (content := read_checked(path)) is None or not content.startswith(stamp):
            return None
        caching._cache_log("[cache] %s loaded from %r", kind, str(path))
        return pickle.loads(content[len(stamp) :])

    def _write(self, name: str, kind: str, content: Any) -> None:
        path = Path(self._cache_path, name)
        write_checked(path, self._stamp() + serialize.dumps(content))
        caching._cache_log("[cache] %s saved to %r", kind, str(path))

    def _stamp(self) -> bytes:
        return repr(self._source_stamp).encode()
