"""A snapshot of which targets are online and writable, and the quorum rules over it."""

import errno
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar

from fountainstore.backends.protocol import Space, StoredFile, Target
from fountainstore.cluster.handles import TargetHandle, ask_all
from fountainstore.cluster.settings import Marker, Member, Settings
from fountainstore.crypto.keyring import NO_KEYRING, Keyring
from fountainstore.crypto.lock import Lock
from fountainstore.errors import CannotKeepPromise, StoreFull, reason
from fountainstore.shards.proof import PlacementSlot
from fountainstore.system.threads import cached_property

Result = TypeVar("Result")
Condition = Literal["offline", "full", "read-only", "partly unreadable"]

_RECENT_SECONDS = 0.1
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_CONDITIONS: dict[int | None, Condition] = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "full"),
    **dict.fromkeys((errno.EROFS, errno.EACCES, errno.EPERM), "read-only"),
}


def now() -> float:
    """Return seconds that, unlike `time.monotonic`, also pass while the machine is suspended."""
    return time.clock_gettime(_CLOCK)


class TargetProblem(NamedTuple):
    """What keeps a target from being used."""

    location: str
    why: str
    condition: Condition = "offline"
    error_number: int | None = None  # The errno, if its marker could not be read.

    @classmethod
    def of_write(cls, location: str, error: OSError) -> "TargetProblem":
        return cls(location, reason(error), _CONDITIONS.get(error.errno, "offline"))

    @classmethod
    def of_listing(cls, location: str, unlisted: StoredFile) -> "TargetProblem":
        assert unlisted.error
        why = f"{unlisted.name} cannot be read: {reason(unlisted.error)}"
        return cls(location, why, "partly unreadable")

    def __str__(self) -> str:
        return f"{self.condition}: {self.why}"


