"""Choose the command to run next. It must be one that can work, so repairs are planned first."""

import errno
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from shlex import quote

from fountainstore.backends.directory import probe_directory
from fountainstore.backends.protocol import Space
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.errors import REINDEX, FountainstoreError, raise_if_exhausted
from fountainstore.index.entry import Entry
from fountainstore.legacy.migration import can_migrate
from fountainstore.local.passwords import VARIABLE
from fountainstore.maintenance.check.examine import Health
from fountainstore.maintenance.check.index_faults import OF_THE_INDEX
from fountainstore.maintenance.check.pack_inventory import REMNANT
from fountainstore.maintenance.check.reports import Status
from fountainstore.maintenance.repair.planning import Goal, Room, plan
from fountainstore.objects.moving import with_room_for
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.scan import Scan
from fountainstore.shards.layout import Layouts, OutOfSymbols
from fountainstore.system.sizes import counted, size
from fountainstore.system.times import spell_span

_CURES = {"full": "make room on {}", "read-only": "make {} writable"}
_MARKER_BYTES = 8 << 10


class Advisor:
    """Sorts the damaged objects by what can be done for them."""

    def __init__(self, layouts: Layouts, scan: Scan, spaces: Mapping[str, Space]) -> None:
        self._layouts, self._scan, self._room = layouts, scan, Room(spaces)
        self._spaces = spaces
        self._repairable = self._recodable = self._stuck = False
        self._salvageable: set[str] = set()  # The lost objects that still have a layout.
        self._unreadable: dict[str, Path] = {}  # On each target, a file that may not be read.
        self.freeable = 0  # The bytes that gc would free now.
        self.shut: dict[str, Path] = {}  # On each target, a directory that takes no writes.

    def try_folder(self, folder: BlobListing) -> None:
        """Look for a directory that would refuse a put or a repair, as one that root made does."""
        self._try(folder.state.writable, folder.directory)

    def try_root(self, root: str) -> None:
        """If this alone makes a target read-only, there is a command that opens it."""
        state = self._scan.state
        self._try((t for t in state.present if os.access(state.where(t), os.W_OK)), root)

    def _try(self, targets: Iterable[str], directory: str) -> None:
        online = self._scan.state.online
        for target in set(targets).intersection(online).difference(self.shut):
            place = online[target].target
            if place.has_local_path and not os.access(
                path := f"{place.location}/{directory}", os.W_OK
            ):
                nearest = next(filter(os.path.isdir, Path(path, "file").parents))
                if not os.access(nearest, os.W_OK) and os.path.isdir(nearest):
                    self.shut[target] = nearest

    def _try_reading(self, folder: BlobListing) -> None:
        """An object only seems lost if this user may not read its files."""
        for file in folder.files:
            place = folder.state.online[file.target].target
            path = Path(place.location, file.entry.name)
            if place.has_local_path and os.path.exists(path) and not os.access(path, os.R_OK):
                self._unreadable.setdefault(file.target, path)

    def consider_stranded(self, size: int) -> None:
        """A repair moves these bytes out of packs that are partly lost, if there is room."""
        if not size:
            return
        roomy = with_room_for(self._scan.state, self._spaces, size)
        if roomy and self._takes_puts(roomy):
            self._repairable = True
        else:
            self._stuck = True

    def consider(self, health: Health, keys: list[str]) -> None:
        if not keys:
            return  # It holds only accepted losses, or versions that no reader gets.
        if health.lost:
            self._try_reading(health.folder)
        if health.lost and health.manifest and health.manifest.sharding:
            self._salvageable.update(keys)
        if health.lost or health.unknown or not health.faults():
            return
        state = health.folder.state
        try:
            wanted = plan(self._layouts, health, Goal(state.settings.parity), self._room)
        except FountainstoreError as error:
            raise_if_exhausted(error)
            recodable = isinstance(error, OutOfSymbols) and self._takes_puts(state)
            self._recodable |= recodable
            self._stuck |= not recodable
            return
        # A new revision goes to the other targets. The same one has to go where it is damaged.
        stuck = not state.writable or (
            wanted is health.manifest and state.blocked.keys() & health.copies
        )
        self._stuck |= bool(stuck)
        self._repairable |= not stuck

    def next_command(
        self,
        report: Status,
        ailing: Mapping[str, TargetProblem],
        bad_markers: list[str],
        not_current: Mapping[str, Entry],
    ) -> str | None:
        state = self._scan.state
        leaving = [target for target in state.members if target not in state.staying]
        all_known = report.complete and not (report.lost or report.unknown)
        for target, entry in self._scan.unreadable.items():
            if entry.error and entry.error.errno == errno.EACCES and target in state.writable:
                return _permitting_in(
                    Path(state.where(target)), Path(state.where(target), entry.name)
                )
        for target, path in (self._unreadable | self.shut).items():
            return _permitting_in(Path(state.where(target)), path)
        for place, why, _ in state.offline.values():
            if why == os.strerror(errno.EACCES) and os.path.isdir(place):
                return _permitting(Path(place), Path(place))
        if not (state.settings.is_indexed or can_migrate(state)):  # So neither repair nor gc runs.
            self.freeable = 0
            return self._for_what_is_out_of_sight(report) or self._for_writing(ailing, leaving)
        if state.settings.upgrading:
            return "fountainstore upgrade"
        if not state.offline and any(fault.problem.endswith(REINDEX) for fault in report.faults):
            return "fountainstore repair --reindex"
        if self._recodable:
            return "fountainstore repair --recode"
        if leaving and all_known and not self._stuck and state.writable:
            return f"fountainstore target remove {leaving[0]}"
        if self._repairable or _repairs_index(report, state) or {*bad_markers} & {*state.writable}:
            return "fountainstore repair"
        return (
            self._for_what_is_out_of_sight(report)
            or self._for_the_lost(report, not_current)
            or self._for_writing(ailing, leaving)
        )

    def _for_what_is_out_of_sight(self, report: Status) -> str | None:
        """While a target is offline nothing is freed, and what seems lost may not be."""
        state = self._scan.state
        problems = self._scan.problems
        for target in sorted(problems, key=lambda target: target not in state.staying):
            place = quote(problems[target].place)
            if target in state.staying:
                replace = f"fountainstore target replace {place} NEW"
                if target not in state.offline:
                    return replace
                is_short_of_room = (
                    report.usable_free is not None and self.freeable > report.usable_free
                )
                if is_short_of_room and state.has_quorum(state.writable_or_full):
                    remove = f"fountainstore target remove {place}"
                    return f"reconnect {place}, or: {replace}, or to do without it: {remove}"
                return f"reconnect {place}, or: {replace}"
            if state.has_quorum(state.writable_or_full):
                forced = f"fountainstore target remove {target} --force"
                return f"reconnect {place}, or if it is gone for good: {forced}"
            return f"reconnect {place}, or: fountainstore target add NEW"
        return None

    def _for_the_lost(self, report: Status, not_current: Mapping[str, Entry]) -> str | None:
        if report.locked and (report.lost or any(f.problem == REMNANT for f in report.faults)):
            return f"set {VARIABLE}, then fountainstore {'status' if report.lost else 'gc'}"
        if not report.lost:
            return None
        lost = min(report.lost, key=not_current.__contains__)
        if lost in not_current:
            return "fountainstore repair --accept-loss"
        key = f"-- {quote(lost)}" if lost.startswith("-") else quote(lost)
        if lost in self._salvageable:
            return f"fountainstore get --salvage {key} DEST"
        return f"fountainstore rm {key}"

    def _for_writing(self, ailing: Mapping[str, TargetProblem], leaving: list[str]) -> str | None:
        state = self._scan.state
        if not (state.writable or ailing):
            return None  # We may only read.
        is_read_only = any(problem.state == "read-only" for problem in state.blocked.values())
        if self.freeable and (ailing or self._stuck) and not is_read_only:
            return "fountainstore gc"
        for place, _, condition in ailing.values():
            cure = _CURES[condition]
            # With no other target to write to, a replacement alone would not be enough.
            needs_more = self._stuck and not self._takes_puts(state)
            verb = (
                "add" if needs_more and (leaving or self._has_room()) else f"replace {quote(place)}"
            )
            return f"{cure.format(quote(place))}, or: fountainstore target {verb} NEW"
        if leaving and leaving[0] in state.online:
            return f"fountainstore target keep {leaving[0]}"
        if self._stuck:
            return "fountainstore target add NEW"
        return "fountainstore gc" if self.freeable else None

    def _has_room(self) -> bool:
        """Say whether some target could record a new one. Only a leaving one spends the reserve."""
        spaces = map(self._spaces.get, self._scan.state.present)
        return any(not space or space.free >= _MARKER_BYTES for space in spaces)

    def _takes_puts(self, state: ClusterState) -> bool:
        settings = state.settings
        try:
            self._layouts.design(settings.choice, state.slots(state.writable), settings.parity)
        except FountainstoreError as error:
            raise_if_exhausted(error)
            return False
        return True


