"""XXH3 for compiled code, which calls it by its address."""

import ctypes
import os
from contextlib import suppress
from functools import cache

import xxhash


@cache
def library_xxh3() -> int | None:
    """Return the address of XXH3 in the `xxhash` extension, if this build exports it."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    sample = bytes(range(256)) * 9
    for name in ("XXH3_64bits_dispatch", "XXH3_64bits"):  # The first picks the widest vectors.
        with suppress(AttributeError, OSError):
            xxh3 = ctypes.CDLL(xxhash._xxhash.__file__)[name]  # type: ignore[attr-defined]
            xxh3.argtypes, xxh3.restype = (ctypes.c_char_p, ctypes.c_size_t), ctypes.c_uint64
            if xxh3(sample, len(sample)) == xxhash.xxh3_64_intdigest(sample):
                return ctypes.cast(xxh3, ctypes.c_void_p).value
    return None


@cache
def any_xxh3() -> int:
    """Return the library's function, or else one that goes through Python."""
    return library_xxh3() or ctypes.cast(_through_python, ctypes.c_void_p).value or 0


@ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_void_p, ctypes.c_size_t)  # type: ignore[untyped-decorator]
def _through_python(address: int, size: int) -> int:
    return xxhash.xxh3_64_intdigest(ctypes.string_at(address, size))
