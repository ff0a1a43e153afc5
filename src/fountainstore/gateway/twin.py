"""Serve one socket from two processes.

Threads that make many system calls spend much of their time handing the GIL over. Two halves of
them, each with its own, take a fifth less time over an upload.
"""

import fcntl
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from tempfile import TemporaryFile
from typing import NoReturn

from fountainstore.crypto.keyring import Keyring
from fountainstore.gateway.journal import log
from fountainstore.gateway.listener import Listener
from fountainstore.gateway.server import Server
from fountainstore.index.commits import Turn
from fountainstore.store.store import Store
from fountainstore.system.threads import spawn

MakeServer = Callable[[Store, Turn], Server]


def serve_with_a_twin(
    listener: Listener,
    open_store: Callable[[], Store],
    make_server: MakeServer,
    on_ready: Callable[[Store], None],
) -> None:
    """The twin ends with us, gently or not. If it dies, we go on alone."""
    turn, (ours, theirs) = _turn_between_processes(), Pipe()
    if not (twin := os.fork()):  # Before the store is open: a bucket's client survives no fork.
        ours.close()
        _be_the_twin(listener, theirs, make_server, turn)
    theirs.close()

    def tell(message: Store | None) -> None:
        with suppress(OSError):
            ours.send(message)

    def watch(server: Server) -> None:
        with suppress(ChildProcessError):
            os.waitpid(twin, 0)
        if not server.should_exit:
            log.warning("The gateway's second process has ended. The first goes on alone.")

    with ours:
        watching = spawn(watch, server := make_server(store := open_store(), turn))
        tell(store)
        with suppress(OSError):  # A pickle holds no key, and only the twin can read this socket.
            ours.send_bytes(store._fleet.keyring.master)
        server.serve_on(listener, partial(on_ready, store), on_ending=lambda: tell(None))
        tell(None)  # An older uvicorn that is signalled as it starts skips its shutdown.
        watching.result()


def _be_the_twin(
    listener: Listener, first: Connection, make_server: MakeServer, turn: Turn
) -> NoReturn:
    def follow(server: Server) -> None:
        with suppress(EOFError, OSError):
            while not first.recv():
                server.should_exit = True
        os._exit(1)

    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        with suppress(EOFError):
            store = first.recv()
            if master := first.recv_bytes():
                store._fleet.take_keyring(Keyring.of(master))
            spawn(follow, server := make_server(store, turn))
            server.serve_on(listener)
    except BaseException:
        log.exception("the gateway's second process has failed")
    finally:
        os._exit(0)


def _turn_between_processes() -> Turn:
    """The system takes this lock from a process that dies."""
    has_memfd = hasattr(os, "memfd_create")  # It needs no directory that can be written.
    file = os.fdopen(os.memfd_create("turn"), "wb") if has_memfd else TemporaryFile()  # noqa: SIM115

    @contextmanager
    def turn() -> Iterator[None]:
        fcntl.lockf(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.lockf(file, fcntl.LOCK_UN)

    return turn
