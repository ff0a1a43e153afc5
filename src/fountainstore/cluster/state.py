"""The store's targets at one moment: who is there, and what follows from that."""

import errno
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar

from fountainstore.backends.protocol import Space, StoredFile, Target
from fountainstore.cluster.handles import TargetHandle, ask_all
from fountainstore.cluster.settings import (
    Marker,
    Member,
    Settings,
)
from fountainstore.crypto.keyring import NO_KEYRING, Keyring, Lock, newest_lock
from fountainstore.errors import CannotKeepPromise, StoreFull, reason
from fountainstore.shards.proof import PlacementSlot
from fountainstore.system.threads import cached_property

Result = TypeVar("Result")


State = Literal["offline", "full", "read-only", "partly unreadable"]

_RECENT_SECONDS = 0.1
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_STATES: dict[int | None, State] = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "full"),
    **dict.fromkeys((errno.EROFS, errno.EACCES, errno.EPERM), "read-only"),
}


def now() -> float:
    """Return seconds that, unlike `time.monotonic`, also pass while the machine is suspended."""
    return time.clock_gettime(_CLOCK)


class TargetProblem(NamedTuple):
    """What keeps a target from being used."""

    place: str
    why: str
    state: State = "offline"
    error_number: int | None = None  # The errno, if its marker could not be read.

    @classmethod
    def of_write(cls, place: str, error: OSError) -> "TargetProblem":
        return cls(place, reason(error), _STATES.get(error.errno, "offline"))

    @classmethod
    def of_listing(cls, place: str, unlisted: StoredFile) -> "TargetProblem":
        assert unlisted.error
        why = f"{unlisted.name} cannot be read: {reason(unlisted.error)}"
        return cls(place, why, "partly unreadable")

    def __str__(self) -> str:
        return f"{self.state}: {self.why}"


@dataclass(frozen=True)
class ClusterState:
    """The store's targets at one moment, by id."""

    settings: Settings
    online: Mapping[str, TargetHandle]
    markers: Mapping[str, Marker]
    offline: Mapping[
        str, TargetProblem
    ]  # Out of sight for the work in hand, so nothing is assumed.
    blocked: Mapping[str, TargetProblem] = field(
        default_factory=dict
    )  # Online, but full or read-only.
    keyring: Keyring = NO_KEYRING
    began: float = field(default=-math.inf, compare=False)  # `now`, before any marker was read.

    @property
    def is_recent(self) -> bool:
        """Whether another look would hardly narrow the time in which a target can go unnoticed."""
        return now() - self.began < _RECENT_SECONDS

    def wait_until_stale(self) -> None:
        """Wait until nobody goes by a survey that is as old as this one."""
        time.sleep(max(0, self.began + _RECENT_SECONDS - now()))

    @cached_property
    def members(self) -> dict[str, Member]:
        return {member.id: member for member in self.settings.targets}

    @cached_property
    def lock(self) -> Lock | None:
        return newest_lock(marker.lock for marker in self.markers.values())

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
        return [t for t in self.present if t not in self.blocked or self.blocked[t].state == "full"]

    @property
    def gone(self) -> dict[str, TargetProblem]:
        """The targets that are offline as a whole."""
        return {t: problem for t, problem in self.offline.items() if problem.state == "offline"}

    def domains(self, targets: Iterable[str]) -> int:
        """Count the failure domains that these targets are in."""
        members = self.members
        return len({members[target].failure_domain for target in targets})

    def has_quorum(self, targets: Iterable[str], parity: int = 0) -> bool:
        """Say whether what these hold would be seen after so many losses, or the store's parity."""
        return self.domains(targets) > max(parity, self.settings.parity)

    @property
    def has_read_quorum(self) -> bool:
        """Every version is on more than `parity` domains, so with fewer away none is hidden."""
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
        return (
            self.offline[target].place if target in self.offline else f"the removed target {target}"
        )

    def offline_note(self) -> str:
        """Say why a read may lack something."""
        return _note(self.offline.values())

    def unwritable_note(self) -> str:
        """Say why a write may lack a place."""
        return _note({**self.blocked, **self.offline}.values())

    def refusal(self, message: str) -> CannotKeepPromise:
        """Return the error for a write that too few targets can take."""
        problems = {**self.blocked, **self.offline}.values()
        is_full = any(problem.state == "full" for problem in problems)
        return StoreFull(message) if is_full else CannotKeepPromise(message)

    def ask(
        self,
        targets: Iterable[str],
        question: Callable[[str, Target], Result],
        spare: int = 0,
        brief: bool = True,
    ) -> dict[str, Result | OSError]:
        """Ask these online targets at once. Up to `spare` slow ones are not waited for."""
        ids, timeout = {self.online[target]: target for target in targets}, self.settings.timeout
        answers = ask_all(
            ids, lambda handle: question(ids[handle], handle.target), timeout, spare, brief
        )
        return {ids[handle]: answer for handle, answer in answers.items()}

    def change(
        self, targets: Iterable[str], change: Callable[[str, Target], object]
    ) -> dict[str, OSError]:
        """Change these targets at once, so that their syncs overlap, and return the failures."""
        return failures_of(self.ask(targets, change, brief=False))

    def remove(self, paths: Mapping[str, list[str]]) -> dict[str, OSError]:
        """Remove these files from each target, and return the failures."""
        wanted = [target for target in paths if paths[target]]
        return self.change(wanted, lambda target, place: place.delete(paths[target]))

    def without(self, problems: Mapping[str, TargetProblem]) -> "ClusterState":
        """Return the survey with these targets out of sight."""
        if not problems:
            return self
        online = {
            target: handle for target, handle in self.online.items() if target not in problems
        }
        return replace(self, online=online, offline={**self.offline, **problems})

    def blocking(self, problems: Mapping[str, TargetProblem]) -> "ClusterState":
        """Return the survey with these targets closed to new files."""
        return replace(self, blocked={**self.blocked, **problems})

    def problems(self, failed_writes: Mapping[str, OSError]) -> dict[str, TargetProblem]:
        return {
            t: TargetProblem.of_write(self.where(t), error) for t, error in failed_writes.items()
        }

    def spaces(self) -> dict[str, Space]:
        """Return the space on those online targets that have a limit."""
        answers = self.ask(self.online, lambda _, place: place.space())
        return {target: space for target, space in answers.items() if isinstance(space, Space)}


def refusals(problems: Mapping[str, TargetProblem]) -> dict[str, TargetProblem]:
    """Keep the targets that are there, and only take no writes."""
    return {target: problem for target, problem in problems.items() if problem.state != "offline"}


def _note(problems: Iterable[TargetProblem]) -> str:
    by_state: dict[str, list[str]] = {}
    for place, why, state, _ in problems:
        by_state.setdefault(state.capitalize(), []).append(f"{place} ({why})")
    return " ".join(f"{state}: {', '.join(places)}." for state, places in by_state.items())


def failures_of(answers: Mapping[str, object]) -> dict[str, OSError]:
    return {target: answer for target, answer in answers.items() if isinstance(answer, OSError)}
