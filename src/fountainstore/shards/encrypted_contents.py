"""A blob's contents tell its hash and its times, so an encrypted one's are encrypted too."""

import msgspec

from fountainstore.crypto.keyring import Keyring
from fountainstore.errors import Damaged
from fountainstore.shards.description import Contents
from fountainstore.shards.frames import PACK

_TRANSFORM = "aes-256-gcm"  # Release 0.1 says of it that it needs a later one.
_PLACE = "contents"


def encrypt_contents(contents: Contents, version: str, keyring: Keyring) -> Contents:
    """Return what manifests and labels are to say."""
    if not keyring:
        return contents
    hidden = keyring.cipher(f"blob {version}").encrypt(_PLACE, msgspec.json.encode(contents))
    transforms = _TRANSFORM, *[PACK] * (PACK in contents.transforms)
    return Contents(0, "0" * 64, contents.stored_size, transforms, 0, (), contents.start, hidden)


def decrypt_contents(contents: Contents, version: str, keyring: Keyring) -> Contents:
    if not keyring:
        return contents
    try:
        data = keyring.cipher(f"blob {version}").decrypt(_PLACE, contents.hidden)
        return msgspec.json.decode(data, type=Contents)
    except (Damaged, msgspec.DecodeError) as error:
        raise Damaged(f"its description cannot be used: {error}") from None
