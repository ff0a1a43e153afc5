"""The socket that clients connect to."""

import socket
from contextlib import suppress
from ipaddress import ip_address
from typing import Any
from weakref import WeakSet

from fountainstore.errors import naming
from fountainstore.gateway import limits


class Listener(socket.socket):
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

    def hang_up_on_all_but(self, descriptors: set[int]) -> None:
        for each in (each for each in self._taken if each.fileno() not in descriptors):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)


def is_loopback(host: str, port: int) -> bool:
    """Say whether only this machine could reach a listener there."""
    with naming(f"cannot listen on {host}:{port}"):
        return ip_address(_resolve(host, port)[4][0]).is_loopback


def _resolve(host: str, port: int) -> tuple[Any, ...]:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return min(found, key=lambda each: each[0])  # IPv4 first.


def listen(host: str, port: int) -> Listener:
    with naming(f"cannot listen on {host}:{port}"):
        family, kind, protocol, _, address = _resolve(host, port)
        listener = Listener(family, kind, protocol)
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            listener.listen()  # Two may bind one port. Only this tells them apart.
        except OSError:
            listener.close()
            raise
        return listener
