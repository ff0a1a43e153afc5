"""A client's transport, which is closed only once the client has all that was written to it."""

import asyncio
import fcntl
import socket
import sys
import termios
from contextlib import suppress
from typing import Any

from fountainstore.gateway import limits

_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.5


class Lingering:
    """asyncio gives the end of a TLS stream 30 seconds. A slow client would lose what is left."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self.write, self.abort = transport, transport.write, transport.abort
        self._socket = transport.get_extra_info("socket")
        self._closing: asyncio.Task[None] | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def unsent(self) -> int:
        """Return the bytes that the client has yet to take, with the system's where it tells."""
        size = self._transport.get_write_buffer_size()
        with suppress(OSError, ValueError):  # The latter once the socket is closed.
            queued = fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4))
            size += int.from_bytes(queued, sys.byteorder)
        return size

    def is_closing(self) -> bool:
        return bool(self._closing) or self._transport.is_closing()

    def close(self) -> None:
        if not self.is_closing():
            self._transport.resume_reading()  # Or we would not hear that the client has left.
            self._closing = asyncio.create_task(self._linger())

    async def _linger(self) -> None:
        left, silence, pause = None, 0.0, _FIRST_PAUSE
        while self._socket.fileno() >= 0 and (unsent := self.unsent()):
            left, silence = unsent, silence + pause if unsent == left else 0
            if silence > limits.IDLE_SECONDS:
                self.abort()
                return
            await asyncio.sleep(pause := min(2 * pause, _LONGEST_PAUSE))
        if not self._transport.is_closing():
            self._transport.close()
            with suppress(OSError):  # TLS would wait for an answer, which no idle client gives.
                self._socket.shutdown(socket.SHUT_RD)
