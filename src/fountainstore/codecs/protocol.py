"""The base class of every codec, and the argument checks that they share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from fountainstore.coding.ring.arithmetic import goldbach_split
from fountainstore.coding.ring.program import Indexes, Symbols
from fountainstore.coding.solver.generator import MAX_SYMBOLS
from fountainstore.errors import InvalidType, InvalidValue, NotEnoughSymbols, require_int

Option = bool | int | float | str
Ids = Iterable[int] | Indexes

DEFAULT_WIDTH = 64
MAX_SOURCE_SYMBOLS = 1 << 18


def parse_option(pair: str) -> tuple[str, Option]:
    """Read a codec's option as it is typed on a command line.

    >>> parse_option("precode=false"), parse_option("distribution=ideal")
    (('precode', False), ('distribution', 'ideal'))
    """
    name, equals, text = (part.strip() for part in pair.partition("="))
    if not name or not equals:
        raise InvalidValue(f"{pair!r} is not NAME=VALUE")
    if text.lower() in ("true", "false"):
        return name, text.lower() == "true"
    for kind in (int, float):
        with suppress(ValueError):
            return name, kind(text)
    return name, text


class Codec(ABC):
    """An erasure code for K source symbols. One instance may be used from many threads.

    A subclass implements `_encode`, `_decode` and `_can_decode`, which get checked arguments.
    Its bytes may depend only on K, the width, the seed, `options` and `format_version`.
    """

    #: Raise this whenever the bytes change. New objects get the class's version.
    format_version: int = 1
    #: The earlier versions that the class can still code. For an object of such a version,
    #: `self.format_version` is that version, from before `__init__` runs.
    older_format_versions: ClassVar[tuple[int, ...]] = ()
    #: A symbol's size must be a multiple of this many bytes.
    alignment: int = 1
    #: Symbols whose size is a multiple of this are coded fastest.
    block_size: int = 1
    #: Ids run from 0 up to this.
    max_symbols: int = MAX_SYMBOLS
    #: Whether ids 0..K-1 are the source symbols themselves.
    systematic: bool = True
    #: Whether any K symbols always decode, so that layouts need no proof.
    mds: bool = False

    def __init_subclass__(cls, **arguments: Any) -> None:
        """Reset an inherited `_wanted_from_given`, which would bypass the subclass's own coding."""
        super().__init_subclass__(**arguments)
        names = "_wanted_from_given", "encode", "decode", "_encode", "_decode"
        nearest = next(vars(each) for each in cls.__mro__ if vars(each).keys() & names)
        if "_wanted_from_given" not in nearest:
            cls._wanted_from_given = Codec._wanted_from_given  # type: ignore[method-assign]

    def __init__(self, source_symbols: int, width: int = DEFAULT_WIDTH, seed: int = 0) -> None:
        self.source_symbols = require_int("source_symbols", source_symbols, 1, MAX_SOURCE_SYMBOLS)
        self.width = sum(goldbach_split(width))
        self.seed = require_int("seed", seed, 0, 2**64 - 1)

    @property
    def options(self) -> Mapping[str, Option]:
        """The constructor's other arguments, defaults included, as they are to be recorded."""
        return {}

    def __repr__(self) -> str:
        settings = {"source_symbols": self.source_symbols, "width": self.width, "seed": self.seed}
        arguments = ", ".join(f"{k}={v!r}" for k, v in {**settings, **self.options}.items())
        return f"{type(self).__name__}({arguments})"

    def encode(self, source: Symbols, ids: Ids, out: Symbols | None = None) -> Symbols:
        """Return the code symbols with these ids, from a uint8 array of shape (K, T).

        Like `decode` and `reconstruct`, it writes to `out` if given. `out` may overlap the input.
        """
        source = self._checked_symbols("source", source, self.source_symbols, "source symbol")
        return self.__compute(source, None, self._checked_ids(ids), out)

    def decode(self, symbols: Symbols, ids: Ids, out: Symbols | None = None) -> Symbols:
        """Return the source, from symbols in any order. If an id is repeated, the first is used.

        The symbols are not verified: a corrupt one gives wrong bytes, so checksum them.
        """
        ids = self._checked_ids(ids)
        symbols = self._checked_symbols("symbols", symbols, len(ids), "id")
        return self.__compute(symbols, ids, None, out)

    def reconstruct(
        self, symbols: Symbols, ids: Ids, wanted: Ids, out: Symbols | None = None
    ) -> Symbols:
        """Return only the symbols whose ids are `wanted`, from symbols that `decode` would take."""
        ids = self._checked_ids(ids)
        symbols = self._checked_symbols("symbols", symbols, len(ids), "id")
        return self.__compute(symbols, ids, self._checked_ids(wanted, "wanted ids"), out)

    def can_decode(self, ids: Ids) -> bool:
        """Return True if `decode` would succeed with these ids. This touches no data."""
        distinct = distinct_ids(self._checked_ids(ids))[0]
        return len(distinct) >= self.source_symbols and self._can_decode(distinct)

    @abstractmethod
    def _encode(self, source: Symbols, ids: Indexes) -> Symbols:
        """Return a new array with a row for each id."""

    @abstractmethod
    def _decode(self, symbols: Symbols, ids: Indexes, rows: Indexes) -> Symbols | None:
        """Return a new array, or None. Symbol `ids[i]` is `symbols[rows[i]]`; the ids ascend."""

    @abstractmethod
    def _can_decode(self, ids: Indexes) -> bool:
        """Return True if these ids, at least K and ascending, determine the source."""

    def __compute(
        self, given: Symbols, ids: Indexes | None, wanted: Indexes | None, out: Symbols | None
    ) -> Symbols:
        direct = None
        if out is not None:
            rows = self.source_symbols if wanted is None else len(wanted)
            _check_out(out, (rows, given.shape[1]))
            direct = out if out.flags.c_contiguous and not np.may_share_memory(out, given) else None
        result = self._wanted_from_given(given, ids, wanted, direct)
        if result is None:
            assert ids is not None
            raise NotEnoughSymbols(
                f"{len(distinct_ids(ids)[0]):,} distinct symbols do not determine the "
                f"{self.source_symbols:,} source symbols. Add more and try again."
            )
        if out is None or result is out:
            return result
        out[:] = result
        return out

    def _wanted_from_given(
        self, given: Symbols, ids: Indexes | None, wanted: Indexes | None, out: Symbols | None
    ) -> Symbols | None:
        """Return the wanted symbols, in `out` or a new array. Ids of None mean the source."""
        if ids is None:
            assert wanted is not None
            return self._encode(given, wanted) if len(wanted) else given[:0].copy()
        if wanted is not None:
            source = self.decode(given, ids)
            return self.encode(source, wanted) if len(wanted) else source[:0]
        distinct, rows = distinct_ids(ids)
        return self._decode(given, distinct, rows) if len(distinct) >= self.source_symbols else None

    def _checked_symbols(self, name: str, symbols: object, count: int, each: str) -> Symbols:
        symbols = _require_bytes(name, symbols)
        if symbols.ndim != 2 or len(symbols) != count:
            raise InvalidValue(
                f"{name} must have shape ({count}, T), a row for each {each}, not {symbols.shape}"
            )
        if not symbols.shape[1] or symbols.shape[1] % self.alignment:
            raise InvalidValue(
                f"a symbol's size must be a positive multiple of the codec's alignment, "
                f"{self.alignment} bytes, not {symbols.shape[1]}"
            )
        return np.ascontiguousarray(symbols)

    def _checked_ids(self, ids: Ids, name: str = "ids") -> Indexes:
        most = self.max_symbols - 1
        if isinstance(ids, range) and ids and 0 <= ids[0] <= most and 0 <= ids[-1] <= most:
            return np.arange(ids[0], ids[-1] + 1) if ids.step == 1 else np.array(ids, np.int64)
        if not isinstance(ids, np.ndarray):
            ids = _array_of(ids, most, name)
        if ids.size and ids.dtype.kind not in "iu":
            raise InvalidType(f"{name} must be whole numbers, not {ids.dtype}")
        if ids.ndim != 1:
            raise InvalidValue(f"{name} must be one flat sequence, not of shape {ids.shape}")
        checked = ids.astype(np.int64)
        if _highest(checked.tobytes()) > most:
            require_int(f"each of the {name}", ids[checked.view(np.uint64) > most][0], 0, most)
        return checked


