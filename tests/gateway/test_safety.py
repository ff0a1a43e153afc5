"""Failing disks, clients that are slow or cut off, the limits, and the process."""

import http.client
import logging
import os
import signal
import socket
import time
from contextlib import ExitStack

import pytest

from fountainstore.gateway import limits
from fountainstore.gateway.server import listen
from gateway.serving import (
    KEYS,
    Bucket,
    Process,
    answer_on,
    in_this_process,
    refused,
    until,
    until_closed,
)
from helpers import MIB, assert_survives, files, noise, overwrite, places, run, snapshot, unmounted
from servers import LOOPBACK, SECRET


def test_too_many_targets_away_is_503_and_never_404(bucket, gateway, store):
    bucket.put("a", b"1")
    upload, url = bucket.upload("b", b"2"), bucket.client.generate_presigned_url("list_buckets")
    with unmounted(*places(store)[:3]):
        for call in (
            *(bucket.client.list_buckets, bucket.list_objects, bucket.list_multipart_uploads),
            *(bucket.create_bucket, bucket.delete_bucket, upload.complete, upload.list_parts),
            *(lambda: bucket.get("a"), lambda: bucket.get("none"), lambda: bucket.put("c")),
            *(lambda: bucket.delete_object("none"), Bucket(bucket.client, "none").list_objects),
        ):
            with refused(503, "ServiceUnavailable"):
                call()
        with refused(503):
            bucket.head_object("none")
        assert b"targets/1" in gateway.call("GET", "/").body
        assert (
            b"targets/1" not in (hidden := gateway.send("GET", url)).body and hidden.status == 503
        )
    assert bucket.keys() == ["a"]


def test_a_200_survives_parity_losses_even_with_targets_away(bucket, store, tiny_parts):
    upload = bucket.upload("a", data := noise(50_000))
    with unmounted(*places(store)[:2]):
        upload.send(2, data)
        upload.complete()
        bucket.put("b", data)
        assert_survives(store, 2, {"bucket/a": data * 2, "bucket/b": data})


def test_a_cut_upload_leaves_the_old_object(store):
    store.put("bucket/a", b"old")
    with in_this_process(store) as gateway:
        for size in (100, 20 * MIB):
            with gateway.begin("PUT", "/bucket/a", size) as connection:
                connection.sendall(noise(size - 1))
    assert store.get("bucket/a") == b"old" and files(places(store)[0]) == []


