"""A directory that somebody else may fill, as through a network mount."""

import errno
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress

from fountainstore.system.files import AtomicFile, sync, where_supported
from fountainstore.system.threads import sign_of_life
from fountainstore.targets.directory import Directory
from fountainstore.targets.protocol import StoredFile

_DEEPEST = 3  # packs/<xx>/<pack>/


class UntrustedDirectory(Directory):
    """A link in it would be followed on our side, and could lead to another target. None is."""

    def list(self, prefix: str) -> Iterator[StoredFile]:
        if error := self._link_on_the_way(prefix):
            return iter([StoredFile(prefix[: prefix.rfind("/") + 1], 0, 0, error)])
        return super().list(prefix)

    def _walk(self, directory: str, stem: str) -> Iterator[StoredFile]:
        return super()._walk(directory, stem) if directory.count("/") <= _DEEPEST else iter(())

    def create(self, name: str) -> AtomicFile:
        if error := self._link_on_the_way(name):
            raise error
        return super().create(name)

    def _link_on_the_way(self, name: str) -> OSError | None:
        while name := name.rpartition("/")[0]:
            if os.path.islink(self._path(name)):
                return OSError(errno.ELOOP, "a link in an encrypted store's target is not followed")
        return None

    def delete(self, names: Sequence[str]) -> None:
        """Each directory is held open, so not even a link that appears meanwhile can mislead."""
        by_directory = defaultdict(list)
        for directory, _, name in (name.rpartition("/") for name in names):
            by_directory[directory].append(name)
        for directory, inside in by_directory.items():
            with suppress(FileNotFoundError), ExitStack() as stack:
                self._delete_in([part for part in directory.split("/") if part], inside, stack)

    def _delete_in(self, way: Sequence[str], names: Sequence[str], stack: ExitStack) -> None:
        held = [os.open(self.location, os.O_RDONLY)]
        stack.callback(os.close, held[0])
        for part in way:
            held.append(os.open(part, os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=held[-1]))
            stack.callback(os.close, held[-1])
        for name in names:
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=held[-1])
            sign_of_life()
        with where_supported():
            sync(held[-1])
        with suppress(OSError):  # The first directory that is not empty ends this.
            for depth in range(len(way), 1, -1):
                os.rmdir(way[depth - 1], dir_fd=held[depth - 1])
                self._durable.discard("/".join(way[:depth]))
