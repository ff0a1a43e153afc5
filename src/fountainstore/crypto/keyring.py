"""The two keys of an encrypted store, and all that is derived from them."""

import os
from dataclasses import dataclass, field

from blake3 import blake3

from fountainstore.crypto.primitives import KEY_BYTES, Cipher, derive
from fountainstore.errors import Locked
from fountainstore.system.files import Data

MAC_BYTES = 16


@dataclass(frozen=True)
class Keyring:
    """The master key reads and writes. The upkeep key only tells what is ours from what is not.

    No target has either. A plain store's keyring is empty, and false.
    """

    upkeep: bytes = field(default=b"", repr=False)
    master: bytes = field(default=b"", repr=False)

    @classmethod
    def new(cls) -> "Keyring":
        return cls.of(os.urandom(KEY_BYTES))

    @classmethod
    def of(cls, master: bytes) -> "Keyring":
        return cls(derive(master, "upkeep"), master)

    def __bool__(self) -> bool:
        return bool(self.upkeep)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickles end up in caches, logs and schedulers, so none may hold a key."""
        if self:
            raise TypeError("the keys of an encrypted store cannot be pickled")
        return Keyring, ()

    @property
    def is_locked(self) -> bool:
        return bool(self.upkeep) and not self.master

    @property
    def store_id(self) -> str:
        """The id in the settings so pins the key, even if one password opens several stores."""
        return self.mac("store").hex()[:16]

    def locked(self) -> "Keyring":
        return Keyring(self.upkeep)

    def mac(self, purpose: str, data: Data = b"") -> bytes:
        """Return what vouches for these bytes, which in a plain store is nothing."""
        if not self.upkeep:
            return b""
        key = blake3(purpose.encode(), key=self.upkeep).digest()
        return blake3(data, key=key).digest(MAC_BYTES)

    def stamp(self, name: str) -> str:
        """Return the part of an empty file's name that shows it to be ours."""
        return self.mac("name", name.encode()).hex()

    def cipher(self, purpose: str) -> Cipher:
        if not self.master:
            raise needs_the_password()
        return Cipher(derive(self.master, purpose))


NO_KEYRING = Keyring()


def needs_the_password() -> Locked:
    return Locked("this needs the password")