def test_a_read_that_fails_midway_breaks_the_connection(bucket, gateway, store):
    bucket.put("a", noise(40 * MIB))
    for place in places(store)[:3]:
        overwrite(files(place, pattern="*.shard")[0], -MIB, bytes(MIB // 2))
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        gateway.call("GET", "/bucket/a")
    with refused(503, "ServiceUnavailable"):
        bucket.get("a", Range=f"bytes={37 * MIB}-")


def test_a_read_outlasts_an_overwrite(bucket):
    bucket.put("a", data := noise(40 * MIB))
    body = bucket.get_object("a")["Body"]
    bucket.put("a", b"new")
    assert body.read() == data


def test_continue_is_said_only_to_a_request_that_may_go_on(bucket, gateway):
    expect = {"Expect": "100-continue"}
    for size in (0, 3):
        with gateway.begin("PUT", "/bucket/a", size, expect) as connection:
            assert connection.recv(25) == b"HTTP/1.1 100 Continue\r\n\r\n"
            connection.sendall(bytes(size))
            assert answer_on(connection).status == 200
    with gateway.begin("PUT", "/none/a", 9 * MIB, expect) as connection:
        assert until_closed(connection).startswith(b"HTTP/1.1 404")


def test_idle_clients_are_sent_away(store, monkeypatch):
    monkeypatch.setattr(limits, "HEAD_SECONDS", 0.5)
    monkeypatch.setattr(limits, "IDLE_SECONDS", 0.2)
    store.put("bucket/large", noise(30 * MIB))
    with in_this_process(store) as gateway, gateway.begin("GET", "/bucket/large") as deaf:
        with gateway.connect() as silent, gateway.connect() as trickling:
            trickling.sendall(b"GET / HTTP/1.1\r\nA: b")
            assert until_closed(silent) == until_closed(trickling) == b""
        with gateway.begin("PUT", "/bucket/a", 2) as stalled:
            assert b"<Code>RequestTimeout</Code>" in until_closed(stalled)
        with gateway.begin("GET", "/") as done:
            assert until_closed(done).startswith(b"HTTP/1.1 200")
        assert 0 < len(until_closed(deaf)) < 30 * MIB


def test_connections_are_limited(gateway, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS", 2)
    with gateway.begin("GET", "/") as first, gateway.begin("GET", "/") as second:
        assert answer_on(first).status == answer_on(second).status == 200
        with gateway.connect() as third:
            assert answer_on(third).outcome == (503, "SlowDown")


def test_sockets_that_never_begin_tls_are_limited_too(store, tls, monkeypatch):
    monkeypatch.setattr(limits, "SOCKETS", 2)
    with in_this_process(store, tls=tls) as gateway:
        silent = [socket.create_connection((LOOPBACK, gateway.port), 10) for _ in range(3)]
        assert until_closed(silent[-1]) == b""
        for connection in silent:
            connection.shutdown(socket.SHUT_WR)
            until_closed(connection)
            connection.close()
        assert gateway.call("GET", "/").status == 200


@pytest.mark.parametrize("is_sent_away", [False, True])
def test_an_idle_client_of_tls_does_not_hold_up_the_end(store, tls, monkeypatch, is_sent_away):
    """asyncio would wait 30 seconds for its answer."""
    monkeypatch.setattr(limits, "HEAD_SECONDS", 0.2 if is_sent_away else 60)
    with in_this_process(store, tls=tls) as gateway, gateway.begin("GET", "/") as idle:
        assert answer_on(idle).status == 200
        connections = gateway.server.server_state.connections
        until(lambda: all(each.transport.is_closing() == is_sent_away for each in [*connections]))
        gateway.server.should_exit = True
        until(lambda: not connections, seconds=15)


def test_a_client_yet_to_begin_tls_is_not_served_after_the_end(store, tls):
    with in_this_process(store, tls=tls) as gateway, gateway.begin("PUT", "/bucket/a", 1):
        late = socket.create_connection((LOOPBACK, gateway.port), 10)
        assert gateway.call("GET", "/").status == 200
        gateway.server.should_exit = True
        with late:
            assert until_closed(late) == b""


@pytest.mark.parametrize("cause", ["idle", "asked", "the end"])
def test_a_slow_reader_of_tls_gets_the_last_byte(store, tls, monkeypatch, cause):
    monkeypatch.setattr("asyncio.constants.SSL_SHUTDOWN_TIMEOUT", 0.05)
    monkeypatch.setattr(limits, "HEAD_SECONDS", 0.3)
    store.put("bucket/large", data := noise(6 * MIB))
    headers = {"Connection": "close"} if cause == "asked" else {}
    with in_this_process(store, tls=tls) as gateway:
        gateway.server.servers[0].sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8192)
        connections = gateway.server.server_state.connections
        with gateway.begin("GET", "/bucket/large", headers=headers) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
            (response := http.client.HTTPResponse(connection)).begin()
            gateway.server.should_exit = cause == "the end"
            received = response.read(len(data) - 400_000)
            time.sleep(0.8)
            assert received + response.read() == data
            until(lambda: not connections, seconds=15)


def test_a_client_that_half_closes_and_reads_no_more_is_dropped(store, monkeypatch):
    monkeypatch.setattr(limits, "IDLE_SECONDS", 0.5)
    store.put("bucket/a", noise(MIB))
    with in_this_process(store) as gateway, ExitStack() as stack:
        gateway.server.servers[0].sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8192)
        connections = gateway.server.server_state.connections
        for size in range(40_000, 280_000, 30_000):  # One of them ends in asyncio's buffer.
            headers = {"Range": f"bytes=0-{size}"}
            connection = stack.enter_context(gateway.begin("GET", "/bucket/a", headers=headers))
            assert connection.recv(12) == b"HTTP/1.1 206"
            time.sleep(0.05)
            connection.shutdown(socket.SHUT_WR)
        until(lambda: not connections, seconds=15)


def test_a_slow_reader_is_not_taken_for_idle(store, monkeypatch):
    monkeypatch.setattr(limits, "IDLE_SECONDS", 2)
    store.put("bucket/large", data := noise(12 * MIB))
    with in_this_process(store) as gateway, gateway.begin("GET", "/bucket/large") as connection:
        (response := http.client.HTTPResponse(connection)).begin()
        start = b"".join(time.sleep(0.1) or response.read(30_000) for _ in range(25))
        assert start + response.read() == data


def test_headers_are_limited(gateway):
    too_large = 400, "RequestHeaderSectionTooLarge"
    assert gateway.call("GET", "/", headers={"a": "b" * 30_000}).status == 200
    assert gateway.call("GET", "/", headers={"a": "b" * 33_000}).outcome == too_large
    for endless, outcome in (
        (b"GET /" + b"a" * 33_000, too_large),
        (b"GET / HTTP/1.1\r\nA: " + b"b" * 33_000, too_large),
        (b"\x16\x03\x01 hello", (400, "BadRequest")),
    ):
        with gateway.connect() as connection:
            connection.sendall(endless)
            assert answer_on(connection).outcome == outcome


def test_xml_is_limited_and_has_no_entities(bucket, gateway):
    bucket.put("a")
    deletion = "<Delete><Object><Key>{}</Key></Object>{}</Delete>".format
    for document in (
        '<!DOCTYPE d [<!ENTITY e "a">]>' + deletion("&e;", ""),
        '<!DOCTYPE d [<!ENTITY e SYSTEM "file:///dev/null">]>' + deletion("a&e;", ""),
        '<?xml version="1.0" encoding="none"?>' + deletion("a", ""),
        *(
            deletion("a", "<x>" * 8 + "</x>" * 8),
            deletion("a", "<x/>" * 100_000),
            deletion("a<b/>", ""),
        ),
        *(deletion("", ""), deletion("a", "").replace("Delete", "Other"), ""),
    ):
        answer = gateway.call("POST", "/bucket?delete", document.encode())
        assert answer.outcome == (400, "MalformedXML"), document[:80]
    with gateway.begin("POST", "/bucket?delete", limits.XML_BYTES + 1) as connection:
        assert answer_on(connection).outcome == (400, "MaxMessageLengthExceeded")
    assert bucket.keys() == ["a"]


def test_a_read_only_gateway_changes_nothing(store):
    store.put("bucket/a", b"1")
    was = snapshot(*places(store))
    with in_this_process(store, read_only=True) as gateway:
        for method, path in (
            *(("PUT", "/bucket/b"), ("PUT", "/other"), ("DELETE", "/bucket/a")),
            *(("POST", "/bucket?delete"), ("POST", "/bucket/a?uploads"), ("DELETE", "/bucket")),
        ):
            assert gateway.call(method, path).outcome == (403, "AccessDenied")
        assert gateway.call("GET", "/bucket/a").body == b"1"
    assert snapshot(*places(store)) == was


def test_the_log_has_a_line_a_request_and_no_secret(store, caplog):
    caplog.set_level(logging.INFO, "fountainstore.gateway")
    store.put("bucket/a\nb", b"123")
    with in_this_process(store) as gateway:
        url = gateway.client().generate_presigned_url(
            "get_object", {"Bucket": "bucket", "Key": "a\nb"}
        )
        id = gateway.send("GET", url).headers["x-amz-request-id"]
        gateway.send("GET", f"{url}0")
    lines = sorted(line.split()[1:] for line in caplog.messages if "/bucket" in line)
    got, denied = sorted(lines, key=lambda words: words[5])
    assert got[:-1] == [
        id,
        "127.0.0.1",
        "GET",
        "/bucket/a%0Ab",
        "GetObject",
        "200",
        "in=0",
        "out=3",
    ]
    assert (denied[5], denied[-1]) == ("403", "SignatureDoesNotMatch")
    assert not any(secret in caplog.text for secret in (SECRET, "Signature="))


@pytest.mark.formats("plain", "encrypted")
def test_sigterm_lets_a_running_request_finish(store):
    store.put("bucket/a", b"old")
    with Process(store.directory) as gateway, gateway.connect() as idle:
        assert f"--endpoint-url {gateway.url} s3 ls" in gateway.said and SECRET not in gateway.said
        with gateway.begin("PUT", "/bucket/a", 3, {"Expect": "100-continue"}) as running:
            assert running.recv(25).startswith(b"HTTP/1.1 100")
            gateway.process.send_signal(signal.SIGTERM)
            assert until_closed(idle) == b""
            running.sendall(b"new")
            assert answer_on(running).status == 200
        assert gateway.process.wait(60) == 0
        assert " PUT /bucket/a PutObject 200 " in gateway.log.read_text()
    assert store.get("bucket/a") == b"new"


def test_an_upload_outlives_its_gateway(store):
    with Process(store.directory) as first:
        (bucket := Bucket(first.client())).create_bucket()
        upload = bucket.upload("a", data := noise(5 * MIB))
    assert not store.gc().uploads
    with in_this_process(store) as second:
        upload.bucket = Bucket(second.client())
        upload.send(2, b"end")
        upload.complete()
    assert store.get("bucket/a") == data + b"end"


def test_a_port_is_taken_before_the_store_is_opened():
    with listen(LOOPBACK, 0) as first, pytest.raises(OSError, match="cannot listen on 127"):
        listen(LOOPBACK, first.getsockname()[1])


def test_serve_says_why_it_cannot_start(store, tmp_path, tls):
    def error(*flags, code=1, **variables):
        env = os.environ | KEYS | variables
        done = run("-s", store.directory, "serve", *flags, code=code, env=env, timeout=60)
        return done.stderr.decode()

    assert all("has no keys" in error(**{name: ""}) for name in KEYS)
    assert "HOST:PORT" in error("--listen", "nowhere", code=2)
    assert "--key needs --cert" in error("--key", tls[1], code=2)
    assert "in PEM" in error("--cert", tls[1], "--key", tls[0])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in error("--listen", f":{taken.getsockname()[1]}")
