"""The same harm gets the same reports in both formats, whether or not objects share a pack."""

import os

import pytest

from fountainstore import Store
from helpers import destroy, files, make_store, noise, overwrite, places, write_tree

TREES = {
    "b": {"1": noise(5000, 1), "2": noise(7000, 2)},
    "a": {"1": noise(6000, 3), "2/x": noise(3000, 4), "3": noise(4000, 5)},
    "c": {"alone": noise(9000, 6)},
}
HARMED = ["a/1", "a/2/x", "a/3", "c/alone"]


def on_files(count, pattern, harm):
    def apply(store):
        spoilt = places(store)[:count]
        for path in {path for at in spoilt for key in HARMED for path in files(at, key, pattern)}:
            harm(path)

    return apply


def rot(path):
    overwrite(path, 0, bytes(path.stat().st_size))


HARMS = {
    "none": lambda store: None,
    "a shard is missing": on_files(1, "*.shard", os.unlink),
    "a shard is rotten": on_files(1, "*.shard", rot),
    "a manifest is missing": on_files(1, "*.manifest", os.unlink),
    "every manifest is rotten": on_files(3, "*.manifest", rot),
    "too many shards are missing": on_files(2, "*.shard", os.unlink),
    "every shard is missing": on_files(3, "*.shard", os.unlink),
    "a target is dead": lambda store: destroy(places(store)[0]),
    "too many targets are dead": lambda store: destroy(*places(store)[:2]),
}

CALLS = [
    ("status", {}),
    ("scrub", {"quick": True}),
    ("scrub", {}),
    ("scrub", {"prefix": "a/2"}),
    ("scrub", {"prefix": "nothing"}),
    ("repair", {"dry_run": True}),
    ("repair", {"prefix": "c"}),
    ("repair", {}),
    ("status", {}),
]
FIELDS = ["objects", "exit_code", "complete", "lost", "repaired", "size", "survives", "proofs"]


def story(root, writer, harm):
    """Return what each call says, but for the wording and the bytes."""
    for name, contents in TREES.items():
        writer.put_tree(write_tree(root / name, contents), name)
    writer.put("tiny", b"tiny")
    harm(store := Store(writer.directory))
    for call, options in CALLS:
        told = []
        report = getattr(store, call)(progress=told.append, **options)
        said = {name: getattr(report, name, None) for name in FIELDS}
        for name in ("faults", "mended"):
            faults = [f for f in getattr(report, name, []) if "must upgrade" not in f.problem]
            said[name] = [(f.key, f.target and os.path.basename(f.target)) for f in faults]
            assert not any("packs/" in fault.problem for fault in faults)
        advice = (getattr(report, "next_command", None) or "").replace(str(root), "")
        yield call, options, said | {"told": sorted(told), "advice": advice}


@pytest.mark.parametrize("harm", HARMS)
def test_reports_do_not_depend_on_the_format(tmp_path, first_release, harm):
    """The first repair that is no dry run migrates the old store."""
    makers = {tmp_path / "old": first_release.make_store, tmp_path / "new": make_store}
    stories = (
        story(root, make(root, 3, 1, codec="cauchy"), HARMS[harm]) for root, make in makers.items()
    )
    for old, new in zip(*stories, strict=True):
        assert new == old
