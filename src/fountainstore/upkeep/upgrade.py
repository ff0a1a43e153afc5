"""Turn a format 1 store into format 2. It can be killed at any step, and run again."""

from collections import Counter
from collections.abc import Mapping

import msgspec

from fountainstore.blobs.scan import Scan
from fountainstore.errors import CannotKeepPromise, FountainstoreError, Unrecoverable, Unsupported
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.markers import write_markers
from fountainstore.fleet.settings import NEWEST_FORMAT, save_settings
from fountainstore.fleet.survey import Survey, Trouble
from fountainstore.index.adoption import adopt, entry_for
from fountainstore.index.index import Index
from fountainstore.index.merge import merge_if_due
from fountainstore.index.publish import record, replenish
from fountainstore.upkeep.reports import OnObject, UpgradeReport

_SPARE_BYTES = 64 << 10  # For the new markers, and the ends of files.


def upgrade(fleet: Fleet, progress: OnObject) -> UpgradeReport:
    """Shut format 1 out, index what it has stored, and only then let the index answer."""
    survey, index = fleet.survey(), Index(fleet, may_be_missing=True)
    report = UpgradeReport(NEWEST_FORMAT, was_needed=not survey.settings.is_indexed)
    is_raised = all(marker.settings.is_indexed for marker in survey.markers.values())
    if report.was_needed or not is_raised:
        _require_all(survey, survey.offline)
    if report.was_needed:
        if survey.settings.format == 1:
            _require_room(survey, _size_of_index(fleet, survey, progress))
        _set_stage(fleet, upgrading=True)
        if not any(segment.is_firm for segment in index.look_firmly().all):
            record(index, ())
        report.objects = _adopt(index, is_late=False)
    if report.was_needed or not is_raised or not fleet.settings.is_indexed:
        _set_stage(fleet, upgrading=False)
    if not survey.offline:  # A put that began before the markers were raised may have ended since.
        report.objects += _adopt(Index(fleet), is_late=True)
    if report.was_needed:
        merge_if_due(index, view := index.look_firmly())
        replenish(view)
    return report


def _require_all(survey: Survey, troubles: Mapping[str, Trouble]) -> None:
    """A target that kept a format 1 marker would let the old release in."""
    blocked = {t: trouble for t, trouble in survey.blocked.items() if trouble.state != "full"}
    if troubles or blocked:
        note = survey.without(troubles).unwritable_note()
        raise CannotKeepPromise(f"an upgrade needs every target online and writable. {note}")


def _size_of_index(fleet: Fleet, survey: Survey, progress: OnObject) -> int:
    """Refuse an object that can get no entry: it would seem never to have been there."""
    scan, size = Scan(survey, ""), 0
    for folder in (folder for folder in scan if folder.live and not folder.survey.offline):
        try:
            for entry in entry_for(fleet, folder):
                size += len(msgspec.msgpack.encode(entry))
                progress(entry.key)
        except (Unrecoverable, Unsupported) as error:
            raise CannotKeepPromise(
                f"the store was not upgraded: {str(error).rstrip('.')}. Delete that object first."
            ) from None
    _require_all(survey, scan.troubles)
    return size


def _require_room(survey: Survey, size: int) -> None:
    """A store that is half upgraded takes no deletions, so room cannot be made later."""
    spaces, size = survey.spaces(), size + _SPARE_BYTES
    sharing = Counter(space.device for space in spaces.values())
    tight = [t for t, space in spaces.items() if space.free < size * sharing[space.device]]
    if not survey.are_enough(survey.online.keys() - tight):
        raise CannotKeepPromise(
            f"the store was not upgraded: its index needs up to {size:,} bytes on each target. "
            f"Make room on {', '.join(map(survey.where, tight))}."
        )


def _set_stage(fleet: Fleet, upgrading: bool) -> None:
    survey = fleet.survey()
    if upgrading and survey.settings.is_indexed:
        return  # Another upgrade has overtaken this one.
    _require_all(survey, survey.offline)
    generation = survey.settings.generation + 1
    settings = msgspec.structs.replace(
        survey.settings, format=NEWEST_FORMAT, upgrading=upgrading, generation=generation
    )
    _require_all(survey, survey.troubles(write_markers(survey, survey.online, settings)))
    save_settings(fleet.directory, settings)


def _adopt(index: Index, is_late: bool) -> int:
    def refuse(key: str, error: FountainstoreError) -> None:
        index.fleet.warn(f"{error} It has no entry in the index.")

    scan = Scan(index.fleet.survey(), "")
    adopted = adopt(index, scan, refuse, is_late)
    if not is_late:
        _require_all(scan.survey, scan.troubles)
    return len(adopted)
