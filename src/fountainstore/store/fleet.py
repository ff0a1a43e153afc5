"""Find out which targets are there, and ask them all something at once.

A target is known by its marker, so every operation reads the markers again: a disk may have been
unmounted, or moved to another mount point, since the last one.
"""

import errno
import logging
import os
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from fountainstore.errors import Damaged, Unsupported, reason
from fountainstore.shards.reader import PATIENCE_SECONDS
from fountainstore.shards.records import MAX_RECORD_BYTES, unseal
from fountainstore.shards.seats import Seat
from fountainstore.store.settings import (
    DEFAULT_TIMEOUT,
    FILE_NAME,
    Marker,
    Member,
    Settings,
    load_settings,
)
from fountainstore.targets.access import is_bucket
from fountainstore.targets.locations import open_target
from fountainstore.targets.protocol import MARKER, Entry, Target
from fountainstore.threads import spawn, spawn_all

Result = TypeVar("Result")

log = logging.getLogger("fountainstore")

_SLOW_SECONDS = 300  # How long a target that kept a read waiting is read last.


@dataclass(eq=False)
class Link:
    """A location, and what we remember of how it answers."""

    target: Target
    slow_until: float = 0.0
    _unanswered: list[tuple[Future[Any], float]] = field(default_factory=list)

    @property
    def is_slow(self) -> bool:
        return time.monotonic() < self.slow_until

    @property
    def is_hung(self) -> bool:
        """Whether a call that was left behind is past its time-out, and has still not returned."""
        self._unanswered = [(call, due) for call, due in self._unanswered if not call.done()]
        return any(due <= time.monotonic() for _, due in self._unanswered)

    def mark_slow(self) -> None:
        if not self.is_slow:
            self.slow_until = time.monotonic() + _SLOW_SECONDS

    def leave_behind(self, call: Future[Any], due: float) -> None:
        self.mark_slow()
        self._unanswered.append((call, due))


def ask_all(
    links: Iterable[Link], question: Callable[[Link], Result], timeout: float, spare: int = 0
) -> dict[Link, Result | OSError]:
    """Ask every link at once. Up to `spare` of them are not waited for if they are slow."""
    asked: dict[Link, Future[Result] | None] = dict.fromkeys(links)
    near = [link for link in asked if link.target.is_local and not (link.is_slow or link.is_hung)]
    asked.update(
        {link: spawn(question, link) for link in asked if not (link in near or link.is_hung)}
    )
    asked.update(
        zip(near, spawn_all([partial(question, link) for link in near], brief=True), strict=True)
    )
    calls = {call: link for link, call in asked.items() if call}
    deadline = time.monotonic() + timeout
    if spare:
        # Where all are equally slow to answer, none is left behind for that.
        began = time.monotonic()
        usual = [call for call, link in calls.items() if not link.is_slow]
        wait(usual, timeout, "FIRST_COMPLETED")
        wait(usual, min(max(PATIENCE_SECONDS, time.monotonic() - began), timeout))
    while late := [call for call in calls if not call.done()]:
        missing = len(asked) - sum(call.done() and not call.exception() for call in calls)
        if missing <= spare or (left := deadline - time.monotonic()) <= 0:
            break
        wait(late, left, "FIRST_COMPLETED" if spare else "ALL_COMPLETED")
    answers: dict[Link, Result | OSError] = {}
    for link, call in asked.items():
        try:
            if not call or not call.done():
                if call:
                    link.leave_behind(call, deadline)
                raise TimeoutError(errno.ETIMEDOUT, "it does not answer")
            answers[link] = call.result()
        except OSError as error:
            answers[link] = error
    return answers


