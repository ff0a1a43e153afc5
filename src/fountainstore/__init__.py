"""Keep files alive when disks fail, with fountain codes at vector speed."""

import logging

from fountainstore.codecs.registry import get_codec, list_codecs, register_codec
from fountainstore.errors import (
    CannotKeepPromise,
    FileError,
    FountainstoreError,
    InvalidType,
    InvalidValue,
    NotEnoughSymbols,
    ObjectChanged,
    ObjectNotFound,
    Unavailable,
    Unrecoverable,
    Unsupported,
)
from fountainstore.loose.repair import LooseRepair, repair_shards
from fountainstore.ring.goldbach import goldbach_split
from fountainstore.store.info import ObjectInfo
from fountainstore.store.reports import (
    Fault,
    GcReport,
    RepairReport,
    ScrubReport,
    Status,
    TargetStatus,
)
from fountainstore.store.store import Store
from fountainstore.store.streams import ObjectWriter
from fountainstore.store.trees import Skipped, TreeReport

__all__ = [
    "CannotKeepPromise",
    "Fault",
    "FileError",
    "FountainstoreError",
    "GcReport",
    "InvalidType",
    "InvalidValue",
    "LooseRepair",
    "NotEnoughSymbols",
    "ObjectChanged",
    "ObjectInfo",
    "ObjectNotFound",
    "ObjectWriter",
    "RepairReport",
    "ScrubReport",
    "Skipped",
    "Status",
    "Store",
    "TargetStatus",
    "TreeReport",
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
