"""What the files of a loose set are called."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path

from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.errors import Unsupported
from fountainstore.shards.labels import read_labels
from fountainstore.system.files import LocalFile


def shard_name(key: str, index: int, total: int) -> str:
    return f"{_stem(key)}.{index:0{max(2, len(str(total - 1)))}d}.shard"


def free_path(path: Path, may_replace: Callable[[Path], bool] = lambda _: False) -> Path:
    """Return this path, or one beside it where nothing is in the way."""
    while os.path.lexists(path) and not may_replace(path):
        path = path.with_name(f"{path.stem}+{path.suffix}")
    return path


def older_files(directory: Path, key: str, paths: Iterable[Path]) -> set[Path]:
    """Return what a new set at these paths replaces: also the rest of a set of another shape."""
    older = {path for path in paths if os.path.lexists(path)}
    pattern = re.compile(rf"{re.escape(_stem(key))}\.\d+\+*\.shard")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(directory)):
            if (path := directory / name) not in older and _is_shard_of(path, key):
                older.add(path)
    return older


def _is_shard_of(path: Path, key: str) -> bool:
    with suppress(OSError, Unsupported), closing(LocalFile(path)) as file:
        return any(label.key == key for label in read_labels(file, path.stat().st_size, NO_KEYRING))
    return False


def _stem(key: str) -> str:
    return key.replace("/", "_").replace("\0", "_").encode()[:200].decode(errors="ignore")