@dataclass(frozen=True)
class Survey:
    """The store's targets at one moment, by id."""

    settings: Settings
    online: Mapping[str, Link]
    markers: Mapping[str, Marker]
    offline: Mapping[str, tuple[str, str]]  # Each with its place and the cause.

    @property
    def members(self) -> dict[str, Member]:
        return {member.id: member for member in self.settings.targets}

    @property
    def staying(self) -> list[str]:
        """The targets that are not being drained, online or not."""
        return [member.id for member in self.settings.targets if not member.leaving]

    @property
    def writable(self) -> list[str]:
        """The targets that are to get new files."""
        return [target for target in self.staying if target in self.online]

    def domains(self, targets: Iterable[str]) -> int:
        """Count the failure domains that these targets are in."""
        members = self.members
        return len({members[target].failure_domain for target in targets})

    @property
    def sees_everything(self) -> bool:
        """Every version is on more than `parity` domains, so with fewer away none is hidden."""
        # A parity that was only just raised in the settings says nothing of the old objects.
        parities = (marker.settings.parity for marker in self.markers.values())
        return self.domains(self.offline) <= min([self.settings.parity, *parities])

    def seats(self, targets: Iterable[str]) -> list[Seat]:
        members = self.members
        numbers: dict[str, int] = {}
        return [
            Seat(numbers.setdefault(member.failure_domain, len(numbers)), member.weight)
            for member in map(members.__getitem__, targets)
        ]

    def where(self, target: str) -> str:
        """Name a target to the user."""
        if link := self.online.get(target):
            return link.target.location
        return self.offline[target][0] if target in self.offline else f"the removed target {target}"

    def offline_note(self) -> str:
        absences = ", ".join(f"{place} ({why})" for place, why in self.offline.values())
        return f"Offline: {absences}." if absences else ""

    def ask(
        self, targets: Iterable[str], question: Callable[[str, Target], Result]
    ) -> dict[str, Result | OSError]:
        """Ask these online targets at once."""
        ids = {self.online[target]: target for target in targets}
        answers = ask_all(ids, lambda link: question(ids[link], link.target), self.settings.timeout)
        return {ids[link]: answer for link, answer in answers.items()}

    def without(self, failures: Mapping[str, OSError]) -> "Survey":
        """Return the survey with these targets counted as offline."""
        online = {target: link for target, link in self.online.items() if target not in failures}
        lost = {t: (self.where(t), reason(error)) for t, error in failures.items()}
        return Survey(self.settings, online, self.markers, {**self.offline, **lost})


def failures_of(answers: Mapping[str, object]) -> dict[str, OSError]:
    return {target: answer for target, answer in answers.items() if isinstance(answer, OSError)}


def read_marker(target: Target) -> Marker:
    """Return a target's marker, or raise an `OSError` that says why it has none."""
    try:
        return _parse_marker(target.read(MARKER, MAX_RECORD_BYTES))
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(errno.ENOENT, "no marker") from None
    except (Damaged, Unsupported) as error:
        raise OSError(errno.EBADMSG, f"its marker cannot be used: {error}") from error


@lru_cache(maxsize=512)
def _parse_marker(data: bytes) -> Marker:
    marker = unseal(Marker, data)
    if any("\0" in member.location for member in marker.settings.targets):
        raise Damaged("a location holds a NUL character")
    return marker


