"""Make a store's directory: for a new store, or again from the targets of an old one."""

import logging
import os
import secrets
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from fountainstore.errors import (
    FileError,
    InvalidType,
    InvalidValue,
    Unavailable,
    require_int,
    suggest,
)
from fountainstore.files import make_directories, naming, reason
from fountainstore.shards.description import CodecChoice
from fountainstore.store.fleet import Fleet, Survey, read_marker
from fountainstore.store.layouts import Layouts
from fountainstore.store.markers import write_marker
from fountainstore.store.names import ROOT, parse_file_name
from fountainstore.store.settings import (
    FILE_NAME,
    MAX_TARGETS,
    Marker,
    Member,
    Settings,
    load_settings,
    resolve,
    save_settings,
)
from fountainstore.targets.protocol import MARKER

# A location, or a table like one of the [[targets]] in the settings, without the id.
TargetSpec = str | os.PathLike[str] | Mapping[str, Any]

log = logging.getLogger("fountainstore")

DEFAULT_PARITY = 2
_EMBEDDED_TARGETS = 6


def create(
    fleet: Fleet,
    layouts: Layouts,
    targets: Iterable[TargetSpec] | None,
    parity: int | None,
    choice: CodecChoice,
) -> None:
    """Check everything, prove the layout, and only then write anything."""
    directory = fleet.directory
    if os.path.lexists(directory / FILE_NAME):
        raise InvalidValue(f"{directory} is already a store")
    if targets is None:
        targets = [directory / "targets" / str(n + 1) for n in range(_EMBEDDED_TARGETS)]
    members = [new_member(directory, spec) for spec in as_list(targets)]
    require_int("the number of targets", len(members), 2, MAX_TARGETS)
    parity = min(DEFAULT_PARITY, len(members) - 1) if parity is None else parity
    parity = require_int(f"with {len(members)} targets, parity", parity, 0, len(members) - 1)
    for place, member in enumerate(members):
        require_apart(directory, member, members[:place])
        require_unclaimed(fleet, member)
    settings = Settings(
        secrets.token_hex(8),
        1,
        parity,
        choice.name,
        choice.width,
        tuple(members),
        options=choice.options,
    )
    seats = Survey(settings, {}, {}, {}).seats(member.id for member in members)
    layouts.design(choice, seats, parity)

    marked = []
    try:
        with naming(f"{directory} cannot be made"):
            make_directories(directory)
        for member in members:
            claim(fleet, member, settings)
            marked.append(member)
        save_settings(directory, settings)
    except BaseException:
        for member in marked:
            with suppress(OSError):
                fleet.link(member).target.delete([MARKER])
        raise
    layouts.remember()


def as_list(targets: Iterable[TargetSpec]) -> list[TargetSpec]:
    if isinstance(targets, str | bytes | os.PathLike | Mapping) or not isinstance(
        targets, Iterable
    ):
        raise InvalidType(f"targets must be a list of locations, not {targets!r}")
    return list(targets)


def new_member(directory: Path, spec: TargetSpec) -> Member:
    """Give a target an id. One inside the store is recorded relative to it, so they can move."""
    fields = dict(spec) if isinstance(spec, Mapping) else {"location": spec}
    known = set(Member.__struct_fields__) - {"id", "leaving"}
    for name in fields.keys() - known:
        raise InvalidValue(f"a target has no setting {name!r}. {suggest(name, known)}")
    if not isinstance(location := fields.get("location"), str | os.PathLike):
        raise InvalidType(f"a target's location must be a path, not {location!r}")
    location = os.fspath(location)
    if "://" in location:
        raise InvalidValue(f"{location} cannot be a target: only directories are supported")
    if not location or not location.isprintable() or location != location.strip():
        raise InvalidValue(f"{location!r} cannot be a target: give a plain directory name")
    path = Path(resolve(Path.cwd(), location))
    inside = path.is_relative_to(directory) and not str(path.relative_to(directory)).startswith("~")
    fields |= {
        "id": secrets.token_hex(8),
        "location": str(path.relative_to(directory) if inside else path),
    }
    try:
        return msgspec.convert(fields, Member)
    except msgspec.ValidationError as error:
        raise InvalidValue(f"the target {location}: {str(error).replace('`$.', '`')}") from None


