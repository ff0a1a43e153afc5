"""Encrypt a blob's `Contents`, which would reveal its hash and its times."""

import msgspec

from fountainstore.crypto.keyring import MASTER, Keyring
from fountainstore.errors import Damaged
from fountainstore.shards.description import Contents
from fountainstore.shards.frames import PACK

_TRANSFORM = "aes-256-gcm"  # Release 0.1 does not know this name, so it asks for an upgrade.
_PLACE = "contents"


def encrypt_contents(
    contents: Contents, version: str, keyring: Keyring, key: str = MASTER
) -> Contents:
    """Return the contents as manifests and labels store them. `key` is the striping's."""
    if not keyring:
        return contents
    hidden = keyring.cipher(f"blob {version}", key).encrypt(_PLACE, msgspec.json.encode(contents))
    transforms = (_TRANSFORM, PACK) if PACK in contents.transforms else (_TRANSFORM,)
    return Contents(0, "0" * 64, contents.stored_size, transforms, 0, (), contents.start, hidden)


def decrypt_contents(
    contents: Contents, version: str, keyring: Keyring, key: str = MASTER
) -> Contents:
    if not keyring:
        return contents
    try:
        data = keyring.cipher(f"blob {version}", key).decrypt(_PLACE, contents.hidden)
        return msgspec.json.decode(data, type=Contents)
    except (Damaged, msgspec.DecodeError) as error:
        raise Damaged(f"its description cannot be used: {error}") from None