def _array_of(ids: object, most: int, name: str) -> Indexes:
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise InvalidType(f"{name} must be a sequence of whole numbers, not {type(ids).__name__}")
    ids = list(ids)
    if set(map(type, ids)) - {int} or max(map(abs, ids), default=0) > most:
        ids = [require_int(f"each of the {name}", i, 0, most) for i in ids]
    return np.array(ids, np.int64)


@lru_cache(maxsize=8)
def _highest(ids: bytes) -> int:
    """Return the highest id, with negative ones as very high. Cached, since stripes repeat ids."""
    return int(np.frombuffer(ids, np.uint64).max(initial=0))


def _require_bytes(name: str, array: object) -> Symbols:
    if not isinstance(array, np.ndarray) or array.dtype != np.uint8:
        found = getattr(array, "dtype", type(array).__name__)
        raise InvalidType(f"{name} must be a numpy array of uint8, not {found}")
    return array


def _check_out(out: Symbols, shape: tuple[int, ...]) -> None:
    if _require_bytes("out", out).shape != shape:
        raise InvalidValue(f"out must have the result's shape, {shape}, not {out.shape}")
    if not out.flags.writeable:
        raise InvalidValue("out is read-only")
    if not out.flags.c_contiguous and (not out.strides[1] or np.shares_memory(out[0], out[1:])):
        raise InvalidValue("the bytes of out overlap")


def distinct_ids(ids: Indexes) -> tuple[Indexes, Indexes]:
    """Return the distinct ids in ascending order, and the first row of each."""
    if (ids[1:] > ids[:-1]).all():  # The usual case, in a tenth of the time.
        return ids, np.arange(len(ids))
    return np.unique(ids, return_index=True)