def require_apart(directory: Path, member: Member, others: Sequence[Member]) -> None:
    """Refuse a directory that is, holds or lies in another target, by whatever name."""
    ours = Path(os.path.realpath(resolve(directory, member.location)))
    for other in others:
        theirs = Path(os.path.realpath(resolve(directory, other.location)))
        if ours == theirs or (ours.exists() and theirs.exists() and ours.samefile(theirs)):
            raise InvalidValue(f"{ours} is given twice: each target must be its own directory")
        if ours.is_relative_to(theirs) or theirs.is_relative_to(ours):
            raise InvalidValue(f"{ours} and {theirs} are nested: targets must lie apart")


def require_unclaimed(fleet: Fleet, member: Member) -> None:
    """Refuse a place that is, or lies in, a target of any store."""
    place = fleet.link(member).target
    path = Path(os.path.realpath(place.location))
    for directory in (path, *path.parents):
        if os.path.lexists(directory / MARKER):
            relation = "is" if directory == path else f"lies inside {directory}, which is"
            raise InvalidValue(
                f"{place.location} {relation} already a target of another store. "
                f"To open that store, use `fountainstore attach`."
            )
    if os.path.lexists(path) and not path.is_dir():
        raise InvalidValue(f"{place.location} is not a directory")
    if holds_objects(fleet, member):
        raise InvalidValue(f"{place.location} holds the shards of some store. Empty it first.")


def holds_objects(fleet: Fleet, member: Member) -> bool:
    place = fleet.link(member).target
    with naming(f"{place.location} cannot be read"):
        return any(parse_file_name(e.name.rpartition("/")[2]) for e in place.list(ROOT))


def claim(fleet: Fleet, member: Member, settings: Settings) -> None:
    """Make a place a target."""
    place = fleet.link(member).target
    with naming(f"{place.location} cannot be made a target"):
        make_directories(Path(place.location))
        write_marker(place, member.id, settings)


def attach(fleet: Fleet, targets: Iterable[TargetSpec]) -> None:
    """Write the settings from the newest marker, with the targets where they are now."""
    directory = fleet.directory
    found: dict[str, tuple[Member, Marker]] = {}
    for given in (new_member(directory, spec) for spec in as_list(targets)):
        place = fleet.link(given).target
        try:
            marker = read_marker(place)
            found[marker.target] = given, marker
        except OSError as error:
            log.warning("%s is skipped: %s", place.location, reason(error))
    if not found:
        raise FileError("none of these is a target: no marker was found")
    settings = max((marker.settings for _, marker in found.values()), key=lambda s: s.generation)
    for given, marker in found.values():
        if marker.settings.id != settings.id:
            raise InvalidValue(f"{given.location} belongs to another store than the other targets")
    known: dict[str, Member] = {}
    if os.path.lexists(directory / FILE_NAME):
        if (existing := load_settings(directory)).id != settings.id:
            raise InvalidValue(f"{directory} is already another store")
        settings = max(existing, settings, key=lambda s: s.generation)
        known = {member.id: member for member in existing.targets}
    members = []
    for member in (known.get(member.id, member) for member in settings.targets):
        location = found[member.id][0].location if member.id in found else member.location
        members.append(msgspec.structs.replace(member, location=location))
    settings = msgspec.structs.replace(settings, targets=tuple(members))
    survey = fleet.survey_with(settings)
    if not survey.sees_everything:
        raise Unavailable(
            f"only {len(survey.online)} of the store's {len(members)} targets were found, which is "
            f"too few at parity {settings.parity}. {survey.offline_note()} Give more of them."
        )
    with naming(f"{directory} cannot be made"):
        make_directories(directory)
    save_settings(directory, settings)
    fleet.warn_of_offline(survey)
