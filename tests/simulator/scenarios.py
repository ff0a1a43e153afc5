"""Who does what beside whom, under which faults. Most scenarios aim at one race each."""

from typing import NamedTuple

_WRITER = "put put put_tiny delete batch"
_READER = "get stream list"


class Scenario(NamedTuple):
    setup: str  # Operations, in this order, before any fault.
    clients: tuple[str, ...]  # For each client, what it draws from. `a+b` is one after the other.
    faults: str = ""
    hot: tuple[str, ...] = ()  # The calls before which a client is likely to nap, or to die.
    meets: tuple[str, ...] = ()  # What must have happened in some of its schedules.
    keys: tuple[str, ...] = ("a", "b")
    operations: int = 3
    deaths: float = 0.0
    mishaps: float = 0.01
    starts_full: bool = False
    keep_days: int = 0
    is_encrypted: bool = False
    checks_invariants: bool = False  # Whether invariants 5 and 8 are checked at each step.


SCENARIOS = {
    "a listing beside a merge": Scenario(
        "put put_tiny",
        ("list get", "list get", "merge+merge+merge put_tiny"),
        "pages",
        hot=("list: page index", "get: page index"),
        meets=("a segment vanishes",),
        operations=6,
    ),
    "a put sleeps while gc runs": Scenario(
        "put",
        ("put+merge+get put+merge put+get", "gc gc+gc"),
        "pages",
        hot=(
            "put: commit segment",
            "gc: commit segment",
            "gc: commit abandoned",
            "merge: page index",
        ),
        meets=("gc gives up a sleeping put",),
        keys=("a",),
        operations=1,
        deaths=0.004,
    ),
    "gc cannot write its marks": Scenario(
        "put",
        ("put+get", "gc+gc", "gc+gc"),
        "marks",
        hot=("put: commit segment", "gc: commit segment", "gc: list packs"),
        meets=("a mark is not written",),
        checks_invariants=True,
        keys=("a",),
        operations=1,
    ),
    "a reader beside moves and overwrites": Scenario(
        "pack put",
        ("get stream", "gc", "put delete"),
        hot=("get: read shard", "stream: read shard", "get: list packs", "put: commit shard"),
        meets=("a reader loses its version", "a reader follows a move"),
    ),
    "gc moves beside writes and gc": Scenario(
        "pack put delete",
        ("gc", "gc", "put delete"),
        hot=("read shard", "commit segment"),
        meets=("a move loses to a write",),
        keys=("a", "b", "c"),
        operations=2,
    ),
    "a segment reaches few targets": Scenario(
        "put",
        ("put", "put delete", "gc repair", "get"),
        "torn death",
        hot=("commit segment", "delete segment", "gc: list packs"),
        meets=("a segment is replicated by another", "a target dies"),
        keys=("a",),
        operations=2,
        deaths=0.01,
        mishaps=0.004,
    ),
    "a target returns or is rolled back": Scenario(
        "pack put",
        ("delete put merge", "merge gc", _READER),
        "outage rollback",
        meets=("a target returns", "a target is rolled back"),
        operations=4,
    ),
    "a target is rolled back to before a forgotten deletion": Scenario(
        "put back_up delete forget",
        ("merge+merge+get", "merge+get list"),
        "rollback",
        meets=("a deletion is forgotten", "a target is rolled back"),
        keys=("a",),
        operations=2,
    ),
    "merges reach only some targets": Scenario(
        "put put_tiny put_tiny",
        ("merge+repair merge+gc", "put_tiny delete", "get list"),
        "torn",
        meets=("a write is torn",),
        checks_invariants=True,
    ),
    "the index is compacted beside writes and listings": Scenario(
        "put_tiny put_tiny",
        ("compact+compact", "put_tiny+compact delete+compact merge", "get list"),
        "pages torn outage",
        hot=("list: page index", "get: page index", "put_tiny: commit segment"),
        meets=("a segment is compacted",),
        checks_invariants=True,
    ),
    "repair and a drain beside merges and gc": Scenario(
        "pack put",
        ("drain repair", "merge gc", "put delete"),
        "outage torn",
        hot=("commit shard", "commit segment"),
        meets=("a segment is copied",),
        operations=2,
    ),
    "a put sleeps through a drain": Scenario(
        "put_tiny",
        ("put", "drain"),
        "death",
        hot=("put: commit shard", "drain: delete shard", "drain: delete segment"),
        meets=("a target dies",),
        keys=("a",),
        operations=1,
        mishaps=0,
    ),
    "clocks differ": Scenario(
        "put",
        (_WRITER, "put delete get", "gc merge list"),
        "clock",
        meets=("a clock jumps",),
        mishaps=0.05,
    ),
    "every disk is full": Scenario(
        "pack put put",
        ("delete", "delete put", "gc get"),
        meets=("the reserve is spent",),
        keys=("a", "b", "c"),
        operations=2,
        starts_full=True,
    ),
    "a block is corrupt everywhere": Scenario(
        "pack put put",
        ("put pack", "gc merge repair", "get list"),
        "corrupt",
        meets=("a key is unavailable",),
        mishaps=0.1,
    ),
    "history beside expiry, purges and moves": Scenario(
        "pack put put day",
        (
            "put delete pack update_metadata",
            "day+gc day+gc merge purge",
            "history",
            "gc history revert",
        ),
        "pages outage rollback",
        hot=("history: read shard", "gc: commit segment", "update_metadata: commit segment"),
        meets=("a version expires", "an old version is read", "a past is purged"),
        keep_days=2,
    ),
    "history where clocks differ": Scenario(
        "put put",
        ("put put_tiny delete update_metadata", "gc+history gc merge repair", "history put"),
        "clock torn death",
        meets=("a clock jumps", "an old version is read"),
        mishaps=0.03,
        deaths=0.003,
        keep_days=30,
    ),
    "an upload is completed beside its end": Scenario(
        "put upload",
        ("complete complete+get", "abort complete+put complete+delete gc", "merge gc get"),
        "pages",
        hot=("complete: commit segment", "complete: commit manifest", "abort: page index"),
        meets=("an upload is completed", "an upload is aborted"),
        keys=("a",),
        operations=1,
    ),
    "an abort overtakes a completion": Scenario(
        "upload",
        ("complete", "abort"),
        hot=("complete: commit segment", "abort: commit segment"),
        meets=("an upload is completed", "an upload is aborted"),
        keys=("a",),
        operations=1,
    ),
    "an abort and gc overtake a completion": Scenario(
        "upload",
        ("complete", "abort+gc"),
        hot=("complete: commit segment", "abort: read marker"),
        meets=("an upload is completed", "an upload is aborted"),
        keys=("a",),
        operations=1,
    ),
    "uploads beside faults": Scenario(
        "put upload",
        ("upload+complete complete", "complete abort put delete", "gc merge repair drain", _READER),
        "pages torn outage death rollback clock",
        meets=("an upload is completed", "a client dies"),
        keys=("a",),
        operations=2,
        deaths=0.003,
    ),
    "a target lies": Scenario(
        "pack put delete",
        (_WRITER, f"put {_READER}", "gc merge repair locked_repair drain", f"gc {_READER}"),
        "pages lie",
        hot=("commit segment",),
        meets=("a target lies",),
        mishaps=0.05,
        deaths=0.002,
        is_encrypted=True,
    ),
    "everything, encrypted": Scenario(
        "batch put",
        (_WRITER, f"{_WRITER} {_READER}", "gc merge locked_repair drain scrub", f"gc {_READER}"),
        "pages torn outage outage death rollback full clock",
        meets=("a client dies", "a write is torn"),
        deaths=0.005,
        is_encrypted=True,
    ),
    "everything": Scenario(
        "batch put",
        (_WRITER, f"{_WRITER} {_READER}", "gc gc merge repair drain scrub", f"gc {_READER}"),
        "pages torn outage outage death rollback full clock",
        meets=("a client dies", "a target fills up", "a write is torn"),
        deaths=0.005,
    ),
}
