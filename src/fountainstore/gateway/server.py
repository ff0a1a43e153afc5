"""Serve until a signal comes."""

import os
import resource
import signal
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import cast

import uvicorn

from fountainstore.errors import InvalidValue, naming
from fountainstore.gateway import limits
from fountainstore.gateway.application import Application
from fountainstore.gateway.connection import Connection
from fountainstore.gateway.listener import Listener
from fountainstore.system.signals import ending_signals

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
        listener: Listener,
        on_ready: Callable[[], None] = lambda: None,
        on_ending: Callable[[], None] = lambda: None,
    ) -> None:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = _OPEN_FILES if hard == resource.RLIM_INFINITY else hard
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(most, _OPEN_FILES)), hard))
        self._listener, self._on_ready, self._on_ending = listener, on_ready, on_ending
        if threading.current_thread() is threading.main_thread():
            for number in set(ending_signals()) - set(uvicorn.server.HANDLED_SIGNALS):
                signal.signal(number, lambda *_: setattr(self, "should_exit", True))
        self.run([listener])

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self._on_ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._on_ending()
        # uvicorn ends only the connections that it knows. One yet to begin TLS would be served on.
        known = cast(set[Connection], self.server_state.connections)
        self._listener.hang_up_on_all_but({each.socket.fileno() for each in known})
        await super().shutdown(sockets)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        if self._was_signalled:
            os._exit(_INTERRUPTED)
        self.should_exit = self._was_signalled = True