@dataclass(frozen=True)
class ClusterState:
    """The store's targets at one moment, by id."""

    settings: Settings
    online: Mapping[str, TargetHandle]
    markers: Mapping[str, Marker]
    offline: Mapping[str, TargetProblem]  # Unusable for this operation. They may hold anything.
    blocked: Mapping[str, TargetProblem] = field(default_factory=dict)  # Full or read-only.
    keys: Keyring = NO_KEYRING  # Use `keyring`.
    began: float = field(default=-math.inf, compare=False)  # `now`, before any marker was read.
    lock: Lock | None = None  # The union of the markers' locks, and of all that we saw before.

    @property
    def keyring(self) -> Keyring:
        """The store's keys, with every generation that this process knows by now.

        It is a new keyring each time, whose `newest_key` may be newer than this state. Otherwise a
        merge could put what it has read under a new key back under an old one.
        """
        keys = self.keys
        return keys.using(keys.source) if keys.source else keys

    @property
    def is_recent(self) -> bool:
        """Whether this is so new that reading the markers again would gain almost nothing."""
        return now() - self.began < _RECENT_SECONDS

    def wait_until_stale(self) -> None:
        """Wait until no state as old as this one counts as recent, in any process."""
        time.sleep(max(0, self.began + _RECENT_SECONDS - now()))

    @cached_property
    def members(self) -> dict[str, Member]:
        return {member.id: member for member in self.settings.targets}

    @property
    def staying(self) -> list[str]:
        """The targets that are not being drained, online or not."""
        return [member.id for member in self.settings.targets if not member.leaving]

    @property
    def present(self) -> list[str]:
        """The targets that stay and are online."""
        return [target for target in self.staying if target in self.online]

    @property
    def writable(self) -> list[str]:
        """The targets that are to get new files."""
        return [target for target in self.present if target not in self.blocked]

    @property
    def writable_or_full(self) -> list[str]:
        """The targets that take new files, or would if they had room."""
        read_only = {t for t, problem in self.blocked.items() if problem.condition != "full"}
        return [target for target in self.present if target not in read_only]

    @property
    def gone(self) -> dict[str, TargetProblem]:
        """The targets that are offline as a whole."""
        return {t: problem for t, problem in self.offline.items() if problem.condition == "offline"}

    def domains(self, targets: Iterable[str]) -> int:
        """Count the failure domains that these targets are in."""
        members = self.members
        return len({members[target].failure_domain for target in targets})

    def has_quorum(self, targets: Iterable[str], parity: int = 0) -> bool:
        """Return True if these span more domains than both `parity` and the store's parity."""
        return self.domains(targets) > max(parity, self.settings.parity)

    @property
    def has_read_quorum(self) -> bool:
        """Whether at most `parity` domains are offline. Every version is on more, so is seen."""
        # A parity that was only just raised in the settings says nothing of the old objects.
        parities = (marker.settings.parity for marker in self.markers.values())
        return self.domains(self.offline) <= min([self.settings.parity, *parities])

    def slots(self, targets: Iterable[str]) -> list[PlacementSlot]:
        members = self.members
        numbers: dict[str, int] = {}
        return [
            PlacementSlot(numbers.setdefault(member.failure_domain, len(numbers)), member.weight)
            for member in map(members.__getitem__, targets)
        ]

    def where(self, target: str) -> str:
        """Name a target to the user."""
        if handle := self.online.get(target):
            return handle.target.location
        problem = self.offline.get(target)
        return problem.location if problem else f"the removed target {target}"

    def offline_note(self) -> str:
        """List the offline targets and their causes, for the error of a read."""
        return _note(self.offline.values())

    def unwritable_note(self) -> str:
        """List the offline, full and read-only targets, for the error of a write."""
        return _note({**self.blocked, **self.offline}.values())

    def refusal(self, message: str) -> CannotKeepPromise:
        """Return the error for a write that too few targets can take."""
        problems = {**self.blocked, **self.offline}.values()
        is_full = any(problem.condition == "full" for problem in problems)
        return StoreFull(message) if is_full else CannotKeepPromise(message)

    def ask(
        self,
        targets: Iterable[str],
        question: Callable[[str, Target], Result],
        spare: int = 0,
        brief: bool = True,
    ) -> dict[str, Result | OSError]:
        """Ask these online targets at once. Up to `spare` slow ones are not waited for."""
        ids = {self.online[target]: target for target in targets}
        timeout = self.settings.timeout
        answers = ask_all(ids, lambda each: question(ids[each], each.target), timeout, spare, brief)
        return {ids[handle]: answer for handle, answer in answers.items()}

    def change(
        self, targets: Iterable[str], change: Callable[[str, Target], object]
    ) -> dict[str, OSError]:
        """Change these targets at once, so that their syncs overlap, and return the failures."""
        return failures_of(self.ask(targets, change, brief=False))

    def remove(self, paths: Mapping[str, list[str]]) -> dict[str, OSError]:
        """Remove these files from each target, and return the failures."""
        wanted = [target for target in paths if paths[target]]
        return self.change(wanted, lambda target_id, target: target.delete(paths[target_id]))

    def without(self, problems: Mapping[str, TargetProblem]) -> "ClusterState":
        """Return a copy in which these targets are offline."""
        if not problems:
            return self
        online = {t: handle for t, handle in self.online.items() if t not in problems}
        return replace(self, online=online, offline={**self.offline, **problems})

    def blocking(self, problems: Mapping[str, TargetProblem]) -> "ClusterState":
        """Return a copy in which these targets take no new files."""
        return replace(self, blocked={**self.blocked, **problems})

    def problems(self, failed_writes: Mapping[str, OSError]) -> dict[str, TargetProblem]:
        return {t: TargetProblem.of_write(self.where(t), e) for t, e in failed_writes.items()}

    def spaces(self) -> dict[str, Space]:
        """Return the space on those online targets that have a limit."""
        answers = self.ask(self.online, lambda _, target: target.space())
        return {target: space for target, space in answers.items() if isinstance(space, Space)}


def refusals(problems: Mapping[str, TargetProblem]) -> dict[str, TargetProblem]:
    """Return the problems of the targets that are online but refuse writes."""
    return {t: problem for t, problem in problems.items() if problem.condition != "offline"}


def _note(problems: Iterable[TargetProblem]) -> str:
    groups: dict[str, list[str]] = {}
    for location, why, condition, _ in problems:
        groups.setdefault(condition.capitalize(), []).append(f"{location} ({why})")
    return " ".join(f"{condition}: {', '.join(places)}." for condition, places in groups.items())


def failures_of(answers: Mapping[str, object]) -> dict[str, OSError]:
    return {target: answer for target, answer in answers.items() if isinstance(answer, OSError)}
