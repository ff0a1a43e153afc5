"""Find out which targets are there.

A target is known by its marker, so every operation reads the markers again: a disk may have been
unmounted, or moved to another mount point, since the last one.
"""

import errno
import logging
import os
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from fountainstore.crypto.keyring import NO_KEYRING, Keyring
from fountainstore.errors import FileError, Locked, reason
from fountainstore.fleet.links import Link, ask_all
from fountainstore.fleet.markers import read_marker
from fountainstore.fleet.settings import (
    DEFAULT_TIMEOUT,
    FILE_NAME,
    Marker,
    Member,
    Settings,
    load_settings,
)
from fountainstore.fleet.survey import Survey, Trouble, failures_of, now, refusals
from fountainstore.fleet.unlocking import (
    KEY_FILE,
    load_upkeep_key,
    open_lock,
    require_own_password,
    save_upkeep_key,
)
from fountainstore.shards.records import MAX_RECORD_BYTES
from fountainstore.targets.access import is_bucket
from fountainstore.targets.locations import open_target
from fountainstore.targets.protocol import MARKER, StoredFile, Target

log = logging.getLogger("fountainstore")


class Fleet:
    """The locations in a store's settings, which are read again whenever the file changes."""

    def __init__(
        self,
        directory: Path,
        settings: Settings | None = None,
        refusing: Mapping[str, Trouble] | None = None,
    ) -> None:
        """`settings` serve where the file is out of reach, as on another machine's worker."""
        self.directory, self._file = directory, str(directory / FILE_NAME)
        self._links: dict[tuple[str, bool], Link] = {}  # By location, and whether it is trusted.
        self._loaded: tuple[object, Settings] | None = (None, settings) if settings else None
        self._sent = settings
        self._refusing = refusing or {}
        self._warned: set[str] = set()
        self.allows_stale = False  # Whether reads go on when they may miss the latest writes.
        self._keyring, self._unlocking = NO_KEYRING, threading.Lock()

    @property
    def settings(self) -> Settings:
        try:
            status = os.stat(self._file)
            stamp: object = (status.st_ino, status.st_mtime_ns, status.st_size)
        except OSError:  # The targets alone are enough to go on with.
            stamp = self._loaded and self._loaded[0]
        if not self._loaded or self._loaded[0] != stamp:
            found = load_settings(self.directory)
            # A worker may have a store of its own at our path.
            if self._sent and self._sent.id != found.id:
                found = self._sent
            self._loaded = stamp, found
        return self._loaded[1]

    @property
    def is_at_home(self) -> bool:
        """Whether the directory is this store's. On a worker it may be another's, or absent."""
        return self.settings is not self._sent and os.path.exists(self._file)

    def __reduce__(self) -> tuple[Any, ...]:
        """No key travels. A worker gets its own from the store's directory or the password."""
        return Fleet, (self.directory, self.settings, self._refusing)

    def __deepcopy__(self, memo: object) -> "Fleet":
        """A copy within this process stays unlocked."""
        return self

    @property
    def keyring(self) -> Keyring:
        """Without the password, an encrypted store's has only the upkeep key."""
        return self._keyring_for(self.settings)

    def _keyring_for(self, settings: Settings) -> Keyring:
        if not settings.encrypted or self._keyring:
            return self._keyring
        if (on_file := load_upkeep_key(self.directory)).store_id == settings.id:
            self._keyring = self._keyring or on_file
            return self._keyring
        try:
            self.unlock()
        except Locked as error:
            if not self.is_at_home:
                raise
            note = f"Its {KEY_FILE} is missing or damaged. One run with the password restores it."
            raise Locked(f"{str(error).rstrip('.')}. {note}") from None
        return self._keyring

    def unlock(self, password: str | None = None) -> None:
        """Get the master key, if the store has one. A password that is given is always checked."""
        if not (settings := self.settings).encrypted:
            return
        with self._unlocking:
            if self._keyring.master and password is None:
                return
            what, on_file = f"the store {self.directory}", load_upkeep_key(self.directory)
            is_worker = self._sent is not None
            if is_worker:
                require_own_password(what, password)
            markers = self.sealed_markers(settings.targets, settings.timeout, settings.parity)
            self._keyring = open_lock(
                markers, password, self._keyring or on_file, what, settings.id, remember=is_worker
            )
            if self.is_at_home and on_file != self._keyring.locked():
                with suppress(FileError):
                    save_upkeep_key(self.directory, self._keyring)

    def take_keyring(self, keyring: Keyring) -> None:
        self._keyring = keyring

    def sealed_markers(self, members: Iterable[Member], timeout: float, spare: int) -> list[bytes]:
        def read(link: Link) -> bytes:
            return link.target.read(MARKER, MAX_RECORD_BYTES)

        answers = ask_all(list(map(self.link, members)), read, timeout, spare)
        return [data for data in answers.values() if isinstance(data, bytes)]

    def probed(self) -> "Fleet":
        """Try a write on each target. Return the fleet for one run that knows which refuse."""
        view = Fleet(self.directory)
        vars(view).update(vars(self), _refusing={}, _keyring=self.keyring)
        survey = view.survey()
        answers = survey.ask(survey.writable, lambda _, place: place.check_writable(probe=True))
        view._refusing = refusals(survey.troubles(failures_of(answers)))
        return view

    def forget_links(self) -> None:
        self._links, self._unlocking = {}, threading.Lock()

    def link(self, member: Member) -> Link:
        settings = self._loaded[1] if self._loaded else None
        place = member.location, not (settings and settings.encrypted)
        if place not in self._links:
            timeout = settings.timeout if settings else DEFAULT_TIMEOUT
            self._links[place] = Link(open_target(place[0], self.directory, timeout, place[1]))
        return self._links[place]

    def survey(self, impatient: bool = False) -> Survey:
        return self.look(None, impatient)[0]

    def survey_with(self, settings: Settings) -> Survey:
        """Survey by settings that are not saved yet."""
        return self._look(settings, None, impatient=False)[0]

    def look(
        self, folder: str | None, impatient: bool = False
    ) -> tuple[Survey, dict[str, list[StoredFile]]]:
        """Identify every location and list a folder on it. Only a read may be `impatient`."""
        found = self._look(settings := self.settings, folder, impatient)
        if found[0].offline and self.settings != settings:  # A target was added meanwhile.
            return self._look(self.settings, folder, impatient)
        return found

    def _look(
        self, settings: Settings, folder: str | None, impatient: bool
    ) -> tuple[Survey, dict[str, list[StoredFile]]]:
        keyring, began = self._keyring_for(settings), now()

        def visit(link: Link) -> _Visit:
            marker = read_marker(link.target, keyring)
            if marker.settings.encrypted and not keyring:
                raise OSError(errno.EBADMSG, f"it is encrypted, and {FILE_NAME} does not say so")
            entries = list(link.target.list(folder)) if folder else []
            # An empty mount point lists as empty too, so the disk must still be there afterwards.
            unsure = folder and not entries and link.target.is_local
            if unsure and read_marker(link.target, keyring).target != marker.target:
                raise OSError(errno.ENODEV, "its marker changed")
            return _Visit(link, marker, entries, None if impatient else _refusal_of(link.target))

        links = {member.id: self.link(member) for member in settings.targets}
        answers = ask_all(links.values(), visit, settings.timeout, settings.parity * impatient)
        found: dict[str, _Visit] = {}
        # Where two locations hold one marker, a disk was cloned. The one in its usual place counts.
        for expected, link in links.items():
            if not isinstance(seen := answers[link], OSError):
                ours = seen.marker.settings.id == settings.id
                if ours and (seen.marker.target == expected or seen.marker.target not in found):
                    found[seen.marker.target] = seen
        settings = _with_newest_members(settings, [seen.marker for seen in found.values()])
        found = {m.id: found[m.id] for m in settings.targets if m.id in found}
        online = {target: seen.link for target, seen in found.items()}
        # A target that has changed places is missed where no member was found, not where it was.
        vacant = [link for link in links.values() if link not in online.values()]
        offline = {}
        for member in sorted(settings.targets, key=lambda m: links.get(m.id) not in vacant):
            if member.id not in online:
                offline[member.id] = _absence(member, links.get(member.id), vacant, answers)
        refused = {t: seen.refusal or self._refusing.get(t) for t, seen in found.items()}
        blocked = refusals({target: trouble for target, trouble in refused.items() if trouble})
        markers = {target: seen.marker for target, seen in found.items()}
        listings = {target: seen.entries for target, seen in found.items()}
        return Survey(settings, online, markers, offline, blocked, keyring, began), listings

    def warn(self, message: str) -> None:
        """Log a warning, but not the same one for every object."""
        if message not in self._warned:
            self._warned = {message, *list(self._warned)[:1000]}
            log.warning("%s", message)

    def warn_of(self, troubles: Mapping[str, Trouble]) -> None:
        for place, why, state in troubles.values():
            self.warn(f"The target {place} is {state} ({why}). See `fountainstore status`.")


