"""Run a function as machine code. numba, which is slow to import, is needed only to compile it."""

import ctypes
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from fountainstore.system.threads import lock_that_forks_wait_for

if TYPE_CHECKING:
    from fountainstore.coding.ring.machine_code import MachineCode

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

log = logging.getLogger("fountainstore.compile")

# In compiled code `int` leaves a number as narrow as it was. This widens it to 64 bits.
as_int = cast(Callable[[Any], int], np.int64)

_helpers: dict[Callable[..., Any], bool] = {}  # Whether each is inlined.
_lock = lock_that_forks_wait_for()


def jit(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk if possible.

    The function takes integers, booleans, contiguous arrays and tuples of these. It allocates
    nothing, and returns a few numbers at most. It may use constants and helpers only from its own
    directory, this one and `solver`: a change anywhere else would not invalidate the cached code.
    """
    return cast(Function, _Compiled(function, _through_numba))


def jit_of_ints(function: Function) -> Function:
    """Like `jit`, for a function that takes only integers. A call takes a third of the time."""
    compiled, count = _Compiled(function, _through_numba), function.__code__.co_argcount
    loaded = None

    def call(*words: int) -> Any:
        nonlocal loaded
        loaded = loaded or compiled.for_signature((tuple, *[int] * count), count)
        return loaded(*words)

    return cast(Function, call)


def emitted(write: Callable[..., None]) -> Callable[..., None]:
    """Like `jit`, for a function that generates its own code. Its first argument is a `Code`."""
    return _Compiled(write, _through_emitter)


def helper(function: Function) -> Function:
    """Let compiled functions call this one."""
    _helpers[function] = False
    return function


def inlined(function: Function) -> Function:
    """Like `helper`, but always inlined, so that planes stay in registers."""
    _helpers[function] = True
    return function


class Prepared(Generic[Value]):
    """An argument that is flattened into words once, and reused for many calls."""

    def __init__(self, value: Value) -> None:
        self.value = value
        self.words: list[int] = []
        self.signature = _flatten(value, self.words)

    @property
    def passed(self) -> Value:
        """This object, typed as its value, to pass to a compiled function."""
        return cast(Value, self)


def _through_numba(function: Callable[..., Any], signature: object) -> "MachineCode":
    from fountainstore.coding.ring.compiler import compile_function

    return compile_function(function, signature, _helpers)


def _through_emitter(function: Callable[..., Any], signature: object) -> "MachineCode":
    from fountainstore.coding.ring.emitter import emit_function

    return emit_function(function, signature)


class _Compiled:
    def __init__(self, function: Callable[..., Any], compile: Callable[..., "MachineCode"]) -> None:
        self._function, self._compile = function, compile
        # Hash the sources at import. An upgrade may have replaced them by the first call.
        ring = Path(__file__).parent
        packages = Path(function.__code__.co_filename).parent, ring, ring.with_name("solver")
        self._sources = "".join(map(_digest_of, packages))
        self._loaded: dict[object, Callable[..., Any]] = {}

    def __call__(self, *arguments: object) -> Any:
        words: list[int] = []
        signature = _flatten(arguments, words)
        return (self._loaded.get(signature) or self.for_signature(signature, len(words)))(*words)

    def for_signature(self, signature: object, words: int) -> Callable[..., Any]:
        with _lock:
            if signature not in self._loaded:
                self._loaded[signature] = self._load(signature, words)
            return self._loaded[signature]

    def _load(self, signature: object, words: int) -> Callable[..., Any]:
        from fountainstore.coding.ring.machine_code import CacheFile, require_executable_memory

        require_executable_memory()
        file = CacheFile(self._function, self._sources, signature)
        if not ((code := file.read()) and (loaded := code.load(words))):
            log.info("Compiling the coding kernels for this processor. This happens once.")
            file.write(code := self._compile(self._function, signature))
            loaded = code.load(words)
        assert loaded, f"{self._function.__name__} needs {code.needs}"
        return loaded


@cache
def _digest_of(package: Path) -> str:
    sources = (path.read_bytes() for path in sorted(package.glob("[!.]*.py")))
    return blake3(b"\0".join(sources)).hexdigest()


def address_of(array: NDArray[Any]) -> int:
    """Return where a contiguous array begins."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # Read-only or empty. The fallback is three times slower.
        return array.ctypes.data


def _flatten(value: object, words: list[int]) -> object:
    """Add a value to the words that are passed, and return a description of its type."""
    if type(value) is int:
        words.append(value)
        return int
    if isinstance(value, Prepared):
        words += value.words
        return value.signature
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("a compiled function takes only contiguous arrays")
        words += address_of(value), *value.shape
        return np.ndarray, value.dtype, value.ndim
    if isinstance(value, tuple):
        return type(value), *[_flatten(item, words) for item in value]
    words.append(cast(int, value))
    return bool if isinstance(value, bool) else int
