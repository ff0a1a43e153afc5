"""Many large transfers at once: whose turn it is, and what they leave in memory."""

import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from fountainstore.gateway import channel, limiter
from fountainstore.system import buffers
from gateway.serving import answer_on, until
from helpers import MIB, noise

LONG = 600


@pytest.fixture
def one_place(monkeypatch):
    monkeypatch.setattr(limiter, "SLOTS", 1)
    monkeypatch.setattr(limiter, "_MAX_WAIT_SECONDS", LONG)


@pytest.fixture
def queues(monkeypatch):
    """The queue of each limiter that anyone has waited in."""
    found, wait = [], limiter.TransferLimiter._wait
    monkeypatch.setattr(
        limiter.TransferLimiter, "_wait", lambda c, *a: found.append(c._queue) or wait(c, *a)
    )
    return found


def test_transfers_begin_in_the_order_in_which_they_came(one_place):
    many, order = limiter.TransferLimiter(), []

    def transfer(number):
        with many.slot(lambda: True):
            order.append(number)

    with ThreadPoolExecutor(9) as threads, many.slot(lambda: True):
        for number in range(9):
            threads.submit(transfer, number)
            until(lambda count=number + 1: len(many._queue) == count)
        assert order == []
    assert order == list(range(9))


@pytest.mark.parametrize("by", ["being slow", "taking long"])
def test_clients_hold_up_no_other(one_place, bucket, gateway, monkeypatch, by):
    monkeypatch.setattr(channel, "_SLOW_SECONDS", 0.05 if by == "being slow" else LONG)
    monkeypatch.setattr(limiter, "_MAX_WAIT_SECONDS", LONG if by == "being slow" else 0.05)
    monkeypatch.setattr(limiter, "_RECHECK_SECONDS", LONG)
    bucket.put("large", noise(30 * MIB))
    with ExitStack() as slow:
        for _ in range(3):
            slow.enter_context(gateway.begin("PUT", "/bucket/a", 9 * MIB)).sendall(b"1")
            assert slow.enter_context(gateway.begin("GET", "/bucket/large")).recv(1)
            slow.enter_context(gateway.connect()).sendall(b"GET /")
        bucket.put("a", data := noise(3 * MIB))
        assert bucket.get("a") == data


@pytest.mark.parametrize("size", [2 * MIB, 20 * MIB + 5])
def test_an_upload_that_waits_long_goes_on_before_its_client_gives_up(
    one_place, queues, bucket, gateway, monkeypatch, size
):
    monkeypatch.setattr(channel, "_SLOW_SECONDS", LONG)
    monkeypatch.setattr(limiter, "_RECHECK_SECONDS", 0.02)
    with ExitStack() as others:
        others.enter_context(gateway.begin("PUT", "/bucket/running", 9 * MIB))
        until(lambda: queues and not queues[0])
        others.enter_context(gateway.begin("PUT", "/bucket/first", 9 * MIB))
        until(lambda: queues[0])
        with gateway.begin("PUT", "/bucket/a", size) as late:
            late.sendall(data := noise(size))
            assert answer_on(late).status == 200
        assert len(queues[0]) == 1
    assert bucket.get("a") == data


def test_requests_leave_no_buffers_for_the_collector(bucket, gateway):
    data = noise(6 * MIB)

    def cut_off():
        with gateway.begin("PUT", "/bucket/b", 20 * MIB) as connection:
            connection.sendall(data)
        with gateway.begin("GET", "/bucket/a") as connection:
            assert connection.recv(1)

    def everything():
        bucket.upload("a", data, data).complete()
        bucket.copy_object("b", CopySource="bucket/a")
        assert bucket.get("b", Range="bytes=5-5000004") == data[5:5000005]
        assert gateway.call("PUT", "/bucket/b", data, payload="0" * 64).status == 400
        cut_off()
        until(lambda: not buffers._streams)

    def held():
        buffers._idle.clear()
        return tracemalloc.get_traced_memory()[0]

    def holders():
        gc.disable()
        tracemalloc.start()
        try:
            everything()
            with suppress(AssertionError):
                return until(lambda: held() < MIB // 2, seconds=10)
            return tracemalloc.take_snapshot().statistics("lineno")[:5]
        finally:
            tracemalloc.stop()
            gc.enable()

    everything()
    assert not holders() or not holders()  # An import or a cache may grow once, but a leak recurs.
