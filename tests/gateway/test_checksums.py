"""Every checksum is verified before anything is seen, and kept."""

import hashlib
import zlib
from base64 import b64decode, b64encode
from contextlib import suppress

import pytest

from gateway.serving import Bucket, answer_on, in_this_process, refused
from helpers import MIB, files, noise, places

DATA = b"123456789"
# The CRCs are the check values of their catalogue.
DIGESTS = {
    "crc32": "cbf43926",
    "crc32c": "e3069283",
    "crc64nvme": "ae8b14860a799888",
    "xxhash64": "8cb841db40e6ae83",
    "xxhash3": "72dcb18b67a17dff",
    "xxhash128": "33119477ede5dcd5e9716427681d5860",
    **{name: hashlib.new(name, DATA).hexdigest() for name in ("md5", "sha1", "sha256", "sha512")},
}


def base64(digest):
    return b64encode(digest).decode()


def crc32(data):
    return base64(zlib.crc32(data).to_bytes(4))


def test_each_algorithm_is_verified_and_kept(bucket, gateway):
    for name, digest in DIGESTS.items():
        header, value, path = (
            f"x-amz-checksum-{name}",
            base64(bytes.fromhex(digest)),
            f"/bucket/{name}",
        )
        assert gateway.call("PUT", path, b"other", {header: value}).outcome == (400, "BadDigest")
        assert gateway.call("HEAD", path).status == 404
        assert gateway.call("PUT", path, DATA, {header: value}).headers[header] == value
        asked = {"x-amz-checksum-mode": "ENABLED"}
        assert gateway.call("HEAD", path, headers=asked).headers[header] == value
        for without in ({}, asked | {"Range": "bytes=0-1"}):
            assert header not in gateway.call("GET", path, headers=without).headers


@pytest.mark.parametrize("size", [9, 3 * MIB])
def test_a_wrong_body_leaves_the_old_object_and_nothing_else(bucket, gateway, store, size):
    bucket.put("a", b"old")
    upload, md5 = bucket.upload("a"), base64(hashlib.md5(b"other").digest())
    for path in ("/bucket/a", f"/bucket/a?partNumber=1&uploadId={upload.id}"):
        for code, headers, payload in (
            ("BadDigest", {"Content-MD5": md5}, None),
            ("InvalidDigest", {"Content-MD5": "c2hvcnQ="}, None),
            ("InvalidDigest", {"Content-MD5": ""}, None),
            ("XAmzContentSHA256Mismatch", {}, "0" * 64),
            ("InvalidArgument", {}, "other"),
            ("BadDigest", {"x-amz-checksum-crc32": crc32(b"other")}, None),
            ("InvalidRequest", {"x-amz-checksum-crc32": "a", "x-amz-checksum-sha1": "b"}, None),
            ("InvalidRequest", {"x-amz-checksum-other": "a"}, None),
            ("InvalidRequest", {"x-amz-sdk-checksum-algorithm": "CRC32"}, None),
            ("InvalidRequest", {"x-amz-trailer": "x-amz-checksum-crc32"}, None),
        ):
            assert gateway.call("PUT", path, noise(size), headers, payload).outcome == (400, code)
    assert bucket.get("a") == b"old" and "Parts" not in upload.list_parts()
    assert files(places(store)[0]) == []


def test_the_list_of_a_deletion_is_verified(bucket, gateway):
    bucket.put("a")
    body = b"<Delete><Object><Key>a</Key></Object></Delete>"
    for wrong in ({"Content-MD5": base64(bytes(16))}, {"x-amz-checksum-crc32": crc32(b"")}):
        assert gateway.call("POST", "/bucket?delete", body, wrong).outcome == (400, "BadDigest")
    assert bucket.keys() == ["a"]


def test_a_checksum_may_trail(store, tls):
    with in_this_process(store, tls=tls) as gateway:
        (bucket := Bucket(gateway.client())).create_bucket()
        assert bucket.put("a", data := noise(3 * MIB))["ChecksumCRC32"] == crc32(data)
        headers = {"x-amz-decoded-content-length": "1", "x-amz-trailer": "x-amz-checksum-crc32"}
        for code, trailer in (
            ("BadDigest", f"x-amz-checksum-crc32:{crc32(b'2')}\r\n"),
            ("MalformedTrailerError", ""),
        ):
            body, kind = (
                f"1\r\n1\r\n0\r\n{trailer}\r\n".encode(),
                "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
            )
            assert gateway.call("PUT", "/bucket/a", body, headers, kind).outcome == (400, code)
        assert bucket.get("a") == data
        bucket.client.close()


