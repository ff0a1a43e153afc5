"""Send the gateway spoilt requests, most of them signed and checksummed after the spoiling."""

import hashlib
import http.client
import re
import time
import zlib
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import formatdate
from urllib.parse import quote

from fuzzing.served import BYSTANDER, PARTS, Served, held_by
from fuzzing.values import NUMBERS, garbled
from gateway.serving import BUCKET, Answer, etag, signed_chunks
from helpers import noise
from servers import LOOPBACK

BODY = noise(2600, "body")
_WORDS = [
    *("", " ", "*", '"', "/", "//", "..", "%", "%zz", "%00", "\t", "é", "\U0010ffff", "\ufffe"),
    *("a" * 1100, "a" * 9000, "null", "true", "url", "-", "1e9", "\u0661", "=", "AA==", ",", "a,b"),
    *("bytes=0-", "bytes=-0", "bytes=-99999", "bytes=5-2", "bytes=0-0,2-3", "bytes=2999-3000"),
    *("Thu, 01 Jan 1970 00:00:00 GMT", "Fri, 31 Dec 9999 23:59:60 -2359", "0001-01-01T00:00+23:59"),
    *("CRC32", "SHA256", "CRC64NVME", "COMPOSITE", "FULL_OBJECT", "REPLACE", "ENABLED", "f" * 40),
    *(f"{BUCKET}/joined", f"/{BUCKET}/simple?versionId=null", f"{BUCKET}/tree/link", f"{BUCKET}/"),
    *(str(number) for number in NUMBERS),
]
_XML = ["<a>", "</Part>", "<Part/>", "<Object/>", "&amp;", "&#0;", "&x;", "<![CDATA[<]]>"]


@dataclass
class Asking:
    method: str
    key: str = ""
    query: dict = field(default_factory=dict)
    headers: dict = field(default_factory=dict)
    body: bytes = b""

    @property
    def path(self):
        pairs = "&".join(f"{quote(name, '')}={quote(v, '')}" for name, v in self.query.items())
        return f"/{BUCKET}/{quote(self.key)}" + f"?{pairs}" * bool(pairs)


def crc32(data):
    return b64encode(zlib.crc32(data).to_bytes(4)).decode()


def valid_requests(upload):
    """One or two for each operation, with every parameter that it takes."""
    now, tag, of = formatdate(usegmt=True), etag(noise(2500, "simple")), {"uploadId": upload}
    page = {"prefix": "t", "delimiter": "/", "encoding-type": "url"}
    third = of | {"partNumber": "3"}
    parts = (
        f"<Part><PartNumber>{n}</PartNumber><ETag>{etag(part)}</ETag>"
        f"<ChecksumCRC32>{crc32(part)}</ChecksumCRC32></Part>"
        for n, part in enumerate(PARTS, 1)
    )
    completion = f"<CompleteMultipartUpload>{''.join(parts)}</CompleteMultipartUpload>".encode()
    doomed = f"<Key>simple</Key><ETag>{tag}</ETag><Size>2500</Size><VersionId>null</VersionId>"
    deleting = f"<Delete><Quiet>false</Quiet><Object>{doomed}</Object></Delete>".encode()
    owner = '<Grantee xmlns:x="y" x:type="CanonicalUser"><ID>fountainstore</ID></Grantee>'
    grants = f"<AccessControlList><Grant>{owner}<Permission>READ</Permission></Grant>"
    policy = f"<AccessControlPolicy>{grants}</AccessControlList></AccessControlPolicy>".encode()
    described = {"content-type": "a/b", "expires": now, "x-amz-meta-a": "b", "x-amz-acl": "private"}
    source = {"x-amz-copy-source": f"{BUCKET}/joined", "x-amz-copy-source-if-none-match": tag}
    summed = {"x-amz-checksum-algorithm": "CRC32", "x-amz-checksum-type": "FULL_OBJECT"}
    attributes = {"x-amz-object-attributes": "ObjectParts,Checksum,ETag", "x-amz-max-parts": "1"}
    return [
        Asking("GET", "", page | {"marker": "s", "max-keys": "3"}),
        Asking("GET", "", page | {"list-type": "2", "continuation-token": "cw==", "max-keys": "3"}),
        Asking("GET", "", page | {"versions": "", "key-marker": "s", "version-id-marker": "null"}),
        Asking("GET", "", {"uploads": "", "key-marker": "a", "upload-id-marker": upload}),
        Asking("PUT", body=b"<CreateBucketConfiguration><a>b</a></CreateBucketConfiguration>"),
        Asking("PUT", "simple", {"acl": ""}, body=policy),
        Asking("POST", "", {"delete": ""}, body=deleting),
        Asking("GET", "simple", {"response-expires": now}, {"if-match": tag, "range": "bytes=9-9"}),
        Asking("GET", "joined", headers={"if-range": now, "range": "bytes=2990-"}),
        Asking("GET", "joined", {"partNumber": "2"}, {"x-amz-checksum-mode": "ENABLED"}),
        Asking("HEAD", "own", headers={"if-modified-since": now, "if-unmodified-since": now}),
        Asking("GET", "joined", {"attributes": ""}, attributes | {"x-amz-part-number-marker": "1"}),
        Asking("PUT", "simple", headers=described | {"if-match": tag}, body=BODY),
        Asking("PUT", "new", headers={"x-amz-checksum-crc32": crc32(BODY)}, body=BODY),
        Asking("PUT", "new", headers=source | described | {"x-amz-metadata-directive": "REPLACE"}),
        Asking("DELETE", "simple", headers={"if-match": tag, "x-amz-if-match-size": "2500"}),
        Asking("POST", "new", {"uploads": ""}, described | summed),
        Asking("PUT", "open", third, body=BODY),
        Asking("PUT", "open", third, source | {"x-amz-copy-source-range": "bytes=1-9"}),
        Asking("GET", "open", of | {"max-parts": "1", "part-number-marker": "1"}),
        Asking("POST", "open", of, {"x-amz-mp-object-size": "5500"}, completion),
        Asking("DELETE", "open", of),
    ]


