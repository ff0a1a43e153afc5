"""Server-side encryption, which obstore takes from the environment."""

import errno
import os
from base64 import b64decode

_KIND, _KMS_KEY = "AWS_SERVER_SIDE_ENCRYPTION", "AWS_SSE_KMS_KEY_ID"
_CUSTOMER_KEY, _BUCKET_KEY = "AWS_SSE_CUSTOMER_KEY_BASE64", "AWS_SSE_BUCKET_KEY_ENABLED"
_KMS = ("aws:kms", "aws:kms:dsse")
_KINDS = ("AES256", *_KMS, "sse-c")
_NEEDS = {_KMS_KEY: _KMS, _BUCKET_KEY: _KMS, _CUSTOMER_KEY: ("sse-c",)}
_KEY_BYTES = 32
_SWITCHES = {"s3": _KIND, "az": "AZURE_STORAGE_ENCRYPTION_KEY"}


def asks_for_encryption(scheme: str) -> bool:
    return scheme in _SWITCHES and _SWITCHES[scheme] in os.environ


def check_s3_encryption() -> None:
    """Refuse settings that obstore would ignore, since it would then upload without encryption."""
    kind = os.environ.get(_KIND)
    if kind not in (None, *_KINDS):
        raise OSError(errno.EINVAL, f"{_KIND} must be one of {', '.join(_KINDS)}, or be unset")
    for name, kinds in _NEEDS.items():
        if os.environ.get(name) and kind not in kinds:
            raise OSError(errno.EINVAL, f"{name} is set, so {_KIND} must be {' or '.join(kinds)}")
    if kind == "sse-c" and not _is_customer_key(os.environ.get(_CUSTOMER_KEY, "")):
        raise OSError(errno.EINVAL, f"{_CUSTOMER_KEY} must be {_KEY_BYTES} bytes in base64")


def _is_customer_key(text: str) -> bool:
    try:
        return len(b64decode(text, validate=True)) == _KEY_BYTES
    except ValueError:
        return False
