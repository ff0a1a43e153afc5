"""Turn a format 1 store into format 2. It can be killed at any step, and run again."""

from collections import Counter
from collections.abc import Mapping

import msgspec

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.markers import write_markers
from fountainstore.cluster.settings import NEWEST_FORMAT, save_settings
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.errors import CannotKeepPromise, FountainstoreError, Unrecoverable, Unsupported
from fountainstore.index.index import Index
from fountainstore.index.merge import merge_if_due
from fountainstore.index.publish import record, refill_reserve
from fountainstore.legacy.adoption import adopt, entry_for
from fountainstore.maintenance.check.reports import OnObject, UpgradeReport
from fountainstore.packs.scan import Scan

_SPARE_BYTES = 64 << 10  # For the new markers, and the ends of files.


def upgrade(cluster: Cluster, progress: OnObject) -> UpgradeReport:
    """Shut format 1 out, index what it has stored, and only then let the index answer."""
    state, index = cluster.read_state(), Index(cluster, may_be_missing=True)
    report = UpgradeReport(NEWEST_FORMAT, was_needed=not state.settings.is_indexed)
    is_raised = all(marker.settings.is_indexed for marker in state.markers.values())
    if report.was_needed or not is_raised:
        _require_all(state, state.offline)
    if report.was_needed:
        if state.settings.format == 1:
            _require_room(state, _size_of_index(cluster, state, progress))
        _set_stage(cluster, upgrading=True)
        if not any(segment.is_committed for segment in index.load_committed_view().all):
            record(index, ())
        report.objects = _adopt(index, is_late=False)
    if report.was_needed or not is_raised or not cluster.settings.is_indexed:
        _set_stage(cluster, upgrading=False)
    if not state.offline:  # A put that began before the markers were raised may have ended since.
        report.objects += _adopt(Index(cluster), is_late=True)
    if report.was_needed:
        merge_if_due(index, view := index.load_committed_view())
        refill_reserve(view)
    return report


def _require_all(state: ClusterState, problems: Mapping[str, TargetProblem]) -> None:
    """A target that kept a format 1 marker would let the old release in."""
    blocked = {t: problem for t, problem in state.blocked.items() if problem.state != "full"}
    if problems or blocked:
        note = state.without(problems).unwritable_note()
        raise CannotKeepPromise(f"an upgrade needs every target online and writable. {note}")


def _size_of_index(cluster: Cluster, state: ClusterState, progress: OnObject) -> int:
    """Refuse an object that can get no entry: it would seem never to have been there."""
    scan, size = Scan(state, ""), 0
    for folder in (folder for folder in scan if folder.live and not folder.state.offline):
        try:
            for entry in entry_for(cluster, folder):
                size += len(msgspec.msgpack.encode(entry))
                progress(entry.key)
        except (Unrecoverable, Unsupported) as error:
            raise CannotKeepPromise(
                f"the store was not upgraded: {str(error).rstrip('.')}. Delete that object first."
            ) from None
    _require_all(state, scan.problems)
    return size


def _require_room(state: ClusterState, size: int) -> None:
    """A store that is half upgraded takes no deletions, so room cannot be made later."""
    spaces, size = state.spaces(), size + _SPARE_BYTES
    sharing = Counter(space.device for space in spaces.values())
    tight = [t for t, space in spaces.items() if space.free < size * sharing[space.device]]
    if not state.has_quorum(state.online.keys() - tight):
        raise CannotKeepPromise(
            f"the store was not upgraded: its index needs up to {size:,} bytes on each target. "
            f"Make room on {', '.join(map(state.where, tight))}."
        )


def _set_stage(cluster: Cluster, upgrading: bool) -> None:
    state = cluster.read_state()
    if upgrading and state.settings.is_indexed:
        return  # Another upgrade has overtaken this one.
    _require_all(state, state.offline)
    generation = state.settings.generation + 1
    settings = msgspec.structs.replace(
        state.settings, format=NEWEST_FORMAT, upgrading=upgrading, generation=generation
    )
    _require_all(state, state.problems(write_markers(state, state.online, settings)))
    save_settings(cluster.directory, settings)


def _adopt(index: Index, is_late: bool) -> int:
    def refuse(key: str, error: FountainstoreError) -> None:
        index.cluster.warn(f"{error} It has no entry in the index.")

    scan = Scan(index.cluster.read_state(), "")
    adopted = adopt(index, scan, refuse, is_late)
    if not is_late:
        _require_all(scan.state, scan.problems)
    return len(adopted)
