"""Other providers, slow links and busy servers."""

import os
import time
from datetime import datetime

import pytest

from fountainstore import Store
from fountainstore.backends.locations import open_target
from fountainstore.system.files import write_whole
from helpers import (
    MIB,
    destroy,
    files,
    independent,
    keys,
    noise,
    path_of,
    places,
    set_timeout,
    unmounted,
)
from servers import SlowLink, url


def refusal(status, code):
    return status, f"<Error><Code>{code}</Code></Error>"


def test_a_store_lives_on_each_kind_of_bucket(tmp_path, bucket_url):
    store = Store.create(tmp_path / "s", [bucket_url("x"), bucket_url("y"), tmp_path / "disk"], 1)
    objects = {"a": b"", "b/1": noise(3 * MIB), "b/2": noise(9000), "c": b"tiny"}
    for key, data in objects.items():
        store.put(key, b"old")
        store.put(key, data)
    assert [info.key for info in store.list("b")] == ["b/1", "b/2"]
    assert store.scrub(deep=True).healthy and store.status().garbage == 0
    destroy(tmp_path / "disk")
    assert {key: store.get(key) for key in keys(store)} == objects
    assert store.replace_target(tmp_path / "disk", bucket_url("z")).healthy
    store.delete_tree("b")
    assert keys(store) == ["a", "c"] and store.status().garbage == 0


def test_each_kind_of_bucket_lists_from_a_prefix_and_takes_watched_uploads(tmp_path, bucket_url):
    bucket = open_target(bucket_url("x"), tmp_path, 30)
    names = ["o/9-/x", "o/a-/x", "o/a0", "o/ab/x", "o/b"]
    for name in names:
        write_whole(bucket.create(name), data := noise(100_000))
    assert [entry.name for entry in bucket.list("o/a")] == names[1:4]
    assert bucket.read("o/b", MIB) == data and bucket._watches_uploads
    for _ in range(2):
        bucket.delete(names[1:])
    assert [entry.name for entry in bucket.list("o/")] == names[:1]


@pytest.fixture
def mirrored(tmp_path, prefix):
    """Return a store on a disk and a bucket that it cannot do without."""

    def make(port, timeout=60):
        store = Store.create(tmp_path / "s", [tmp_path / "disk", url(port, prefix)])
        store.put("warm", noise(9000))
        return set_timeout(store, timeout)

    return make


def test_a_transfer_that_makes_progress_may_take_longer_than_the_timeout(mirrored, s3, tmp_path):
    with SlowLink(s3.port, rate=MIB) as link:
        store = mirrored(link.port, timeout=1.5)
        store.put("a", data := noise(4 * MIB))
        destroy(tmp_path / "disk")
        assert store.get("a") == data


def test_a_transfer_that_falls_silent_midway_is_given_up(s3, prefix, tmp_path):
    with SlowLink(s3.port, rate=100 * MIB) as link:
        bucket = open_target(url(link.port, prefix), tmp_path, 1)
        write_whole(bucket.create("a"), bytes(20 * MIB))
        link.budget = MIB
        with pytest.raises(TimeoutError):
            write_whole(bucket.create("b"), bytes(20 * MIB))
        with pytest.raises(TimeoutError):
            bucket.read("a", 20 * MIB)


def test_a_slow_disk_is_waited_for_while_it_takes_bytes(store, monkeypatch, caplog):
    store.put("warm", noise(9000))
    slow, pwrite = places(set_timeout(store, 1))[0], os.pwrite

    def crawling(descriptor, data, offset):
        if path_of(descriptor).startswith(f"{slow}/") and len(data) > 10_000:
            time.sleep(0.1)
            data = data[:10_000]
        return pwrite(descriptor, data, offset)

    monkeypatch.setattr(os, "pwrite", crawling)
    store.put("a", noise(MIB))
    assert files(slow, "a", "*.shard") and not caplog.text


@pytest.mark.parametrize(
    "answer", [refusal(503, "SlowDown"), refusal(429, "TooManyRequests"), "reset"]
)
@pytest.mark.parametrize("method", ["GET", "PUT"])
def test_a_put_rides_out_a_busy_spell(mirrored, proxy, answer, method):
    store, refused = mirrored(proxy.port), []

    def busy(asked, path):
        if asked == method and (not refused or time.monotonic() < refused[0] + 1.2):
            refused.append(time.monotonic())
            return answer
        return None

    proxy.fault = busy
    store.put("a", noise(200_000))
    assert 3 < len(refused) < 25, "it backs off"
    assert store.scrub().healthy


