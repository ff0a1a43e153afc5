"""What the markers say of a store's targets, from the pages docs/format*.md alone."""

import base64
from contextlib import suppress
from statistics import mode

from format.plain_blobs import record
from format.plain_crypto import id_of, master_in, take_later_keys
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
        self.is_indexed = any(s.get("format", 1) >= 2 and not s.get("upgrading") for s in settings)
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
    """Return the keys, from a slot that is current in the union of the authentic locks."""
    slots = [slot for lock in locks_in(directories) for slot in lock["slots"]]
    for slot in (slot for n, slot in enumerate(slots) if slot not in slots[:n]):
        if (master := master_in(slot, password)) and (locks := locks_in(directories, master)):
            generations = [each for lock in locks for each in lock.get("generations", ())]
            grants = [grant for lock in locks for grant in lock.get("grants", ())]
            if slot["salt"] in current_salts(locks, generations, grants):
                take_later_keys(master, slot, generations, grants)
                return master
    raise Lost("the password")


def current_salts(locks, generations, grants):
    retired = {id_of(base64.b64decode(token)) for each in generations for token in each["retires"]}
    live = [(each["revision"], each["id"]) for each in generations if each["id"] not in retired]
    _, newest = max(live, default=(0, ""))
    salts = {grant["slot"] for grant in grants if grant["key"] == newest}
    if not generations:
        revision = max(lock["revision"] for lock in locks)
        highest = (lock for lock in locks if lock["revision"] == revision)
        salts |= {slot["salt"] for lock in highest for slot in lock["slots"]}
    return salts


def locks_in(directories, master=None):
    copies = (path for directory in directories for path in directory.glob("index/*.lock"))
    markers = [*markers_in(directories, master).values()]
    markers += [record(path, b"mark", master) for path in copies]
    return [marker["lock"] for marker in markers if marker and marker.get("lock")]
