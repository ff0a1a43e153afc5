"""List objects from the index."""

from collections.abc import Iterator
from functools import lru_cache, partial

from fountainstore.blobs.info import Listed, OnError
from fountainstore.blobs.listing import report_incomplete
from fountainstore.blobs.names import encode_key
from fountainstore.errors import (
    REINDEX,
    NotKept,
    Unavailable,
    Unsupported,
    printable,
)
from fountainstore.index.entry import CLOCK_KEY
from fountainstore.index.facts import Facts, listed
from fountainstore.index.get import facts_of_blob, facts_of_copies
from fountainstore.index.index import Index
from fountainstore.index.moment import Moment
from fountainstore.index.segment import Ruin

_UNASKED = Facts(None, 0, "", "", 0)


def iterate(
    index: Index, prefix: str, moment: Moment | None, on_error: OnError, brief: bool
) -> Iterator[Listed]:
    encode_key(prefix, "prefix", shortest=0)
    view, ruins = index.look(impatient=True), list[Ruin]()
    if moment:
        view.require_known(moment)

    facts_of = lru_cache(maxsize=4096)(partial(facts_of_blob, index.fleet, view.survey))
    for history in index.scan(view, ruins, prefix):
        if history.key == CLOCK_KEY:
            continue
        if doubt := history.doubt(moment):
            index.fleet.warn(doubt)
        try:
            if not (entry := history.at(moment)):
                continue
            extent = entry.parts[0]
        except Unavailable:
            continue  # The ruin is told once, below.
        except (NotKept, Unsupported) as error:
            on_error(history.key, error)
            continue
        if brief:
            facts = _UNASKED
        elif extent.blob:
            facts = facts_of(entry.folder_of(extent))
        else:
            facts = facts_of_copies(view, history, entry)
        last_write = history.last_write(moment) if history.retouches else ""
        yield listed(entry, facts, last_write)
    index.fleet.warn_of(view.survey.offline)
    if not view.survey.sees_everything:
        report_incomplete(index.fleet, view.survey, prefix, on_error)
    if ruins:
        on_error(prefix, cut_short_by(ruins[0]))


def cut_short_by(ruin: Ruin) -> Unavailable:
    return Unavailable(f"the list is incomplete: {describe(ruin)} {REINDEX}")


def describe(ruin: Ruin) -> str:
    keys = "for any key"
    if ruin.last is not None:
        after = f"after {printable(ruin.after)} " * bool(ruin.after)
        keys = f"for the keys {after}up to {printable(ruin.last)}"
    return f"no copy of a part of the index can be read, {keys} ({ruin.why})."
