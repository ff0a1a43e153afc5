"""What a conditional put or delete expects of its key."""

from typing import NamedTuple

from fountainstore.errors import (
    Conflict,
    InvalidType,
    InvalidValue,
    KeyExists,
    printable,
    require_bool,
)
from fountainstore.index.entry import NO_BASE
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.system.tags import VERSION


class Condition(NamedTuple):
    """A key must have this version, or with None no object."""

    key: str
    version: str | None
    base: str = NO_BASE  # For the entries in packs that are written before the commit.

    @classmethod
    def of(cls, key: str, if_absent: bool, if_version: str | None) -> "Condition | None":
        """Check a user's arguments. Return None if they ask for a plain write."""
        require_bool("if_absent", if_absent)
        if if_version is None:
            return cls(key, None) if if_absent else None
        if if_absent:
            raise InvalidValue("if_absent and if_version exclude each other")
        if not isinstance(if_version, str):
            raise InvalidType(f"if_version must be text, not {type(if_version).__name__}")
        if not VERSION.fullmatch(version := if_version.strip().lower()):
            raise InvalidValue(
                f"{if_version!r} is not a version. That is 40 hexadecimal digits, as `stat` gives."
            )
        return cls(key, version)

    def require(self, view: View) -> None:
        entry = view.current(self.key)
        self.require_version(entry.version if entry else None)

    def require_version(self, version: str | None) -> None:
        """Raise unless it holds for a key that has this version, or with None no object."""
        name = printable(self.key)
        if version and not self.version:
            raise KeyExists(f"{name} exists already, as version {version}")
        if self.version and not version:
            raise Conflict(f"{name} is not at version {self.version}: there is no such object")
        if version != self.version:
            raise Conflict(f"{name} is at version {version}, not {self.version}")

    def checked_early(self, index: Index) -> "Condition":
        """Refuse before any bytes are read, if that is sure. Return the condition with its base."""

        def check(view: View) -> Condition:
            lookup = view.lookup(self.key)
            if lookup.is_committed and view.state.has_read_quorum:
                self.require(view)
            return self._replace(base=lookup.base)

        return index.with_view(check, index.load_committed_view())
