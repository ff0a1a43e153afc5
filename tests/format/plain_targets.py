"""What the markers say of a store's targets, from the pages docs/format*.md alone."""

from contextlib import suppress
from statistics import mode

from format.plain_blobs import record
from format.plain_crypto import master_in
from format.plain_errors import Lost, Unsupported


class Targets:
    """The members of the store that most of these directories belong to."""

    def __init__(self, directories, password=None):
        self.master = unlock(directories, password) if password else None
        markers = markers_in(directories, self.master)
        if not markers:
            raise Lost("every marker")
        store = mode(marker["settings"]["id"] for marker in markers.values())
        markers = {path: m for path, m in markers.items() if m["settings"]["id"] == store}
        settings = [marker["settings"] for marker in markers.values()]
        newest = max(settings, key=lambda each: each["generation"])
        if newest.get("encrypted") and not self.master:
            raise Lost("the password")
        self.is_indexed = any(s.get("format", 1) == 2 and not s.get("upgrading") for s in settings)
        self.parity = newest["parity"]
        self.domains = {m["id"]: m.get("domain") or m["id"] for m in newest["targets"]}
        self.online = {m["target"]: p for p, m in markers.items() if m["target"] in self.domains}

    def may_be_replicated(self, holders):
        """Return True if these members, with all the offline ones, would replicate a segment."""
        possible = {*holders, *(self.domains.keys() - self.online.keys())}
        return len({self.domains[member] for member in possible}) > self.parity


def markers_in(directories, master=None):
    found = {}
    for directory in directories:
        with suppress(Unsupported):  # Its target is offline.
            if marker := record(directory / "fountainstore.marker", b"mark", master):
                found[directory] = marker
    return found


def unlock(directories, password):
    """Return the master key, from a slot that the newest authentic lock still has."""
    slots = [slot for lock in locks_in(directories) for slot in lock["slots"]]
    for slot in (slot for n, slot in enumerate(slots) if slot not in slots[:n]):
        if master := master_in(slot, password):
            locks = locks_in(directories, master)
            newest = max((lock["revision"] for lock in locks), default=None)
            if any(lock["revision"] == newest and slot in lock["slots"] for lock in locks):
                return master
    raise Lost("the password")


def locks_in(directories, master=None):
    return [m["lock"] for m in markers_in(directories, master).values() if m.get("lock")]
