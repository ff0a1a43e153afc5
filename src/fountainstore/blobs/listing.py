"""List objects in the order of their keys."""

from collections.abc import Iterator
from itertools import groupby

from fountainstore.blobs.catalog import describe_key, require_no_index
from fountainstore.blobs.get import find
from fountainstore.blobs.info import Listed, ObjectInfo, OnError
from fountainstore.blobs.reading import warn_of_absences
from fountainstore.blobs.scan import Scan
from fountainstore.errors import (
    ObjectNotFound,
    Unavailable,
    Unrecoverable,
    Unsupported,
)
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey


def iterate(fleet: Fleet, prefix: str, on_error: OnError) -> Iterator[Listed]:
    scan = Scan(require_no_index(fleet.survey(impatient=True)), prefix, impatient=True)
    # Folders sort as their keys do, but for long keys that begin alike: those end in a hash.
    for _, folders in groupby(scan, lambda folder: folder.name.rpartition("-")[0]):
        found = []
        for folder in (folder for folder in folders if folder.live):
            key = describe_key(folder)
            try:
                folder, manifest = find(fleet, key, folder)
                found.append(Listed(ObjectInfo.of(manifest, folder), manifest.contents.attributes))
            except ObjectNotFound:
                continue
            except (Unrecoverable, Unsupported) as error:
                on_error(key, error)
        wanted = (each for each in found if each.info.key.startswith(prefix))
        yield from sorted(wanted, key=lambda each: each.info.key)
    fleet.warn_of(scan.troubles)
    if not scan.saw_everything:
        report_incomplete(fleet, scan.survey.without(scan.troubles), prefix, on_error)


def report_incomplete(fleet: Fleet, survey: Survey, prefix: str, on_error: OnError) -> None:
    if fleet.allows_stale:
        warn_of_absences(fleet, survey)
    else:
        why = f"too many targets are away. {survey.offline_note()}"
        on_error(prefix, Unavailable(f"the list may be incomplete: {why}"))
