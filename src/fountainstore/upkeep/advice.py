"""Choose the command to run next. It must be one that can work, so repairs are planned first."""

import errno
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from shlex import quote

from fountainstore.blobs.folder import Folder
from fountainstore.blobs.scan import Scan
from fountainstore.errors import REINDEX, FountainstoreError, raise_if_exhausted
from fountainstore.fleet.survey import Survey, Trouble
from fountainstore.index.entry import Entry
from fountainstore.index.moving import with_room_for
from fountainstore.local.passwords import VARIABLE
from fountainstore.shards.layout import OutOfSymbols
from fountainstore.shards.layout_cache import Layouts
from fountainstore.system.sizes import counted, size
from fountainstore.system.times import spell_span
from fountainstore.targets.directory import probe_directory
from fountainstore.targets.protocol import Space
from fountainstore.upkeep.examine import Health
from fountainstore.upkeep.index_faults import OF_THE_INDEX
from fountainstore.upkeep.locked_stock import REMNANT
from fountainstore.upkeep.planning import Goal, Room, plan
from fountainstore.upkeep.reports import Status

_CURES = {"full": "make room on {}", "read-only": "make {} writable"}
_MARKER_BYTES = 8 << 10


class Advisor:
    """Sorts the damaged objects by what can be done for them."""

    def __init__(self, layouts: Layouts, scan: Scan, spaces: Mapping[str, Space]) -> None:
        self._layouts, self._scan, self._room = layouts, scan, Room(spaces)
        self._spaces = spaces
        self._mendable = self._recodable = self._stuck = False
        self._salvageable: set[str] = set()  # The lost objects that still have a layout.
        self._unreadable: dict[str, Path] = {}  # On each target, a file that may not be read.
        self.freeable = 0  # The bytes that gc would free now.
        self.shut: dict[str, Path] = {}  # On each target, a directory that takes no writes.

    def try_folder(self, folder: Folder) -> None:
        """Look for a directory that would refuse a put or a repair, as one that root made does."""
        self._try(folder.survey.writable, folder.directory)

    def try_root(self, root: str) -> None:
        """If this alone makes a target read-only, there is a command that opens it."""
        survey = self._scan.survey
        self._try((t for t in survey.present if os.access(survey.where(t), os.W_OK)), root)

    def _try(self, targets: Iterable[str], directory: str) -> None:
        online = self._scan.survey.online
        for target in set(targets).intersection(online).difference(self.shut):
            place = online[target].target
            if place.is_local and not os.access(path := f"{place.location}/{directory}", os.W_OK):
                nearest = next(filter(os.path.isdir, Path(path, "file").parents))
                if not os.access(nearest, os.W_OK) and os.path.isdir(nearest):
                    self.shut[target] = nearest

    def _try_reading(self, folder: Folder) -> None:
        """An object only seems lost if this user may not read its files."""
        for file in folder.files:
            place = folder.survey.online[file.target].target
            path = Path(place.location, file.entry.name)
            if place.is_local and os.path.exists(path) and not os.access(path, os.R_OK):
                self._unreadable.setdefault(file.target, path)

    def consider_stranded(self, size: int) -> None:
        """A repair moves these bytes out of packs that are partly lost, if there is room."""
        if not size:
            return
        roomy = with_room_for(self._scan.survey, self._spaces, size)
        if roomy and self._takes_puts(roomy):
            self._mendable = True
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
        survey = health.folder.survey
        try:
            wanted = plan(self._layouts, health, Goal(survey.settings.parity), self._room)
        except FountainstoreError as error:
            raise_if_exhausted(error)
            recodable = isinstance(error, OutOfSymbols) and self._takes_puts(survey)
            self._recodable |= recodable
            self._stuck |= not recodable
            return
        # A new revision goes to the other targets. The same one has to go where it is damaged.
        stuck = not survey.writable or (
            wanted is health.manifest and survey.blocked.keys() & health.copies
        )
        self._stuck |= bool(stuck)
        self._mendable |= not stuck

    def next_command(
        self,
        report: Status,
        ailing: Mapping[str, Trouble],
        bad_markers: list[str],
        not_current: Mapping[str, Entry],
    ) -> str | None:
        survey = self._scan.survey
        leaving = [target for target in survey.members if target not in survey.staying]
        all_known = report.complete and not (report.lost or report.unknown)
        for target, entry in self._scan.unreadable.items():
            if entry.error and entry.error.errno == errno.EACCES and target in survey.writable:
                return _permitting_in(
                    Path(survey.where(target)), Path(survey.where(target), entry.name)
                )
        for target, path in (self._unreadable | self.shut).items():
            return _permitting_in(Path(survey.where(target)), path)
        for place, why, _ in survey.offline.values():
            if why == os.strerror(errno.EACCES) and os.path.isdir(place):
                return _permitting(Path(place), Path(place))
        if survey.settings.upgrading and not survey.offline:
            return "fountainstore upgrade"
        if not survey.offline and any(fault.problem.endswith(REINDEX) for fault in report.faults):
            return "fountainstore repair --reindex"
        if self._recodable:
            return "fountainstore repair --recode"
        if leaving and all_known and not self._stuck and survey.writable:
            return f"fountainstore target remove {leaving[0]}"
        if self._mendable or _mends_index(report, survey) or {*bad_markers} & {*survey.writable}:
            return "fountainstore repair"
        return (
            self._for_what_is_out_of_sight(report)
            or self._for_the_lost(report, not_current)
            or self._for_writing(ailing, leaving)
        )

    def _for_what_is_out_of_sight(self, report: Status) -> str | None:
        """While a target is offline nothing is freed, and what seems lost may not be."""
        survey = self._scan.survey
        troubles = self._scan.troubles
        for target in sorted(troubles, key=lambda target: target not in survey.staying):
            place = quote(troubles[target].place)
            if target in survey.staying:
                replace = f"fountainstore target replace {place} NEW"
                if target not in survey.offline:
                    return replace
                is_short_of_room = (
                    report.usable_free is not None and self.freeable > report.usable_free
                )
                if is_short_of_room and survey.are_enough(survey.writable_or_full):
                    remove = f"fountainstore target remove {place}"
                    return f"reconnect {place}, or: {replace}, or to do without it: {remove}"
                return f"reconnect {place}, or: {replace}"
            if survey.are_enough(survey.writable_or_full):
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

    def _for_writing(self, ailing: Mapping[str, Trouble], leaving: list[str]) -> str | None:
        survey = self._scan.survey
        if not (survey.writable or ailing):
            return None  # We may only read.
        is_read_only = any(trouble.state == "read-only" for trouble in survey.blocked.values())
        if self.freeable and (ailing or self._stuck) and not is_read_only:
            return "fountainstore gc"
        for place, _, state in ailing.values():
            cure = _CURES[state]
            # With no other target to write to, a replacement alone would not be enough.
            needs_more = self._stuck and not self._takes_puts(survey)
            verb = (
                "add" if needs_more and (leaving or self._has_room()) else f"replace {quote(place)}"
            )
            return f"{cure.format(quote(place))}, or: fountainstore target {verb} NEW"
        if leaving and leaving[0] in survey.online:
            return f"fountainstore target keep {leaving[0]}"
        if self._stuck:
            return "fountainstore target add NEW"
        return "fountainstore gc" if self.freeable else None

    def _has_room(self) -> bool:
        """Say whether some target could record a new one. Only a leaving one spends the reserve."""
        spaces = map(self._spaces.get, self._scan.survey.present)
        return any(not space or space.free >= _MARKER_BYTES for space in spaces)

    def _takes_puts(self, survey: Survey) -> bool:
        settings = survey.settings
        try:
            self._layouts.design(settings.choice, survey.seats(survey.writable), settings.parity)
        except FountainstoreError as error:
            raise_if_exhausted(error)
            return False
        return True


def _mends_index(report: Status, survey: Survey) -> bool:
    """Say whether a repair would mend a copy of the index."""
    places = set(map(survey.where, survey.writable))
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
            cure = _CURES.get(Trouble.of_write("", error).state, _CURES["read-only"])
            return f"{cure.format(quote(str(directory)))}, then {advice}"
    return advice


def _permitting_in(target: Path, path: Path) -> str:
    return _permitting(Path(target, *path.relative_to(target).parts[:1]), path)


def _permitting(top: Path, path: Path) -> str:
    """Return the command that lets us into a directory: it is ours and shut, or another's."""
    if os.path.exists(path) and path.stat().st_uid != os.geteuid():
        return f"sudo chown -R {os.geteuid()} {quote(str(top))}"
    return f"chmod -R u+rwX {quote(str(top))}"
