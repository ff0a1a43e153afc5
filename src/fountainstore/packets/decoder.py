"""Turn any sufficient set of packets back into the data."""

import io
import os
from collections.abc import Iterable
from operator import attrgetter
from typing import BinaryIO

from fountainstore.errors import (
    InvalidType,
    InvalidValue,
    Unrecoverable,
    Unsupported,
    require_int,
)
from fountainstore.packets.header import (
    FOUNTAIN,
    HEADER_BYTES,
    ID_BYTES,
    MAX_LENGTH,
    NUMBERS,
    OBJECT_AT,
    Header,
    is_packet,
)
from fountainstore.packets.reception import Reception
from fountainstore.system.buffers import as_bytes
from fountainstore.system.files import Data

_BATCH_BYTES = 4 << 20  # At most so many wait to be checked together.
_NOT_INTACT = "No intact packet has arrived: all were damaged, cut short or something else."
_MOST_OBJECTS = 32
_MOST_PACKET_BYTES = HEADER_BYTES + (1 << 16)


class Decoder:
    """Collects the packets of an `Encoder`, in any order, until they give the data back.

    Repeats, junk and damaged packets are ignored. If packets of several objects arrive, it decodes
    the object that has sent the most. It is for one thread at a time.
    """

    def __init__(self, max_size: int | None = None, *, id: str | None = None) -> None:
        """Ignore data that is longer than `max_size`, or has another `Encoder.id` than `id`."""
        self._max_size = (
            MAX_LENGTH if max_size is None else require_int("max_size", max_size, 0, 2**63)
        )
        self._id = None if id is None else _as_id(id)
        self._objects: dict[bytes, Reception] = {}  # By what their packets have in common.
        self._leader: Reception | None = None
        self._leaders_header: bytes | tuple[()] = ()  # An empty tuple matches no packet.
        self._waiting: list[bytes] = []  # The leader's packets that are not checked yet.
        self._until_check = 0
        self._is_whole = self._has_met_junk = False
        self._refusal: tuple[type[Exception], str] | None = None  # Why packets were last ignored.

    def add(self, packet: Data) -> bool:
        """Take one packet. Return True once the data is whole."""
        if type(packet) is bytes and packet.startswith(self._leaders_header, OBJECT_AT):
            self._waiting.append(packet)
            self._until_check -= 1
            return self._until_check <= 0 and self._check()
        return self._add_another(packet)

    def add_all(self, packets: Iterable[Data]) -> bool:
        """Take packets until the data is whole, and return whether it is. They may be endless."""
        if isinstance(packets, str | bytes | bytearray | memoryview) or not isinstance(
            packets, Iterable
        ):
            raise InvalidType(
                f"packets must be an iterable of packets, not {type(packets).__name__}"
            )
        return self._is_whole or any(map(self.add, packets)) or self._check(is_last_try=True)

    @property
    def needed(self) -> int:
        """How many more packets it takes at least. It is 0 once the data is whole."""
        if self._check():
            return 0
        return max(1, self._leader.missing) if self._leader else 1

    def result(self) -> bytes:
        """Return the data, which has been checked against its hash, or raise `Unrecoverable`."""
        pieces = self._pieces()
        if type(pieces) is list:
            return b"".join(pieces)  # One piece, which is not copied.
        whole = io.BytesIO()  # `join` would hold all the pieces and the result at once.
        whole.writelines(pieces)
        return whole.getvalue()

    def write_result(self, file: str | os.PathLike[str] | BinaryIO) -> None:
        """Write the data to a binary file, or to a path, which gets all of it or is left as it was.

        Unlike `result`, this takes little memory however long the data is.
        """
        from fountainstore.local.inputs import as_output
        from fountainstore.local.outputs import writing

        output, pieces = as_output(file), self._pieces()
        with writing(output) as write:
            for piece in pieces:
                write(piece)

    def _pieces(self) -> Iterable[bytes]:
        if self._is_whole or self._check(is_last_try=True):
            assert self._leader
            return self._leader.pieces()
        kind, why = self._refusal or (Unrecoverable, "")
        if self._leader:
            needed, received = self.needed, self._leader.received
            lack = f"{received:,} packets have arrived, and at least {needed:,} more are needed."
            if others := [each for each in self._objects.values() if each is not self._leader]:
                lack += _about_others(self._leader, max(others, key=attrgetter("received")))
            raise Unrecoverable(f"the data is not whole yet: {lack} {why}".strip())
        nothing = _NOT_INTACT if self._has_met_junk else "No intact packet has arrived."
        raise kind(f"there is no data yet. {why or nothing}")

    def _check(self, is_last_try: bool = False) -> bool:
        """File the waiting packets, decode what can be decoded, and return whether that is all."""
        waiting, self._waiting = tuple(self._waiting), []
        if self._is_whole or not (leader := self._leader):
            return self._is_whole
        if waiting:
            leader.add(waiting)
        if not leader.decode(is_last_try):
            self._until_check = min(
                leader.missing, _BATCH_BYTES // (HEADER_BYTES + leader.header.shape)
            )
        elif leader.verify():
            self._is_whole, self._until_check, self._objects = True, 0, {}
        else:  # Nobody can tell which packet it was, so all go. An endless stream brings new ones.
            self._refusal = Unrecoverable, "Some packet was forged: the data failed its hash."
            del self._objects[leader.header.pack()]
            self._leader, self._leaders_header = None, ()
        return self._is_whole

    def _add_another(self, data: Data) -> bool:
        """Take what is not plain `bytes`, or not the leader's."""
        if type(data) is not bytes:
            view = as_bytes(data, "a packet must be bytes", hint="")
            return self.add(bytes(view[: _MOST_PACKET_BYTES + 1]))
        if self._is_whole:
            return True
        if not is_packet(data):
            self._has_met_junk = True
            return False
        common = data[OBJECT_AT:HEADER_BYTES]
        if not (reception := self._objects.get(common) or self._begin(data)):
            return False
        if not self._leader:
            self._leader, self._leaders_header = reception, common
            self._until_check = min(reception.missing, _BATCH_BYTES // len(data))
            return self.add(data)
        reception.add((data,))
        if not self._is_ahead(reception):
            return False
        if self._check():  # That counts the leader's waiting packets too.
            return True
        if not self._is_ahead(reception):
            return False
        self._leader, self._leaders_header = reception, common
        return self._check()

    def _is_ahead(self, other: Reception) -> bool:
        """Return True if it has sent more than the leader, or enough of the very same data."""
        if not (leader := self._leader) or other.received > leader.received:
            return True
        return not other.missing and other.header.id == leader.header.id

    def _begin(self, packet: bytes) -> Reception | None:
        """Begin to receive the object of a packet, unless it is to be ignored."""
        header, ignored = Header.of(packet), "Packets were ignored, since"
        if self._id not in (None, header.id):
            self._refusal = Unrecoverable, f"{ignored} they have another id, {header.id.hex()}."
            return None
        if header.format != FOUNTAIN:
            why = "they are shards, for `from_shards`, or need a later fountainstore"
            self._refusal = Unsupported, f"{ignored} {why}."
            return None
        if (
            len(packet) != HEADER_BYTES + header.shape
            or header.length > NUMBERS // 2 * header.shape
        ):
            return None
        if header.length > self._max_size:
            why = f"their data has {header.length:,} bytes, and max_size is {self._max_size:,}"
            self._refusal = Unrecoverable, f"{ignored} {why}."
            return None
        try:
            reception = Reception(header)
        except (Unsupported, InvalidValue) as error:
            self._refusal = Unsupported, f"{ignored} {str(error).rstrip('.')}."
            return None
        if len(self._objects) >= _MOST_OBJECTS:
            # The newcomer inherits the count of the one that it displaces. Otherwise the latest
            # would always be the next to go, and a few strays could keep any object out.
            reception.head_start, weakest = min(
                (other.head_start + other.received, common)
                for common, other in self._objects.items()
                if other is not self._leader
            )
            del self._objects[weakest]
        self._objects[packet[OBJECT_AT:HEADER_BYTES]] = reception
        return reception


def _about_others(leader: Reception, second: Reception) -> str:
    own, other = leader.header.id.hex(), second.header.id.hex()
    if own == other:
        return (
            f" {second.received:,} more have another packet size or codec, and cannot be mixed in."
        )
    state = f"lacks {second.missing:,}" if second.missing else "has enough"
    return (
        f" That is for the id {own}, which has sent the most. The id {other} has sent"
        f" {second.received:,}, and {state}: give id= to choose."
    )


def _as_id(text: object) -> bytes:
    try:
        if len(id := bytes.fromhex(text)) == ID_BYTES:  # type: ignore[arg-type]
            return id
    except (TypeError, ValueError):
        pass
    raise InvalidValue(f"id must be the {2 * ID_BYTES} hex digits of `Encoder.id`, not {text!r}")
