"""Listen, and serve until a signal comes."""

import os
import resource
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any
from weakref import WeakSet

import uvicorn

from fountainstore.errors import InvalidValue, naming
from fountainstore.gateway import limits
from fountainstore.gateway.application import Application
from fountainstore.gateway.connection import Connection

_INTERRUPTED = 130
_OPEN_FILES = 64 * limits.CONNECTIONS


class Server(uvicorn.Server):
    """The first signal lets running requests finish. A second ends the process, which is safe."""

    _was_signalled = False

    def __init__(self, application: Application, cert: Path | None, key: Path | None) -> None:
        config = uvicorn.Config(
            application,
            interface="asgi3",
            http=Connection,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            workers=1,
            headers=[("server", "fountainstore")],
            timeout_keep_alive=limits.HEAD_SECONDS,
            ssl_certfile=cert,
            ssl_keyfile=key,
            ssl_keyfile_password="none",  # Or OpenSSL would ask, even with no terminal.
        )
        with naming(f"cannot read {cert} or {key or 'its key'}"):
            try:
                config.load()
            except ssl.SSLError as error:
                raise InvalidValue(
                    f"{cert} and {key or 'the key in it'} must be a certificate and its private "
                    f"key, in PEM and with no passphrase ({error.reason or 'they are not'})"
                ) from None
        super().__init__(config)

    def serve_on(
        self,
        listener: socket.socket,
        on_ready: Callable[[], None] = lambda: None,
        on_ending: Callable[[], None] = lambda: None,
    ) -> None:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = _OPEN_FILES if hard == resource.RLIM_INFINITY else hard
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(most, _OPEN_FILES)), hard))
        self._on_ready, self._on_ending = on_ready, on_ending
        self.run([listener])

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self._on_ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._on_ending()
        await super().shutdown(sockets)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        if self._was_signalled:
            os._exit(_INTERRUPTED)
        self.should_exit = self._was_signalled = True


class _Listener(socket.socket):
    """A `Connection` counts only once TLS has begun. Well past their limit, none is taken."""

    def __init__(self, family: int, kind: int, protocol: int) -> None:
        super().__init__(family, kind, protocol)
        self._taken: WeakSet[socket.socket] = WeakSet()

    def accept(self) -> tuple[socket.socket, Any]:
        taken, address = super().accept()
        if len(self._taken) >= limits.SOCKETS:
            self._taken = WeakSet(each for each in self._taken if each.fileno() >= 0)
        if len(self._taken) >= limits.SOCKETS:
            taken.close()
            raise ConnectionAbortedError
        self._taken.add(taken)
        return taken, address


def listen(host: str, port: int) -> socket.socket:
    with naming(f"cannot listen on {host}:{port}"):
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, address = min(found, key=lambda each: each[0])  # IPv4 first.
        listener = _Listener(family, kind, protocol)
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
        except OSError:
            listener.close()
            raise
        return listener
