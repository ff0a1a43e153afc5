"""A client pairs answers with its requests by their order, so no refusal may go out of turn."""

import re

import pytest

from gateway.serving import until_closed
from helpers import MIB, noise

CHUNKED = {"Transfer-Encoding": "chunked"}


@pytest.fixture(params=["not HTTP", "a long head", "an endless head", "a broken body"])
def malformed(request, bucket, gateway):
    return {
        "not HTTP": b"127.0.0.1\r\n\r\n",
        "a long head": gateway.head("DELETE", "/bucket/kept", headers={"a": "b" * 33_000}),
        "an endless head": b"GET /" + b"a" * MIB,
        "a broken body": gateway.head("DELETE", "/bucket/kept", headers=CHUNKED) + b"no size\r\n",
    }[request.param]


def statuses(received):
    return [int(status) for status in re.findall(rb"HTTP/1\.1 (\d{3})", received)]


def test_valid_requests_are_answered_before_a_malformed_one_is_refused(
    bucket, gateway, store, malformed
):
    bucket.put("old", b"1")
    bucket.put("kept", b"2")
    intact = gateway.head("DELETE", "/bucket/old") + gateway.head("PUT", "/bucket/new", 1) + b"3"
    with gateway.connect() as connection:
        connection.sendall(intact + malformed)
        assert statuses(until_closed(connection)) == [204, 200, 400]
    held = {info.key: store.get(info.key) for info in store.list("bucket/") if info.size}
    assert held == {"bucket/kept": b"2", "bucket/new": b"3"}


def test_a_malformed_request_does_not_cut_the_answer_before_it(bucket, gateway):
    bucket.put("a", data := noise(24 * MIB))
    with gateway.begin("GET", "/bucket/a") as connection:
        received = connection.recv(1000)
        connection.sendall(b"not HTTP\r\n\r\n")
        received += until_closed(connection)
    assert data in received
    assert statuses(received) == [200, 400]
