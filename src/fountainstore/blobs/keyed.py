"""The objects of format 1: each is a blob, named by its key."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

from fountainstore.blobs.delete import delete
from fountainstore.blobs.get import Get, find_key
from fountainstore.blobs.info import Listed, ObjectInfo, OnError, ignore_error
from fountainstore.blobs.listing import iterate
from fountainstore.blobs.objects import Changes, Description, Objects
from fountainstore.blobs.put import Put
from fountainstore.blobs.reading import require_current
from fountainstore.errors import ObjectNotFound, Unsupported
from fountainstore.system.files import Data


class KeyedObjects(Objects):
    def begin(self, description: Description) -> Put:
        if description.metadata:
            raise needs_format_2("metadata")
        return Put(self.fleet, self.layouts, description.key, description.attributes)

    def open(self, key: str, salvaging: bool = False) -> Get:
        reading = Get(self.fleet, key, impatient=not salvaging)
        if not salvaging:
            require_current(self.fleet, reading.survey, key)
        return reading

    def stat(self, key: str) -> ObjectInfo:
        folder, manifest = find_key(self.fleet, key)
        require_current(self.fleet, folder.survey, key)
        return ObjectInfo.of(manifest, folder)

    def iterate(
        self, prefix: str, on_error: OnError = ignore_error, brief: bool = False
    ) -> Iterator[Listed]:
        return iterate(self.fleet, prefix, on_error)

    def delete(self, key: str) -> None:
        delete(self.fleet, key)

    def batch(self) -> AbstractContextManager[Changes]:
        raise needs_format_2("a batch")

    def bulk(self) -> AbstractContextManager[Changes]:
        return nullcontext(_OneByOne(self))

    def read_ahead(self, wanted: Iterable[Listed]) -> Iterator[tuple[Listed, Data | None]]:
        return ((each, None) for each in wanted)


class _OneByOne(NamedTuple):
    objects: KeyedObjects

    def put(self, description: Description, pieces: Iterator[Data]) -> int:
        return self.objects.begin(description).take(pieces).size

    def delete(self, key: str, version: str | None = None) -> None:
        with suppress(ObjectNotFound):
            if not version or self.objects.stat(key).version == version:
                self.objects.delete(key)


def needs_format_2(what: str) -> Unsupported:
    return Unsupported(
        f"{what} needs format 2, and this store is in format 1. Run `fountainstore upgrade`."
    )
