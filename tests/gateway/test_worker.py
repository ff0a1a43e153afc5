"""`serve` is two processes, which must behave as one."""

import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from fountainstore import Store
from gateway.serving import Process, answer_on, until
from helpers import PASSWORD
from servers import LOOPBACK

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the worker is found through /proc")


@pytest.fixture
def gateway(store):
    store.put("bucket/a", b"old")
    with Process(store.directory) as gateway:
        yield gateway


@contextmanager
def stopped(id):
    os.kill(id, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(id, signal.SIGCONT)


def put_begun_on_each(gateway, key, headers=()):
    """Return a connection to each process, on which a put waits for its one byte."""
    headers, begun = {"Expect": "100-continue", **dict(headers)}, []
    for other in reversed(gateway.ids):
        with stopped(other):
            begun.append(gateway.begin("PUT", f"/bucket/{key}", 1, headers))
            assert begun[-1].recv(25).startswith(b"HTTP/1.1 100")
    return begun


def finish(connection):
    with connection:
        connection.sendall(b"x")
        return answer_on(connection).status


def is_closed(port):
    with suppress(ConnectionError), socket.create_connection((LOOPBACK, port)):
        return False
    return True


@pytest.mark.formats("plain", "encrypted")
def test_a_condition_holds_across_both(gateway):
    with ThreadPoolExecutor(2) as threads:
        for key in range(8):
            rivals = put_begun_on_each(gateway, key, {"If-None-Match": "*"})
            assert sorted(threads.map(finish, rivals)) == [200, 412]


@pytest.mark.parametrize("signalled", [1, 2], ids=["the first", "both, as systemd does"])
def test_sigterm_lets_the_requests_of_both_finish(gateway, signalled):
    ids, (first, second) = gateway.ids, put_begun_on_each(gateway, "a")
    for id in ids[:signalled]:
        os.kill(id, signal.SIGTERM)
        until(lambda: is_closed(gateway.port))
    assert finish(first) == 200 and gateway.process.poll() is None
    assert finish(second) == 200 and gateway.process.wait(60) == 0


def test_the_worker_dies_with_the_main_process(gateway):
    gateway.process.kill()
    until(lambda: is_closed(gateway.port))


def test_the_main_process_goes_on_without_the_worker(gateway):
    first, second = put_begun_on_each(gateway, "a")
    os.kill(gateway.ids[1], signal.SIGKILL)
    with second, suppress(ConnectionError):
        assert second.recv(1) == b""
    assert finish(first) == gateway.call("GET", "/bucket/a").status == 200
    until(lambda: "goes on alone" in gateway.log.read_text())
    gateway.process.terminate()
    assert gateway.process.wait(60) == 0


def test_the_worker_of_an_encrypted_store_does_not_ask_for_the_password_again(
    tmp_path, monkeypatch
):
    store = Store.create(tmp_path / "store", codec="cauchy", password=PASSWORD)
    store.put("bucket/a", b"data")
    (once := tmp_path / "once").write_text(PASSWORD)
    monkeypatch.setenv("FOUNTAINSTORE_PASSWORD_COMMAND", f"cat '{once}' && rm '{once}'")
    with Process(store.directory) as gateway:
        os.kill(gateway.process.pid, signal.SIGSTOP)  # So that only the worker can answer.
        assert gateway.call("GET", "/bucket/a").body == b"data"
