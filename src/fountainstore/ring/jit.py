"""Compile a function with numba. Importing this is slow, so it is imported on first use."""

import inspect
import logging
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from blake3 import blake3
from numba.core import config, serialize
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

from fountainstore.errors import Unsupported

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("fountainstore.compile")

if config.DISABLE_JIT:
    raise Unsupported("the coding kernels run only compiled: unset NUMBA_DISABLE_JIT")

# A child that is forked while another thread compiles would wait for this lock for ever.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


class _SealedFiles:
    """Machine code on disk, in a file for each signature, processor and set of switches.

    numba's own files have no checksum, and an index that racing writers can point at the wrong
    code. Here a file that is torn, rotten or out of date fails its seal, and costs one compile.
    """

    def __init__(self, stem: Path, sources: str) -> None:
        self._stem, self._sources = stem, sources

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            seal, _, code = self._path(key).read_bytes().partition(b"\n")
            if seal == self._seal(key, code):
                return pickle.loads(code)
        log.info("Compiling the coding kernels for this processor. This happens once.")
        return None

    def save(self, key: Any, compiled: Any) -> None:
        code = serialize.dumps(compiled)
        self._path(key).write_bytes(self._seal(key, code) + b"\n" + code)

    def _path(self, key: Any) -> Path:
        signature, processor, *_ = key
        variant = signature, processor, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT, config.OPT
        return Path(f"{self._stem}.{blake3(repr(variant).encode()).hexdigest(8)}.nbc")

    def _seal(self, key: Any, code: bytes) -> bytes:
        origin = self._path(key).name, key, self._sources, numba.__version__
        return blake3(repr(origin).encode() + code).hexdigest().encode()


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba chooses the directory and packs the code. The files are ours."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches a function's own file only, but compiles in constants from other files.
        packages = Path(inspect.getfile(function)).parent, Path(__file__).parent
        sources = self._impl.locator.get_source_stamp(), *map(_digest_of_sources, packages)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _SealedFiles(stem, repr(sources))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


@cache
def _digest_of_sources(package: Path) -> str:
    sources = (path.read_bytes() for path in sorted(package.glob("[!.]*.py")))
    return blake3(b"\0".join(sources)).hexdigest()


def _may_cache(function: Callable[..., Any]) -> bool:
    """With no home, numba would keep code under `~` in whatever directory we are run from."""
    user_cache = os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~"))
    beside = Path(inspect.getfile(function)).with_name("__pycache__")
    writable = beside.is_dir() and os.access(beside, os.W_OK)
    return bool(config.CACHE_DIR) or os.path.isabs(user_cache) or writable


def jit(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk if possible.

    The function may use constants and helpers from its own package and from this one.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    if _may_cache(function):
        with suppress(RuntimeError, OSError):  # No cache directory is writable.
            dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, numba.extending.register_jitable(error_model="numpy")(function))
