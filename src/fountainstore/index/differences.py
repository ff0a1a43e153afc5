"""Find the keys that were written between two moments, without reading those that were not."""

from fountainstore.index.entry import PURGE, Entry
from fountainstore.index.history import Moment
from fountainstore.index.segment import CorruptRange, Segment
from fountainstore.index.timeline import Writes
from fountainstore.index.view import View


def keys_written(
    view: View, prefix: str, old: Moment, new: Moment | None, corruptions: list[CorruptRange]
) -> set[str]:
    """Return at least the keys with a prefix that differ between two moments that can be read.

    Without `new`, that is the present. It notes each corrupt range that may hide such a key.
    """
    moments = [old, new] if new else [old]
    # Both moments include every write below this version.
    oldest = min(view.horizon.version if each.is_time else each.text for each in moments)
    named = {each.text for each in moments if not each.is_time}

    def is_between(entry: Entry) -> bool:
        if entry.kind == PURGE:  # What it has erased may have been.
            return True
        # A read at a conditional write's own version gives it even if a plain one outranks it.
        is_named = bool(entry.base) and entry.version in named
        return is_named or old.includes(entry) != (not new or new.includes(entry))

    def keys_in(segment: Segment) -> set[str]:
        def may_be_between(writes: Writes) -> bool:
            if segment.trailer.has_conditional and any(
                writes.first <= version <= writes.last for version in named
            ):
                return True
            is_in_both = not any(each.is_before(writes.last, writes.last_ns) for each in moments)
            is_in_neither = new and all(m.is_before(writes.first, writes.first_ns) for m in moments)
            return not (is_in_both or is_in_neither)

        entries = segment.written_by(may_be_between, prefix, corruptions)
        return {entry.key for entry in entries if entry.key and is_between(entry)}

    return set[str]().union(*(keys_in(each) for each in view.segments if each.name >= oldest))
