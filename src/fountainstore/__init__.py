"""Keep files alive when disks fail, with fountain codes at vector speed."""

import logging

from fountainstore.codecs.registry import get_codec, list_codecs, register_codec
from fountainstore.errors import (
    CannotKeepPromise,
    FountainstoreError,
    NotEnoughSymbols,
    ObjectChanged,
    ObjectNotFound,
    Unavailable,
    Unrecoverable,
    Unsupported,
)
from fountainstore.loose.repair import repair_shards
from fountainstore.ring.goldbach import goldbach_split
from fountainstore.store.info import ObjectInfo
from fountainstore.store.store import Store

__all__ = [
    "CannotKeepPromise",
    "FountainstoreError",
    "NotEnoughSymbols",
    "ObjectChanged",
    "ObjectInfo",
    "ObjectNotFound",
    "Store",
    "Unavailable",
    "Unrecoverable",
    "Unsupported",
    "get_codec",
    "goldbach_split",
    "list_codecs",
    "register_codec",
    "repair_shards",
]

logging.getLogger("fountainstore").addHandler(logging.NullHandler())