@pytest.mark.parametrize("kind", ["", ".marker", "list-type", ".manifest", ".shard"])
def test_a_read_does_not_wait_for_a_busy_server(tmp_path, proxy, prefix, kind):
    store = Store.create(tmp_path / "s", [url(proxy.port, prefix), tmp_path / "disk"])
    store.put("a", data := noise(9000))
    refused = []
    proxy.fault = lambda method, path: refused.append(path) or "503" if kind in path else None
    assert Store(store.directory).get("a") == data
    by_get = len(refused)
    is_spared = kind == ".manifest"  # The disk gives it with its listing.
    assert keys(Store(store.directory)) == ["a"] and (refused or is_spared)
    assert max(by_get, len(refused) - by_get) < 20, "to wait out the timeout would take more tries"


def test_a_server_that_stays_busy_is_not_waited_for_by_every_put(tmp_path, proxy, prefix):
    locations = independent(url(proxy.port, prefix), tmp_path / "a", tmp_path / "b")
    store, refused = set_timeout(Store.create(tmp_path / "s", locations, 1), 3), []
    proxy.fault = lambda method, path: refused.append(path) or "503" if method == "PUT" else None
    tries = []
    for key in "ab":
        store.put(key, b"tiny")
        tries.append(len(refused) - sum(tries))
    assert tries[1] < 8 < tries[0]


@pytest.mark.parametrize(
    "answer",
    [
        refusal(501, "NotImplemented"),
        refusal(405, "MethodNotAllowed"),
        refusal(404, "NoSuchKey"),
        refusal(400, "InvalidRequest"),
    ],
)
def test_a_provider_without_delete_objects_has_its_files_deleted(mirrored, proxy, answer):
    batches = []
    proxy.fault = lambda method, path: batches.append(path) or answer if method == "POST" else None
    store = mirrored(proxy.port)
    batches.clear()
    store.put("warm", b"new")
    store.delete("warm")
    assert len(batches) == 1 and store.status().garbage == 0
    bucket = open_target(store.targets()[1].location, store.directory, 30)
    assert not [*bucket.list("objects/"), *bucket.list("packs/")]


def test_a_provider_that_refuses_signed_urls_still_takes_uploads(mirrored, proxy):
    signed, answer = [], refusal(403, "AccessDenied")
    store = mirrored(proxy.port)
    proxy.fault = lambda method, path: (
        signed.append(path) or answer if "Signature" in path else None
    )
    for key in "ab":
        store.put(key, noise(200_000))
    assert len(signed) == 1 and store.scrub().healthy


@pytest.mark.parametrize(
    ("answer", "state"),
    [(refusal(403, "AccessDenied"), "read-only"), (refusal(507, "Full"), "full")],
)
def test_a_bucket_that_takes_no_writes_is_shown_so_and_can_leave(
    tmp_path, proxy, prefix, answer, state
):
    store = Store.create(
        tmp_path / "s", [url(proxy.port, prefix), tmp_path / "a", tmp_path / "b"], 1
    )
    store.put("a", data := noise(9000))
    proxy.fault = lambda method, path: None if method == "GET" else answer
    assert store.targets()[0].state == state and "target replace" in store.status().next_command
    assert store.replace_target(url(proxy.port, prefix), tmp_path / "c").healthy
    with unmounted(tmp_path / "a"):
        assert store.get("a") == data and len(store.targets()) == 3


def test_a_put_that_is_given_up_stops_its_upload(mirrored, s3, monkeypatch):
    def interrupt(calls, timeout):
        if calls:
            uploads.extend(calls)
            raise KeyboardInterrupt
        return []

    uploads = []
    with SlowLink(s3.port, rate=MIB // 4) as link:
        store = mirrored(link.port)
        monkeypatch.setattr("fountainstore.shards.writer.wait_while_alive", interrupt)
        with pytest.raises(KeyboardInterrupt):
            store.put("a", noise(4 * MIB))
        assert all(call.done() for call in uploads) and store.status().garbage == 0


def test_a_listing_that_always_breaks_off_on_a_server_that_starts_over_ends(tmp_path, monkeypatch):
    class Client:
        def list(self, *arguments, **options):
            yield [{"path": "o/a", "size": 0, "last_modified": datetime.now()}]
            raise RuntimeError("status code: 503")

    monkeypatch.setattr("fountainstore.backends.bucket.connect", lambda *arguments: Client())
    with pytest.raises(OSError, match="503"):
        list(open_target(url(1, "x"), tmp_path, 0.2).list("o/"))