def test_a_copy_keeps_its_checksum_or_gets_another(bucket):
    bucket.put("a", DATA)
    kept = bucket.copy_object("b", CopySource="bucket/a")["CopyObjectResult"]
    assert kept["ChecksumCRC32"] == crc32(DATA)
    bucket.copy_object("a", CopySource="bucket/a", ChecksumAlgorithm="SHA1")
    found = bucket.get_object_attributes("a", ObjectAttributes=["Checksum"])["Checksum"]
    sha1 = base64(hashlib.sha1(DATA).digest())
    assert found == {"ChecksumSHA1": sha1, "ChecksumType": "FULL_OBJECT"}


@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_the_checksums_of_an_upload(bucket, tiny_parts, kind):
    parts = [b"1234", b"56789"]
    composite = crc32(b"".join(b64decode(crc32(part)) for part in parts)) + "-2"
    whole = composite if kind == "COMPOSITE" else crc32(DATA)
    upload = bucket.upload("a", *parts, ChecksumAlgorithm="CRC32", ChecksumType=kind)
    assert [part["ChecksumCRC32"] for part in upload.list_parts()["Parts"]] == [*map(crc32, parts)]
    other = "FULL_OBJECT" if kind == "COMPOSITE" else "COMPOSITE"
    for wrong in ({"ChecksumCRC32": crc32(b"")}, {"ChecksumSHA1": whole}, {"ChecksumType": other}):
        with refused(400, "BadDigest"):
            upload.complete(**wrong)
    right = upload.parts[1]
    for wrong in (right | {"ChecksumCRC32": crc32(b"")}, right | {"ChecksumSHA1": "unverified"}):
        upload.parts[1] = wrong
        with refused(400, "InvalidPart"):
            upload.complete()
    upload.parts[1] = right
    done, mode = upload.complete(ChecksumCRC32=whole), {"ChecksumMode": "ENABLED"}
    for found in (done, bucket.head_object("a", **mode)):
        assert (found["ChecksumCRC32"], found["ChecksumType"]) == (whole, kind)
    assert bucket.head_object("a", PartNumber=2, **mode)["ChecksumCRC32"] == crc32(parts[1])
    assert bucket.get("a", **mode) == DATA


def test_an_upload_needs_a_type_that_its_algorithm_has(bucket):
    for asked in (
        {"ChecksumAlgorithm": "SHA256", "ChecksumType": "FULL_OBJECT"},
        {"ChecksumAlgorithm": "CRC64NVME", "ChecksumType": "COMPOSITE"},
        {"ChecksumAlgorithm": "OTHER"},
        {"ChecksumType": "COMPOSITE"},
    ):
        with refused(400, "InvalidRequest"):
            bucket.upload("a", **asked)


@pytest.mark.parametrize(
    ("headers", "payload", "outcome"),
    [
        ({"Connection": "Upgrade", "Upgrade": "h2c"}, "UNSIGNED-PAYLOAD", (400, "BadRequest")),
        ({"Transfer-Encoding": "gzip, chunked"}, "UNSIGNED-PAYLOAD", (501, "NotImplemented")),
        ({"x-amz-decoded-content-length": "3"}, "UNSIGNED-PAYLOAD", (400, "InvalidRequest")),
        ({"x-amz-trailer": "crc32"}, "STREAMING-UNSIGNED-PAYLOAD-TRAILER", (400, "InvalidRequest")),
    ],
)
def test_a_body_that_we_would_misread_is_refused(bucket, gateway, headers, payload, outcome):
    bucket.put("a", b"old")
    headers = {"Transfer-Encoding": "chunked", **headers}
    with gateway.begin("PUT", "/bucket/a", None, headers, payload) as connection:
        with suppress(ConnectionError):
            connection.sendall(b"3\r\nnew\r\n0\r\n\r\n")
        assert answer_on(connection).outcome == outcome
    assert bucket.get("a") == b"old"


def test_a_completion_that_is_sent_again_is_checked_again(bucket):
    upload = bucket.upload("a", b"1", ChecksumAlgorithm="SHA256")  # Its part comes with a CRC32.
    right = upload.complete()["ChecksumSHA256"]
    assert upload.complete(ChecksumSHA256=right, MpuObjectSize=1)["ChecksumSHA256"] == right
    with refused(400, "BadDigest"):
        upload.complete(ChecksumSHA256="wrong")
    with refused(400, "InvalidRequest"):
        upload.complete(MpuObjectSize=2)
