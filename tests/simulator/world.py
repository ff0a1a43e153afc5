"""The disks, and what befalls them. Never more than `parity` are lost from anyone's sight."""

from collections import Counter

from crypto.liar import LIES, Liar
from helpers import entries_in
from simulator.model import Violation
from simulator.scheduler import YEAR_NS


class World:
    def __init__(self, scheduler, scenario):
        self.scheduler, self.random, self.scenario = scheduler, scheduler.random, scenario
        self.disks = {}
        self.faults = ()  # None before the clients start, or once they have ended.
        self.running = {}  # When each client's operation began.
        self.victim = None  # The one disk that has lost data for good.
        self.liar = None  # It is then the victim.
        self.is_corrupt = self.lists_carelessly = False
        self.met = Counter()
        self.once_committed = set()  # The segments that some client has found committed.
        self._away, self._returned = None, -1

    def page_size(self):
        return self.random.choice([1, 2, 1000]) if "pages" in self.faults else 1000

    def loses_a_mark(self):
        return "torn" in self.faults and self.random.random() < 0.3

    def leaves_a_stump(self):
        return "torn" in self.faults and self.random.random() < 0.3

    def write_fault(self, disk, name):
        """A write may fail before its file appears, or after."""
        if "marks" in self.faults and name.endswith(".abandoned") and self.random.random() < 0.8:
            self.met["a mark is not written"] += 1
            return "lost"
        if (
            "pins" in self.faults
            and name.endswith((".pin", ".condemned"))
            and self.random.random() < 0.3
        ):
            self.met["a pin or a mark is not written"] += 1
            return "lost"
        if "claims" in self.faults and name.endswith((".claim", ".abandoned")):
            return "lost" if self.random.random() < 0.4 else None
        if "stranded" in self.faults and self.scheduler.current.operation == "lend":
            return "refused" if name.endswith(".segment") and disk.name != "1" else None
        chance = 0.45 if name.endswith(".segment") else 0.03
        if "torn" in self.faults and self.random.random() < chance:
            self.met["a write is torn"] += 1
            return self.random.choice(["lost", "lost", "lost", "unconfirmed"])
        return None

    def check_removal(self, path):
        """Invariant 5: a target that loses a committed segment still knows as much of every key."""
        if not (
            self.faults and self.scenario.checks_invariants and path.stem in self.once_committed
        ):
            return
        others = (other for other in path.parent.glob("*.segment") if other != path)
        known = [entry for other in others for entry in entries_in(other)]
        for entry in entries_in(path):
            if not any(each.key == entry.key and each.order >= entry.order for each in known):
                raise Violation(f"{path.parent.parent.name} knows less of {entry.key} than it did")

    def check_aborted(self, packs):
        """Invariant 8: gc gives a pack up only after it has marked it on every target."""
        for pack in packs if self.scenario.checks_invariants else ():
            if unmarked := [d.name for d in self.disks.values() if pack not in d.marked]:
                raise Violation(f"{pack} is given up with no mark on {unmarked}")

    def check_deletion(self, disk, name):
        """Invariant 16, at each deletion on a target."""
        if not (self.faults and self.scenario.checks_invariants):
            return
        client, (pack, *rest) = self.scheduler.current, name.rpartition("/")[2].split(".")
        disks = self.disks.values()
        if name.endswith(".condemned") and int(rest[0][8:16], 16) != client.process:
            if any(any(each.path.glob(f"packs/*/{pack}/*")) for each in disks):
                raise Violation(f"another's mark on {pack} is removed, though the pack is there")
        elif name.endswith(".shard") and client.operation == "drop" and self._is_indexed(pack):
            marked = [each for each in disks if any(each.path.glob(f"index/{pack}.*.condemned"))]
            if disk not in marked or len(marked) < 2:
                raise Violation(f"{pack} is freed on {disk.name} with too few marks")

    def check_publication(self, disk, name):
        """Invariant 16: a borrower's segment goes first to the targets that hold its pin."""
        path, disks = disk.path / name, self.disks.values()
        is_first = sum((each.path / name).exists() for each in disks) == 1
        is_borrower = self.scheduler.current.operation in ("borrow", "copy")
        if "pins" in self.faults and self.scenario.checks_invariants and is_first and is_borrower:
            holders = [each for each in disks if any(each.path.glob("index/*.pin"))]
            borrows = any(
                entry.borrows and entry.version == path.stem for entry in entries_in(path)
            )
            if borrows and (disk not in holders or len(holders) < 2):
                raise Violation(f"{name} comes to {disk.name} with too few pins")

    def _is_indexed(self, pack):
        return any(any(d.path.glob(f"packs/*/{pack}/*.indexed")) for d in self.disks.values())

    def on_step(self):
        if self.faults and self.random.random() < self.scenario.mishaps:
            self.befall(self.random.choice(self.faults))

    def befall(self, fault):
        if (event := getattr(self, f"_{fault}", None)) and (said := event()):
            self.scheduler.note(f"! {said}")
            self.met[said.partition(":")[0]] += 1

    def _may_lose(self):
        """Return a disk that can go without any operation missing two."""
        if self.victim:
            return self.victim
        if self._away or any(began <= self._returned for began in self.running.values()):
            return None
        return self._any_disk()

    def _any_disk(self):
        return self.disks[self.random.choice(sorted(self.disks))]

    def _outage(self):
        if disk := self._away:
            disk.is_away, self._away, self._returned = False, None, self.scheduler.steps
            return f"a target returns: {disk.path.name}"
        if (disk := self._may_lose()) and not disk.is_away:
            disk.is_away, self._away = True, disk
            return f"a target leaves: {disk.path.name}"
        return None

    def _death(self):
        if not self.victim and (disk := self._may_lose()):
            # The first disks are as likely as any to hold what a dying writer left.
            disk.is_away, self.victim = True, disk
            return f"a target dies: {disk.path.name}"
        return None

    def _rollback(self):
        if (disk := self._may_lose()) and disk.copy:
            disk.roll_back()
            self.victim = disk
            return f"a target is rolled back: {disk.path.name}"
        return None

    def _lie(self):
        if not self.liar and (disk := self._may_lose()):
            self.victim, self.liar = disk, Liar(disk.path, self.scenario.keys, self.random)
            self.liar.memory = disk.copy or {}
        if not self.liar or not (self.liar.place / "fountainstore.marker").exists():
            return None
        self.liar.remember()
        self.liar.tell(lie := self.random.choice(sorted(LIES)))
        return f"a target lies: {self.victim.path.name}, with {lie}"

    def _full(self):
        disk = self._any_disk()
        if disk.blocks is None:
            disk.fill()
            return f"a target fills up: {disk.path.name}"
        disk.blocks = None
        return f"a target has room again: {disk.path.name}"

    def _clock(self):
        self.scheduler.current.skew_ns = self.random.choice([-1, 0, 1]) * YEAR_NS
        return "a clock jumps"

    def _corrupt(self):
        """Flip the same bit in every copy of a segment."""
        disks = [disk.path for _, disk in sorted(self.disks.items())]
        everywhere = set.intersection(*({p.name for p in d.glob("index/*.segment")} for d in disks))
        if self.is_corrupt or not everywhere:
            return None
        name, place = self.random.choice(sorted(everywhere)), self.random.random() ** 2
        for path in (disk / "index" / name for disk in disks):
            data = bytearray(path.read_bytes())
            data[int(place * len(data))] ^= 1
            path.write_bytes(data)
        self.is_corrupt = True
        return f"a block is corrupt: {name}"

    def calm(self):
        """End the faults. A dead disk stays dead."""
        self.faults = ()
        if self._away:
            self._outage()
        for disk in self.disks.values():
            disk.blocks = None
