"""Cache compiled functions on disk, and load them into this process. Neither needs numba."""

import ctypes
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import msgspec
from blake3 import blake3

from fountainstore.errors import OutOfResources, raise_if_exhausted
from fountainstore.system.caches import user_cache

# numba's calling convention: pointers to the result, to an error, and to the arguments.
_Entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_Result = ctypes.c_int64 * 8
_DIGEST_BYTES = 32


class MachineCode(NamedTuple):
    object_file: bytes
    entry: str
    result: str  # A `struct` format.
    needs: list[str]  # The external functions that it calls.

    def load(self, count: int) -> Callable[..., Any] | None:
        """Return a function of `count` words, or None if a symbol that it needs is missing."""
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        if not all(map(llvm.address_of_symbol, self.needs)):
            return None
        engine.add_object_file(llvm.ObjectFileRef.from_data(self.object_file))
        engine.finalize_object()
        entry, result = _Entry(engine.get_function_address(self.entry)), struct.Struct(self.result)
        unread, pack = _Result(), struct.Struct(f"{count}q").pack
        engine.detach()  # Never freed: a thread may be inside the code when the process ends.

        def call(*words: int) -> Any:
            answer = _Result()
            if entry(answer, unread, pack(*words)):
                raise IndexError("a compiled function reached outside an array")
            values = result.unpack_from(answer)
            return values[0] if len(values) == 1 else values or None

        return call


@cache
def require_executable_memory() -> None:
    """Raise if memory cannot be executable. LLVM would load the code, and the call would crash."""
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise_if_exhausted(error)
        raise OutOfResources(
            "the coding kernels cannot run, since this process may not make memory executable. "
            "Under systemd, set MemoryDenyWriteExecute=no. Under SELinux, allow execmem."
        ) from None


def target_machine(processor: str = "", features: str = "") -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(processor, features, opt=3, jit=True)


def host_features() -> str:
    with suppress(RuntimeError):  # LLVM cannot tell on every system.
        return str(llvm.get_host_cpu_features().flatten())
    return ""


@cache
def has_wide_registers() -> bool:
    """Return True if this processor has AVX-512, and numba was not told to compile for another."""
    settings = {"NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX"}
    return "+avx512f" in host_features().split(",") and settings.isdisjoint(os.environ)


class CacheFile:
    """The cached code of one function, for one signature, processor and set of numba settings.

    A file that is torn, corrupt or out of date fails its digest, and is compiled again.
    """

    def __init__(self, function: Callable[..., Any], sources: str, signature: object) -> None:
        """`sources` is a digest of all that is compiled in."""
        source = Path(function.__code__.co_filename)
        variant = blake3(repr((source, signature, _machine())).encode()).hexdigest(8)
        self._name = f"{source.stem}.{function.__name__}.{variant}.nbc"
        self._places = _cache_directories(source.parent) if source.is_file() else []
        self._origin = self._name, sources

    def read(self) -> MachineCode | None:
        for place in self._places:
            with suppress(OSError):
                place.mkdir(parents=True, exist_ok=True)
                stored = (place / self._name).read_bytes()
                if stored[:_DIGEST_BYTES] == self._digest(code := stored[_DIGEST_BYTES:]):
                    return msgspec.msgpack.decode(code, type=MachineCode)
            if place.is_dir() and os.access(place, os.W_OK):
                break  # Never load code from a directory after the one that we would write to.
        return None

    def write(self, code: MachineCode) -> None:
        packed = msgspec.msgpack.encode(code)
        for place in self._places:
            with suppress(OSError):
                (place / self._name).unlink(missing_ok=True)  # It may be another user's.
                (place / self._name).write_bytes(self._digest(packed) + packed)
                return

    def _digest(self, code: bytes) -> bytes:
        return blake3(repr(self._origin).encode() + code).digest(_DIGEST_BYTES)


def _machine() -> object:
    """Return everything other than the source that affects the compiled code."""
    settings = {name: value for name, value in os.environ.items() if name.startswith("NUMBA_")}
    settings.pop("NUMBA_CACHE_DIR", None)
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), host_features()
    return processor, llvmlite.__version__, sorted(settings.items())


def _cache_directories(package: Path) -> list[Path]:
    """Return where code may be cached, best first. Without a home, `~` is relative and left out."""
    chosen = [Path(name).absolute() for name in [os.environ.get("NUMBA_CACHE_DIR")] if name]
    places = *chosen, package / "__pycache__", user_cache()[0] / "code"
    return [place for place in places if place.is_absolute()]