class Fleet:
    """The locations in a store's settings, which are read again whenever the file changes."""

    def __init__(self, directory: Path, settings: Settings | None = None) -> None:
        """`settings` serve where the file is out of reach, as on another machine's worker."""
        self.directory = directory
        self._links: dict[str, Link] = {}
        self._loaded: tuple[object, Settings] | None = (None, settings) if settings else None
        self._sent = settings
        self._warned: set[str] = set()

    @property
    def settings(self) -> Settings:
        try:
            status = os.stat(self.directory / FILE_NAME)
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

    def __reduce__(self) -> tuple[Any, ...]:
        return Fleet, (self.directory, self.settings)

    def forget_links(self) -> None:
        self._links = {}

    def link(self, member: Member) -> Link:
        if member.location not in self._links:
            timeout = self._loaded[1].timeout if self._loaded else DEFAULT_TIMEOUT
            self._links[member.location] = Link(
                open_target(member.location, self.directory, timeout)
            )
        return self._links[member.location]

    def survey(self, impatient: bool = False) -> Survey:
        return self.look(None, impatient)[0]

    def survey_with(self, settings: Settings) -> Survey:
        """Survey by settings that are not saved yet."""
        return self._look(settings, None, impatient=False)[0]

    def look(
        self, folder: str | None, impatient: bool = False
    ) -> tuple[Survey, dict[str, list[Entry]]]:
        """Identify every location and list a folder on it. Only a read may be `impatient`."""
        return self._look(self.settings, folder, impatient)

    def _look(
        self, settings: Settings, folder: str | None, impatient: bool
    ) -> tuple[Survey, dict[str, list[Entry]]]:
        def visit(link: Link) -> tuple[Marker, list[Entry]]:
            marker = read_marker(link.target)
            entries = list(link.target.list(folder)) if folder else []
            # An empty mount point lists as empty too, so the disk must still be there afterwards.
            unsure = folder and not entries and link.target.is_local
            if unsure and read_marker(link.target).target != marker.target:
                raise OSError(errno.ENODEV, "its marker changed")
            return marker, entries

        links = {member.id: self.link(member) for member in settings.targets}
        answers = ask_all(links.values(), visit, settings.timeout, settings.parity * impatient)
        found: dict[str, tuple[Link, Marker, list[Entry]]] = {}
        # Where two locations hold one marker, a disk was cloned. The one in its usual place counts.
        for expected, link in links.items():
            if not isinstance(answer := answers[link], OSError):
                marker, entries = answer
                ours = marker.settings.id == settings.id
                if ours and (marker.target == expected or marker.target not in found):
                    found[marker.target] = link, marker, entries
        settings = _with_newest_members(settings, [marker for _, marker, _ in found.values()])
        online = {m.id: found[m.id][0] for m in settings.targets if m.id in found}
        # A target that has changed places is missed where no member was found, not where it was.
        vacant = [link for link in links.values() if link not in online.values()]
        offline = {}
        for member in sorted(settings.targets, key=lambda m: links.get(m.id) not in vacant):
            if member.id not in online:
                offline[member.id] = _absence(member, links.get(member.id), vacant, answers)
        survey = Survey(settings, online, {target: found[target][1] for target in online}, offline)
        return survey, {target: found[target][2] for target in online}

    def warn(self, message: str) -> None:
        """Log a warning, but not the same one for every object."""
        if message not in self._warned:
            self._warned = {message, *list(self._warned)[:1000]}
            log.warning("%s", message)

    def warn_of_offline(self, survey: Survey) -> None:
        for place, why in survey.offline.values():
            self.warn(f"The target {place} is offline ({why}). See `fountainstore status`.")


def _absence(
    member: Member, usual: Link | None, vacant: list[Link], answers: Mapping[Link, object]
) -> tuple[str, str]:
    if member.leaving and usual not in vacant:
        return member.location, "it was replaced by another disk"
    if not usual or not vacant:
        return member.location, f"{FILE_NAME} does not say where it is: run `fountainstore attach`"
    link = vacant.pop(vacant.index(usual) if usual in vacant else 0)
    answer = answers[link]
    cause = reason(answer) if isinstance(answer, OSError) else "it holds another marker"
    return link.target.location, cause


def _with_newest_members(settings: Settings, markers: list[Marker]) -> Settings:
    """Take the list of members from the markers, unless they are older than our settings.

    Another machine may have changed it. Missing a member could bring a deleted object back.
    """
    newest = max((m.settings for m in markers), key=lambda s: s.generation, default=settings)
    if newest.generation < settings.generation:
        return settings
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
        settings, targets=members, generation=newest.generation, parity=parity
    )
