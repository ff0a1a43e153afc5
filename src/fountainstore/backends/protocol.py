"""What the store needs from a place that holds files."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from fountainstore.system.files import Readable, Writable
from fountainstore.system.owners import Owner

# The file that makes a place a target. Without it, nothing else may be written there.
MARKER = "fountainstore.marker"
ROOTS = INDEX, OBJECTS, PACKS = "index/", "objects/", "packs/"  # Everything else is under these.
_RESERVE_BYTES = 16 << 20


class StoredFile(NamedTuple):
    """A stored file. With an `error` it is a file or a `directory/` that could not be listed."""

    name: str
    size: int
    modified: float
    error: OSError | None = None


class Space(NamedTuple):
    """The file system under a target."""

    total: int
    free: int
    device: int

    @property
    def room(self) -> int:
        """The bytes that shards may take. A little is kept back, so that deleting still works."""
        return self.free - min(self.total // 100, _RESERVE_BYTES)


class Target(Protocol):
    """Files under names like `a/b/c`. Every failure is an `OSError`, and holds no secret."""

    location: str
    file_bytes: int | None  # The size that files should keep within, if any.
    read_bytes: int  # The size that reads should reach, where each costs money.

    # Capabilities. The layers above decide by these, and never by the kind of target.
    low_latency: bool  # It answers so quickly that a request needs no thread of its own.
    may_be_unmounted: bool  # An empty directory may take its place at any time.
    writes_may_land_late: bool  # A write that reported failure may still take effect.
    needs_reserve: bool  # When it is full, even a deletion needs room that was set aside.
    uses_credentials: bool  # Reaching it sends the user's credentials to its location.
    has_local_path: bool  # Its location is a path on this machine.

    def prepare(self, owner: Owner | None = None) -> None:
        """Make the place ready for a marker, and check that it works."""

    def owner(self) -> Owner | None:
        """Return whose the target is, if it is somebody else's."""

    def check_writable(self, probe: bool) -> None:
        """Raise what a write would. Without a `probe`, which writes, only the obvious is seen."""

    def claimed_at(self) -> str | None:
        """Return this place or one around it, if it has a marker."""

    def whereabouts(self) -> tuple[str, ...]:
        """Return the place's true name in steps. That of a place inside it begins with them."""

    def device(self) -> str:
        """Name what this target would fail with. Targets with the same name fail together."""

    def read(self, name: str, limit: int) -> bytes:
        """Return the first `limit` bytes of a small file."""

    def open(self, name: str) -> Readable:
        """Open a file to read ranges of it."""

    def create(self, name: str) -> Writable:
        """Begin a file."""

    def touch(self, name: str) -> None:
        """Make an empty file beside others, in a hurry: a power cut may take it away again."""

    def list(self, prefix: str) -> Iterator[StoredFile]:
        """Yield every file whose name starts with `prefix`, in the order of their names.

        Where a file in `INDEX` gives way to one with a higher name, one of the two is listed.
        """

    def delete(self, names: Sequence[str]) -> None:
        """Remove files, durably. A file that is already gone is no error."""

    def space(self) -> Space | None:
        """Return the room there is, if there is a limit."""