def _repairs_index(report: Status, state: ClusterState) -> bool:
    """Say whether a repair would repair a copy of the index."""
    places = set(map(state.where, state.writable))
    return any(
        fault.problem.startswith(OF_THE_INDEX) and fault.target in places for fault in report.faults
    )


def about_history(report: Status) -> str:
    """Tell the owner of a full store how much of it is history, and how to free that."""
    if not report.old_versions:
        return ""
    return (
        f"History takes {size(report.old_space)} in {counted(report.old_versions, 'old version')}. "
        f"To give some of it up, run `fountainstore purge -r PREFIX`, or keep less than "
        f"{spell_span(report.keep)} with `fountainstore keep SPAN`."
    )


def once_writable(directory: Path, advice: str | None) -> str | None:
    """A change of the targets begins with the settings, so their directory must take a file."""
    if advice and "fountainstore target" in advice and directory.is_dir():
        try:
            probe_directory(str(directory))
        except OSError as error:
            raise_if_exhausted(error)
            cure = _CURES.get(TargetProblem.of_write("", error).state, _CURES["read-only"])
            return f"{cure.format(quote(str(directory)))}, then {advice}"
    return advice


def _permitting_in(target: Path, path: Path) -> str:
    return _permitting(Path(target, *path.relative_to(target).parts[:1]), path)


def _permitting(top: Path, path: Path) -> str:
    """Return the command that lets us into a directory: it is ours and shut, or another's."""
    if os.path.exists(path) and path.stat().st_uid != os.geteuid():
        return f"sudo chown -R {os.geteuid()} {quote(str(top))}"
    return f"chmod -R u+rwX {quote(str(top))}"
