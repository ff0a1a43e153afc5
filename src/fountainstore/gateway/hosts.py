"""Refuse a request that names its bucket anywhere but at the start of its path.

Read as path-style, `PUT /backups/x` to the host `photos.example.com` would write to the bucket
`backups`, and not to the key `backups/x` of the bucket `photos`. If `photos` does not exist, only
--host-name can tell that host from an ordinary name of the gateway.
"""

import re
from collections.abc import Callable, Collection

from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.messages import Request

_IPV4 = r"[0-9]+(?:\.[0-9]+){3}"
# Whatever stands before one of these is a bucket's name, whether or not that bucket exists.
_ENDPOINT = re.compile(rf"localhost|{_IPV4}|s3(?:[.-].*)?")
_SHORTEST_NEW_BUCKET = 3


def host_name(text: str) -> str:
    """Return a host without its port, normalized for comparison.

    >>> host_name("NAS.example.com.:9000"), host_name("[::1]:9000")
    ('nas.example.com', '[::1]')
    """
    return re.sub(r":[0-9]*\Z", "", text).removesuffix(".").lower()


def require_path_style(
    request: Request, own_names: Collection[str], is_bucket: Callable[[str], bool]
) -> None:
    """Raise if the Host header may name a bucket, or the path begins with a proxy's prefix."""
    prefix = request.headers.get("x-forwarded-prefix", "").strip("/")
    if prefix and f"{request.path}/".startswith(f"/{prefix}/"):
        why = f"The proxy's prefix /{prefix} would be read as a bucket."
        raise S3Error("InvalidRequest", f"{why} Give the gateway a host name or a port of its own.")
    host = host_name(request.headers.get("host", ""))
    if host in own_names or host.startswith("[") or re.fullmatch(_IPV4, host):
        return
    labels = host.split(".")
    for count in range(1, len(labels)):
        bucket, rest = ".".join(labels[:count]), ".".join(labels[count:])
        if rest in own_names or (len(bucket) >= _SHORTEST_NEW_BUCKET and _ENDPOINT.fullmatch(rest)):
            raise _virtual_hosted(host, bucket)
        # A machine may well be named like a bucket on it. If the path agrees, it is that bucket.
        if bucket != request.bucket and is_bucket(bucket):
            raise _virtual_hosted(host, bucket)


def _virtual_hosted(host: str, bucket: str) -> S3Error:
    return S3Error(
        "InvalidRequest",
        f"The host {host} seems to name the bucket {bucket}, but this gateway takes the bucket "
        f"from the path. Set the client to path-style addressing. If {host} is the gateway's own "
        f"name, start it with --host-name {host}.",
    )