class Requests(Served):
    def __init__(self, root):
        super().__init__(root)
        self.held = None
        self.presigners = [self.gateway.client(signature_version=v) for v in ("s3", "s3v4")]

    def spoil(self, chance):
        if not self.held:  # The last round has changed the store.
            self.store = self.open_a_copy()
            self.held = held_by(self.store)
        others = valid_requests(self.upload.id)
        asking = chance.choice(valid_requests(self.upload.id))
        is_signed_first = chance.random() < 0.3
        for _ in range(0 if is_signed_first else chance.choice([1, 1, 2, 3])):
            self.change(asking, chance.choice(others), chance)
        wire = self.signed(asking, chance)
        wire = garbled(wire, chance) if is_signed_first else wire
        self.notes += [asking.method, asking.path, asking.headers, wire[:2000] * is_signed_first]
        names = self.store._index.load_view().names
        answer = self.send(wire, asking.method, 0.05 if is_signed_first else 20)
        self.require_no_fault()
        assert answer or is_signed_first
        self.outcomes[(answer.outcome[1] or answer.status) if answer else "no answer"] += 1
        held, self.held = (
            self.held,
            self.held if self.store._index.load_view().names == names else None,
        )
        self.check(asking, answer, held)

    def change(self, asking, donor, chance):
        part = chance.choice(["query", "query", "headers", "headers", "headers", "key", "body"])
        if part == "key":
            asking.key = chance.choice([donor.key, chance.choice(_WORDS), "tree/link", "tree/"])
        elif part == "body" and asking.body.startswith(b"<"):
            pieces = re.split(b"(<[^>]*>)", asking.body)
            at, word = chance.randrange(len(pieces)), chance.choice(_WORDS + _XML).encode()
            pieces[at] = chance.choice([word, word, garbled(pieces[at], chance)])
            asking.body = b"".join(pieces)
        elif part == "body":
            asking.method = chance.choice([donor.method, asking.method])
        elif pairs := [*getattr(asking, part).items()] * 3 + [*getattr(donor, part).items()]:
            name, value = chance.choice(pairs)
            value = chance.choice([value, garbled(value, chance), *chance.sample(_WORDS, 3)])
            value = re.sub("[\0-\x1f\x7f]", "", value).strip() if part == "headers" else value
            getattr(asking, part)[name] = value

    def signed(self, asking, chance):
        """Return the bytes of a request, signed in any of the ways that fit it."""
        path, body, way = asking.path, asking.body, chance.random()
        digest = b64encode(hashlib.md5(body).digest()).decode()
        headers = asking.headers | ({"content-md5": digest} if body else {})
        if way < 0.15 and asking.method == "GET" and asking.key == "joined":
            names = {"Bucket": BUCKET, "Key": asking.key}
            url = chance.choice(self.presigners).generate_presigned_url("get_object", names)
            path, headers = url.removeprefix(self.gateway.url), {}
        elif way < 0.5 and body == BODY:
            has_trailer = "x-amz-checksum-crc32" not in headers
            trailer = f"x-amz-checksum-crc32:{crc32(body)}" if has_trailer else None
            headers |= {"x-amz-decoded-content-length": str(len(body))}
            headers |= {"x-amz-trailer": "x-amz-checksum-crc32"} if trailer else {}
            kind = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" + "-TRAILER" * has_trailer
            headers = self.gateway.sign(asking.method, path, headers=headers, payload=kind)
            chunks = [body[start : start + 200] for start in range(0, len(body), 200)]
            body = b"".join(signed_chunks(headers, chunks, trailer))
        else:
            headers = self.gateway.sign(asking.method, path, body, headers)
        headers |= {"Host": f"{LOOPBACK}:{self.gateway.port}", "Content-Length": len(body)}
        lines = [f"{asking.method} {path} HTTP/1.1", *(f"{k}: {v}" for k, v in headers.items())]
        return "\r\n".join([*lines, "", ""]).encode() + body

    def send(self, wire, method, patience):
        """A request that has lost its end gets no answer."""
        with self.gateway.connect() as connection, suppress(OSError, http.client.HTTPException):
            connection.settimeout(patience)
            connection.sendall(wire)
            (response := http.client.HTTPResponse(connection, method=method)).begin()
            return Answer(response.status, response.headers, response.read())
        time.sleep(0.01)
        return None

    def check(self, asking, answer, held):
        assert not answer or answer.status not in (500, 503), answer
        if answer and answer.status >= 300:
            assert self.held, "a request that was refused has changed the store"
        if answer and "accept-ranges" in answer.headers and answer.body:
            data = held[f"{BUCKET}/{asking.key}"][1]
            span = re.match(r"bytes (\d+)-(\d+)", answer.headers.get("content-range", ""))
            assert answer.body == (data[int(span[1]) : int(span[2]) + 1] if span else data)
        if self.held:
            return
        sent = {asking.body, *PARTS, b"".join(PARTS), *(data for _, data in held.values())}
        for key, (info, data) in held_by(self.store).items():
            is_asked_for = key == f"{BUCKET}/{asking.key}" and data in sent
            assert is_asked_for or held.get(key) == (info, data)
        assert self.store.get("bystander") == BYSTANDER
