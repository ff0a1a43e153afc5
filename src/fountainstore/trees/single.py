"""Write one object to the path that the user named."""

import os
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path

from fountainstore.errors import FileError, ObjectChanged, naming, printable
from fountainstore.local.databases import is_database
from fountainstore.local.metadata import SPECIAL_FILES, FileMetadata
from fountainstore.local.outputs import Write, new_file, writing
from fountainstore.local.shortfalls import Shortfalls
from fountainstore.local.staging import writing_no_file
from fountainstore.objects.fetching import Fetched
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import ObjectInfo
from fountainstore.shards.description import Attributes
from fountainstore.system.progress import Progress
from fountainstore.trees.destination import is_in_the_store, refuse_the_settings
from fountainstore.trees.logs import check_local_logs, stored_logs
from fountainstore.trees.restoring import HardLinks


def get_whole_file(
    objects: Objects,
    key: str,
    path: Path,
    overwrite: bool,
    shortfalls: Shortfalls,
    progress: Progress,
    force: bool = False,
    fetched: Fetched | None = None,
    hard_links: HardLinks | None = None,
) -> ObjectInfo:
    """Write an object to a path: each kind of file as that kind, and a database with its logs.

    Naming a path does not say that its logs may be lost, or its data for a pipe. `force` does.
    An object that was `fetched` is not looked up again, and may become one of the `hard_links`.
    """
    real, local_logs = os.path.realpath(path), list[str]()

    def check(metadata: FileMetadata) -> None:
        if metadata.kind in SPECIAL_FILES and overwrite and not force:
            _refuse_to_lose_data(objects, key, path, metadata)
        if metadata.kind == "file":
            with naming(f"{printable(str(path))} cannot be written"):
                refuse_the_settings(objects, Path(real))
                local_logs[:] = check_local_logs(objects, real, key, force)

    def output(attributes: Attributes, metadata: FileMetadata) -> AbstractContextManager[Write]:
        check(metadata)
        if metadata.kind in ("link", *SPECIAL_FILES):
            return writing_no_file(path, attributes, metadata, overwrite, shortfalls)
        return writing(path, attributes, metadata, overwrite, shortfalls)

    def place(fetched: Fetched, hard_links: HardLinks) -> ObjectInfo | None:
        listed = fetched.listed
        name = Path(real) if overwrite and listed.info.kind == "file" else path
        if hard_links.has_sibling(listed):
            check(listed.file_metadata)
            if hard_links.link(listed, name, objects.cluster.warn):
                progress(listed.info.size)
                return listed.info
        with suppress(ObjectChanged):
            fetched.write_to(output, progress)
            hard_links.note(listed, name)
            return listed.info
        return None

    placed = place(fetched, hard_links or HardLinks()) if fetched else None
    info = placed or objects.read(key, output, progress=progress)
    if info.kind == "file" and (local_logs or is_database(real, info.size)):
        with naming(f"the log of {printable(str(path))} cannot be written"):
            suffixes = stored_logs(objects, key)
            for log in set(local_logs) - {real + suffix for suffix in suffixes}:
                os.unlink(log)
            for suffix in suffixes:
                log_file = partial(new_file, Path(real + suffix), shortfalls=shortfalls)
                objects.read(key + suffix, log_file)
    return info


def _refuse_to_lose_data(objects: Objects, key: str, path: Path, coming: FileMetadata) -> None:
    holds_data = os.path.islink(path) or (os.path.isfile(path) and os.path.getsize(path) > 0)
    if holds_data and not is_in_the_store(objects, path, key):
        raise FileError(
            f"{printable(key)} is a {coming.kind}, and the store has no copy of "
            f"{printable(str(path))}. Move that away, or give --overwrite."
        )
