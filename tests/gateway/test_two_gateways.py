"""Conditions hold across gateways, which is what table formats rest on."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from botocore.exceptions import ClientError

from fountainstore import Store
from fountainstore.gateway.operations import completion
from gateway.serving import BUCKET, KEYS, REGION, Bucket, in_this_process
from helpers import before, noise

pytestmark = pytest.mark.defers_packing


@pytest.fixture
def gateways(store, bucket, gateway):
    with in_this_process(Store(store.directory)) as other:
        yield gateway, other


def create(bucket, key, etag, body):
    bucket.put(key + "-new", body, IfNoneMatch="*")


def replace(bucket, key, etag, body):
    bucket.put(key, body, IfMatch=etag)


def complete(bucket, key, etag, body):
    bucket.upload(key, body).complete(IfMatch=etag)


def copy(bucket, key, etag, body):
    bucket.copy_object(key + "-new", CopySource=f"{BUCKET}/{key}", IfNoneMatch="*")


def replace_or_delete(bucket, key, etag, body):
    if body[0]:
        bucket.put(key, body, IfMatch=etag)
    else:
        bucket.delete_object(key, IfMatch=etag)


@pytest.mark.parametrize("write", [create, replace, complete, copy, replace_or_delete])
def test_of_two_gateways_one_takes_a_conditional_write(gateways, write):
    buckets = [Bucket(gateway.client()) for gateway in gateways]

    def succeeds(side, key, etag, size):
        with suppress(ClientError):
            write(buckets[side], key, etag, bytes([side]) + noise(size))
            return True
        return False

    with ThreadPoolExecutor(2) as pool:
        for number, size in enumerate([5, 30_000, 300_000] * 2):
            etag = buckets[0].put(key := f"k{number}", b"old")["ETag"]
            assert sum(pool.map(succeeds, (0, 1), *([each] * 2 for each in (key, etag, size)))) == 1


def test_a_repeated_completion_does_not_conflict_with_its_own_object(bucket, monkeypatch):
    upload, first = bucket.upload("a", b"data"), []
    before(
        monkeypatch, completion, "_choose", lambda: first.append(upload.complete(IfNoneMatch="*"))
    )
    assert upload.complete(IfNoneMatch="*")["ETag"] == first[0]["ETag"]


def test_delta_lake_commits_through_two_gateways_at_once(gateways, is_soak):
    import pyarrow
    from deltalake import CommitProperties, DeltaTable, write_deltalake

    def options(gateway):
        names = "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"
        place = {"AWS_ENDPOINT_URL": gateway.url, "AWS_REGION": REGION, "AWS_ALLOW_HTTP": "true"}
        return dict(zip(names, KEYS.values(), strict=True)) | place

    def append(side, number):
        write_deltalake(
            table,
            pyarrow.table({"number": [number]}),
            mode="append",
            storage_options=options(gateways[side]),
            commit_properties=CommitProperties(max_commit_retries=100),
        )

    table, commits = f"s3://{BUCKET}/table", 40 if is_soak else 8
    append(0, -1)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda side: [append(side, n) for n in range(side, commits, 2)], (0, 1)))
    found = DeltaTable(table, storage_options=options(gateways[1]))
    assert found.version() == commits
    assert sorted(found.to_pyarrow_table()["number"].to_pylist()) == list(range(-1, commits))