class _Visit(NamedTuple):
    link: Link
    marker: Marker
    entries: list[StoredFile]
    refusal: Trouble | None


def _refusal_of(target: Target) -> Trouble | None:
    try:
        target.check_writable(probe=False)
    except OSError as error:
        return Trouble.of_write(target.location, error)
    return None


def _absence(
    member: Member, usual: Link | None, vacant: list[Link], answers: Mapping[Link, object]
) -> Trouble:
    if member.leaving and usual not in vacant:
        return Trouble(member.location, "it was replaced by another disk")
    if not usual or not vacant:
        why = f"{FILE_NAME} does not say where it is: run `fountainstore attach`"
        return Trouble(member.location, why)
    link = vacant.pop(vacant.index(usual) if usual in vacant else 0)
    answer = answers[link]
    cause = reason(answer) if isinstance(answer, OSError) else "it holds another marker"
    return Trouble(link.target.location, cause)


def _with_newest_members(settings: Settings, markers: list[Marker]) -> Settings:
    """Take the list of members from the markers, unless they are older than our settings.

    Another machine may have changed it. Missing a member could bring a deleted object back.
    """
    newest = max((m.settings for m in markers), key=lambda s: s.generation, default=settings)
    furthest = max((m.settings for m in markers), key=lambda s: s.stage, default=settings)
    settings = _with_longest_keep(settings, markers, newest.generation)
    if newest.generation < settings.generation:
        return _at_stage(settings, max(settings, furthest, key=lambda s: s.stage))
    known = {member.id: member for member in settings.targets}
    # Whoever can write a marker must not choose where our credentials are sent.
    for new in (m for m in newest.targets if m.id not in known and is_bucket(m.location)):
        known[new.id] = msgspec.structs.replace(new, location=f"unattached/{new.id}")
    members = tuple(
        msgspec.structs.replace(known.get(member.id, member), leaving=member.leaving)
        for member in newest.targets
    )
    parity = newest.parity if newest.generation > settings.generation else settings.parity
    return msgspec.structs.replace(
        _at_stage(settings, furthest), targets=members, generation=newest.generation, parity=parity
    )


def _with_longest_keep(settings: Settings, markers: list[Marker], generation: int) -> Settings:
    """One machine's file must not free what the others keep. Only a new generation lowers it."""
    claims = [marker.settings for marker in markers if marker.settings.generation == generation]
    claims += [settings] * (settings.generation >= generation)
    if all(claim.keep == settings.keep for claim in claims):
        return settings
    return msgspec.structs.replace(settings, keep=max(claims, key=lambda s: s.keep_seconds).keep)


def _at_stage(settings: Settings, other: Settings) -> Settings:
    return msgspec.structs.replace(settings, format=other.format, upgrading=other.upgrading)
