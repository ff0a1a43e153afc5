"""Go through every blob of a format 2 store, whether an entry names it or not."""

from collections.abc import Iterator, Sequence

from fountainstore.blobs.folder import Folder
from fountainstore.blobs.names import pack_folder, sole_version, spelt_key
from fountainstore.blobs.scan import Scan
from fountainstore.fleet.survey import Survey
from fountainstore.targets.protocol import OBJECTS, PACKS


class BlobScan(Scan):
    """Each pack, and each version that is left from format 1."""

    def __init__(self, survey: Survey, roots: Sequence[str] = (OBJECTS, PACKS)) -> None:
        super().__init__(survey, "")
        # An encrypted store was never in format 1, whatever a target says.
        self._prefixes = [root for root in roots if root == PACKS or not survey.keyring]

    def _blobs_in(self, folder: Folder) -> Iterator[Folder]:
        if pack := sole_version(folder.name):
            if folder.name == pack_folder(pack) and (files := folder.files_of(pack)):
                yield Folder(folder.name, folder.survey, files)
        elif spelt_key(folder.name):
            yield from map(folder.only, sorted({file.name.version for file in folder.files}))
