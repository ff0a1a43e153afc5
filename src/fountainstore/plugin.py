"""Everything that a codec plugin may import.

Subclass `ClauseCodec` or `SolitonCodec` to supply only clauses, or `Codec` to do all the coding.
"""

from fountainstore.codecs.clause_codec import ClauseCodec
from fountainstore.codecs.degrees import SolitonCodec
from fountainstore.codecs.protocol import Codec, Option
from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.program import Indexes, Symbols
from fountainstore.coding.solver.clauses import Clauses
from fountainstore.coding.solver.generator import Draws
from fountainstore.errors import InvalidValue

__all__ = [
    "ClauseCodec",
    "Clauses",
    "Codec",
    "Draws",
    "Indexes",
    "InvalidValue",
    "Option",
    "Ring",
    "SolitonCodec",
    "Symbols",
]
