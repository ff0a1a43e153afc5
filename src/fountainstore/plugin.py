"""Everything that a codec plugin may import.

Subclass `ClauseCodec` or `SolitonCodec` to supply only clauses, or `Codec` to do it all.
"""

from fountainstore.codecs.clause_codec import ClauseCodec
from fountainstore.codecs.degrees import SolitonCodec
from fountainstore.codecs.protocol import Codec, Option
from fountainstore.engine.clauses import Clauses
from fountainstore.engine.generator import Draws
from fountainstore.errors import InvalidValue
from fountainstore.ring.arithmetic import Ring
from fountainstore.ring.program import Indexes, Symbols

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
