"""Remember which blobs were found lost, so that the next sync stores their files again."""

from collections.abc import Iterable

from fountainstore.blobs.names import sole_version
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.notes import LOST_PACKS, NotedNames
from fountainstore.fleet.survey import Survey


def note_losses(fleet: Fleet, survey: Survey, folders: Iterable[str]) -> None:
    """With too many targets offline every blob seems lost, so then nothing is noted."""
    packs = list(filter(None, map(sole_version, folders)))
    if packs and survey.sees_everything and fleet.is_at_home:
        NotedNames(fleet.directory / LOST_PACKS).update(add=packs)
