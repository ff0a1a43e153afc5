"""Move the bytes that lone small puts have left in the index into a pack."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from fountainstore.errors import CannotKeepPromise
from fountainstore.index.entry import PURGE, Entry
from fountainstore.index.history import History
from fountainstore.index.index import Index
from fountainstore.index.merge import merge_out_inline_bytes, mergeable
from fountainstore.index.segment import Segment
from fountainstore.index.view import View
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.moving import with_room_for
from fountainstore.objects.transaction import PACK_BYTES, Transaction
from fountainstore.packs.names import pack_folder
from fountainstore.shards.layout import Layouts
from fountainstore.system.threads import in_groups

DUE_BYTES = 1 << 20  # Until so many have gathered, every target holds all of them.


def is_due(view: View) -> bool:
    return sum(segment.trailer.awaiting for segment in _awaiting(view)) >= DUE_BYTES


def gather(index: Index, layouts: Layouts, view: View) -> set[str]:
    """Move the entries that await a pack (invariant 9), and then merge their old selves away.

    Return the new packs that hold bytes which were purged meanwhile.
    """
    lowest, entries = index.with_view(_find, view)
    packs: set[str] = set()
    with suppress(CannotKeepPromise):  # They are safe where they are.
        for some in in_groups(entries, lambda entry: len(entry.inline), PACK_BYTES, len(entries)):
            packs.update(_move(index, layouts, view, some))
    if not lowest:
        return set()
    merge_out_inline_bytes(index, partial(_histories, lowest))

    def is_any_purged(view: View) -> bool:
        return any(e.kind == PURGE for each in _histories(lowest, view) for e, _ in each.found)

    if packs and not index.with_view(is_any_purged):
        packs.clear()
    return packs


def _awaiting(view: View) -> list[Segment]:
    segments = [each for each in view.segments if each.is_readable and each.trailer.awaiting]
    return [each for each in mergeable(view) if each in segments] if segments else []


def _find(view: View) -> tuple[dict[str, str], list[Entry]]:
    """Return each key's lowest position that awaits a pack, and those entries that are needed."""
    lowest: dict[str, str] = {}
    for segment in _awaiting(view):
        for entry in segment.scan("", "", []):
            if entry.awaits_a_pack:
                lowest[entry.key] = min(entry.position, lowest.get(entry.key, entry.position))
    needed = (each for history in _histories(lowest, view) for each in history.needed)
    return lowest, [e for e, segment in needed if e.awaits_a_pack and segment.is_committed]


def _histories(lowest: dict[str, str], view: View) -> Iterator[History]:
    return (view.history_since(key, position) for key, position in sorted(lowest.items()))


def _move(index: Index, layouts: Layouts, view: View, entries: list[Entry]) -> Iterable[str]:
    size = sum(len(entry.inline) for entry in entries)
    if with_room_for(view.state, view.state.spaces(), size) is not view.state:
        return []
    with Transaction(index, layouts, frees=False) as transaction:
        for entry in entries:
            transaction.add(PendingEntry.of_inline(entry), write_packs=False)
    return [pack_folder(pack.version) for pack in transaction.packs]
