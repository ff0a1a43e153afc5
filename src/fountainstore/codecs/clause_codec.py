"""The base class of fountain codes. A clause says which columns a symbol is the sum of."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from fountainstore.codecs.planned import PlannedCodec
from fountainstore.codecs.protocol import DEFAULT_WIDTH, Ids, Option
from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.program import NO_INPUT, Indexes, Program
from fountainstore.coding.solver.clauses import Clauses
from fountainstore.coding.solver.generator import UNIT_TABLE_SIZE, Draws
from fountainstore.coding.solver.precode import Precode
from fountainstore.coding.solver.solver import Solver
from fountainstore.errors import InvalidType, InvalidValue, require_choice

DECODERS = ("single", "double", "inactivation")
_KEPT_CLAUSES = 1024


class _Code(NamedTuple):
    """The clauses that are drawn once for each ring, and kept."""

    first: Clauses  # Of the source and the lowest ids, which layout proofs ask for repeatedly.
    checks: Clauses


class ClauseCodec(PlannedCodec):
    """A subclass implements `clauses`, and gets the precode, the decoders and the kernel.

    Each `decoder` includes those before it in `DECODERS`, and none changes the encoded bytes.
    It applies to the outer code only. The precode's check columns may always be solved densely.
    """

    #: Set this if the clauses have no shifts, to keep shifts out of the precode too.
    xor_only: ClassVar[bool] = False

    def __init__(
        self,
        source_symbols: int,
        width: int = DEFAULT_WIDTH,
        seed: int = 0,
        precode: bool = True,
        decoder: str = "inactivation",
    ) -> None:
        super().__init__(source_symbols, width, seed)
        if not isinstance(precode, bool):
            raise InvalidType(f"precode must be true or false, not {precode!r}")
        self.precode = self.systematic = precode
        self.decoder = require_choice("decoder", decoder, DECODERS)
        self._codes: dict[Ring, _Code] = {}

    @abstractmethod
    def clauses(self, draws: Draws, ring: Ring) -> Clauses:
        """Return a clause for each of `draws.ids`, over distinct columns below K."""

    @property
    def options(self) -> Mapping[str, Option]:
        return {"precode": self.precode, "decoder": self.decoder}

    @property
    def peels_only(self) -> bool:
        """Whether source symbols come out one by one, with no dense solve."""
        return not self.precode and self.decoder != "inactivation"

    def progress(self, ids: Ids) -> Indexes:
        """Count the source symbols that peeling has solved after each id, until it has all."""
        if not self.peels_only:
            raise InvalidValue("progress needs precode=False and the single or double decoder")
        ids = self._checked_ids(ids)
        curves = [
            Solver(
                ring, self._outer(ring, ids), self.source_symbols, self.decoder, 0, True
            ).progress
            for ring in set(self.rings)
        ]
        longest = max(map(len, curves))
        return np.min([np.pad(c, (0, longest - len(c)), "edge") for c in curves], axis=0)  # type: ignore[no-any-return]

    def _can_decode(self, ids: Indexes) -> bool:
        return self.__has_source(ids) or all(
            self._solver(ring, ids).is_solvable() for ring in set(self.rings)
        )

    def __has_source(self, ids: Indexes) -> bool:
        return bool(ids[self.source_symbols - 1] == self._ids_of_source[-1])

    def _ring_program(
        self, ring: Ring, ids: Indexes, rows: Indexes, wanted: Indexes, outputs: Indexes
    ) -> Program | None:
        if self.__has_source(ids):
            ids, rows = ids[: self.source_symbols], rows[: self.source_symbols]
        inputs = np.concatenate([rows, np.full(len(self._code(ring).checks), NO_INPUT)])
        return self._solver(ring, ids).program(inputs, self.__clauses_of(ring, wanted), outputs)

    def _solver(self, ring: Ring, ids: Indexes) -> Solver:
        code, count, decoder = self._code(ring), self.source_symbols, self.decoder
        checks = len(code.checks)
        # With few source symbols missing, the check columns peel, and the dense solve is smaller.
        missing = count - ids.searchsorted(count)
        inactive = 0 if missing <= checks and decoder == "inactivation" else checks
        if self.__has_source(ids):  # Its clauses and the checks form a triangle.
            decoder, inactive = "single", 0
        clauses = Clauses.stack([self.__clauses_of(ring, ids), code.checks])
        return Solver(ring, clauses, count + checks, decoder, inactive)

    def __clauses_of(self, ring: Ring, ids: Indexes) -> Clauses:
        first, places = self._code(ring).first, ids - self._ids_of_source[0]
        if (is_far := places >= len(first)).any():
            places[is_far] = len(first) + np.arange(is_far.sum())
            first = Clauses.stack([first, self._coded_clauses(ring, ids[is_far])])
        return first.take(places)

    def _coded_clauses(self, ring: Ring, ids: Indexes) -> Clauses:
        outer = self._outer(ring, ids)
        return self._precode(ring).repair_clauses(outer, ids) if self.precode else outer

    def _precode(self, ring: Ring) -> Precode:
        return Precode(self.source_symbols, ring, self.seed, self.xor_only)

    def _code(self, ring: Ring) -> _Code:
        if ring not in self._codes:
            ids = np.arange(self.source_symbols)
            source, checks = Clauses.single(ids), Clauses.single(ids[:0])
            if self.precode:
                source = self._precode(ring).source_clauses(self._outer(ring, ids))
                checks = self._precode(ring).checks()
            more = self._coded_clauses(ring, self._ids_of_source[-1] + 1 + np.arange(_KEPT_CLAUSES))
            self._codes[ring] = _Code(Clauses.stack([source, more]), checks)
        return self._codes[ring]

    def _outer(self, ring: Ring, ids: Indexes) -> Clauses:
        """Get the subclass's clauses and check them, since the solver checks no bounds."""
        clauses = self.clauses(Draws(self.seed, ids), ring)
        terms = {
            "column": (clauses.columns, self.source_symbols),
            "shift": (clauses.shifts, ring.prime),
            "factor": (clauses.factors, UNIT_TABLE_SIZE),
        }
        name = type(self).__name__
        if len(clauses) != len(ids) or clauses.degrees.min(initial=1) < 1:
            raise InvalidValue(f"{name} must make one clause of degree 1 or more for each id")
        for part, (values, limit) in terms.items():
            if len(values) != clauses.starts[-1] or values.view(np.uint64).max(initial=0) >= limit:
                raise InvalidValue(f"{name} must give each term one {part} from 0 to {limit - 1}")
        return clauses
