"""Write one object to the path that the user named."""

import os
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from fountainstore.errors import naming, printable
from fountainstore.local.databases import is_database
from fountainstore.local.metadata import FileMetadata, Shortfalls
from fountainstore.local.outputs import Write, new_file, writing
from fountainstore.local.staging import writing_a_link
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import ObjectInfo
from fountainstore.shards.description import Attributes
from fountainstore.system.progress import Progress
from fountainstore.trees.destination import refuse_the_settings
from fountainstore.trees.logs import check_local_logs, stored_logs


def get_whole_file(
    objects: Objects,
    key: str,
    path: Path,
    overwrite: bool,
    shortfalls: Shortfalls,
    progress: Progress,
    overwrite_logs: bool = False,
) -> ObjectInfo:
    """Write an object to a path: a link as a link, and a database with its logs."""
    real, local_logs = os.path.realpath(path), list[str]()

    def output(attributes: Attributes, metadata: FileMetadata) -> AbstractContextManager[Write]:
        if metadata.kind == "link":
            return writing_a_link(path, attributes, overwrite)
        with naming(f"{printable(str(path))} cannot be written"):
            refuse_the_settings(objects, Path(real))
            local_logs[:] = check_local_logs(objects, real, key, overwrite_logs)
        return writing(path, attributes, metadata, overwrite, shortfalls)

    info = objects.read(key, output, progress=progress)
    if info.kind == "file" and (local_logs or is_database(real, info.size)):
        with naming(f"the log of {printable(str(path))} cannot be written"):
            suffixes = stored_logs(objects, key)
            for log in set(local_logs) - {real + suffix for suffix in suffixes}:
                os.unlink(log)
            for suffix in suffixes:
                log_file = partial(new_file, Path(real + suffix), shortfalls=shortfalls)
                objects.read(key + suffix, log_file)
    return info
