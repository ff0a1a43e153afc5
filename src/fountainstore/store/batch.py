"""`Store.batch`: puts and deletes that commit atomically."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Self

from fountainstore.errors import InvalidValue
from fountainstore.index.entry import check_metadata
from fountainstore.local.inputs import Input
from fountainstore.objects.changes import Changes
from fountainstore.objects.conditions import Condition
from fountainstore.packs.info import Description
from fountainstore.packs.names import as_key
from fountainstore.system.progress import Progress, no_progress


class Batch:
    """Puts and deletes for a `with` block, which threads may share. A key's last change wins."""

    def __init__(
        self, block: AbstractContextManager[Changes], check_key: Callable[[str], str]
    ) -> None:
        self._block, self._check_key = block, check_key
        self._entered: Changes | None = None

    def __enter__(self) -> Self:
        if self._entered:
            raise InvalidValue("a batch serves one `with` block. Make another.")
        self._entered = self._block.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._block.__exit__(*exception)

    @property
    def _changes(self) -> Changes:
        if not self._entered:
            raise InvalidValue("nothing would commit this. Write `with store.batch() as batch:`.")
        return self._entered

    def put(
        self,
        key: str,
        data: Input,
        *,
        metadata: Mapping[str, str] | None = None,
        progress: Progress = no_progress,
        if_absent: bool = False,
        if_version: str | None = None,
    ) -> None:
        """Add bytes, a binary file or a path. They are read now.

        If a condition does not hold, this call or the end of the block raises `Conflict`.
        """
        description = Description(self._check_key(key), (), check_metadata(metadata))
        with self._changes.expecting(Condition.of(description.key, if_absent, if_version)):
            self._changes.put_input(description, data, progress)

    def delete(self, key: str, *, if_version: str | None = None) -> None:
        """Add a deletion. The object must be in the store, or in this batch."""
        with self._changes.expecting(Condition.of(key := as_key(key), False, if_version)):
            self._changes.delete(key)
