"""Keep each target's marker, which also backs up the settings, sound and up to date."""

import errno
from collections.abc import Iterable
from functools import lru_cache

import msgspec

from fountainstore.errors import Damaged, Unsupported, raise_if_exhausted
from fountainstore.fleet.settings import Marker, Settings
from fountainstore.fleet.survey import Survey
from fountainstore.shards.records import MAX_RECORD_BYTES, copies_agree, unseal
from fountainstore.system.files import write_whole
from fountainstore.targets.protocol import MARKER, Target


def read_marker(target: Target) -> Marker:
    """Return a target's marker, or raise an `OSError` that says why it has none."""
    try:
        return _parse_marker(target.read(MARKER, MAX_RECORD_BYTES))
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(errno.ENOENT, "no marker") from None
    except OSError as error:
        raise_if_exhausted(error)
        raise
    except (Damaged, Unsupported) as error:
        raise OSError(errno.EBADMSG, f"its marker cannot be used: {error}") from error


@lru_cache(maxsize=512)
def _parse_marker(data: bytes) -> Marker:
    marker = unseal(Marker, data)
    if any("\0" in member.location for member in marker.settings.targets):
        raise Damaged("a location holds a NUL character")
    return marker


def write_marker(place: Target, target: str, settings: Settings) -> None:
    sealed = Marker(target, settings).seal_twice()  # First, since it may be refused.
    write_whole(place.create(MARKER), sealed)


def write_markers(survey: Survey, targets: Iterable[str], settings: Settings) -> dict[str, OSError]:
    """Replace the markers of these online targets, and return the failures."""

    def replace(target: str, place: Target) -> None:
        # Only a marker that is there and no newer: the disk may have been unmounted meanwhile.
        found = read_marker(place)
        is_newer = (
            found.settings.generation > settings.generation or found.settings.stage > settings.stage
        )
        if found.target == target and not is_newer:
            # Another command may have made the same generation, to keep versions for longer.
            rivals = [found.settings] * (found.settings.generation == settings.generation)
            keep = max([settings, *rivals], key=lambda each: each.keep_seconds).keep
            write_marker(place, target, msgspec.structs.replace(settings, keep=keep))

    return survey.change(targets, replace)


def damaged_markers(survey: Survey) -> list[str]:
    """Return the targets whose marker has lost one of its two copies."""
    found = survey.ask(survey.present, lambda _, place: place.read(MARKER, MAX_RECORD_BYTES))
    readable = {target: data for target, data in found.items() if isinstance(data, bytes)}
    return [target for target, data in readable.items() if not copies_agree(data)]


def outdated_markers(survey: Survey, targets: Iterable[str]) -> list[str]:
    """Return those of these targets that missed a change of the members, parity or `keep`."""

    def state(settings: Settings) -> tuple[int, int]:
        return settings.generation, settings.keep_seconds * (settings.format > 1)

    return [t for t in targets if state(survey.markers[t].settings) < state(survey.settings)]


def make_up_markers(survey: Survey) -> dict[str, OSError]:
    """Give them that change, and return the failures that were not to be expected.

    Were only they left, `attach` would find an old list of members.
    """
    if not (outdated := outdated_markers(survey, survey.present)):
        return {}
    # A marker's own settings come first, since the file may hold edits that are not in force.
    known = [*(marker.settings for marker in survey.markers.values()), survey.settings]
    newest = max(known, key=lambda settings: settings.generation)
    wanted = msgspec.structs.replace(newest, keep=survey.settings.keep)
    failures = write_markers(survey, outdated, wanted)
    return {target: error for target, error in failures.items() if target not in survey.blocked}


def stale_markers(survey: Survey) -> list[str]:
    """Return the targets whose marker has other settings. Locations differ between machines."""

    def shared(settings: Settings) -> object:
        members = [(m.id, m.weight, m.domain, m.leaving) for m in settings.targets]
        return msgspec.structs.replace(settings, targets=settings.targets[:0]), members

    wanted = shared(survey.settings)
    return [t for t in survey.writable if shared(survey.markers[t].settings) != wanted]
