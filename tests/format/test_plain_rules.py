"""On segments that are written from the pages, the plain reader and the store agree."""

import base64
from datetime import UTC, datetime
from operator import attrgetter

import pytest

from format import plain_index, plain_reader
from format.plain_blobs import files_in, record
from format.plain_entries import PURGE, TOMBSTONE, UPLOAD_EVENT
from format.plain_reader import Lost, Reader, Unsupported
from format.plain_writer import SECOND, entry, metadata_update, publish, put, seal, version
from fountainstore import (
    NotKept,
    ObjectNotFound,
    Purged,
    Store,
    Unavailable,
    errors,
)
from helpers import (
    forget_latest,
    make_store,
    places,
    segments,
    unmounted,
)


@pytest.fixture
def targets(tmp_path):
    """Six of parity 2, with no index until the test writes one."""
    found = places(make_store(tmp_path, 6, 2))
    for path in (path for target in found for path in segments(target)):
        path.unlink()
    return found


def outcome(question):
    try:
        return question()
    except ObjectNotFound:
        return None
    except (Lost, Unavailable, NotKept, Purged):
        return Lost
    except (Unsupported, errors.Unsupported):
        return Unsupported


def agreed(targets, of_reader, of_store, at):
    """Ask the plain reader and the store, now or at a second of 1970. They must answer alike."""
    store = Store(targets[0].parent.parent)
    forget_latest(store)  # The plain reader has only the targets.
    ours = outcome(lambda: of_store(store.at(datetime.fromtimestamp(at, UTC)) if at else store))
    assert outcome(lambda: of_reader(Reader(targets), at and at * SECOND)) == ours
    return ours


def got(targets, key, at=None):
    return agreed(targets, lambda r, ns: r.read(key, ns), lambda store: store.get(key), at)


def listed(targets, at=None):
    return agreed(targets, Reader.listing, lambda store: [info.key for info in store.list()], at)


def version_and_mode(targets, key, at=None):
    facts = attrgetter("version", "mode")
    return agreed(
        targets, lambda r, ns: facts(r.describe(key, ns)), lambda store: facts(store.stat(key)), at
    )


def with_mode(mode, *directories):
    return {"attributes": [[mode, 5], *directories]}


def rewrite_markers(targets, change, format=2):
    for path in (target / "fountainstore.marker" for target in targets):
        marker = record(path, b"mark")
        change(marker["settings"])
        path.write_bytes(2 * seal(b"mark", marker, format))


def test_below_the_floor_only_a_segment_that_may_be_replicated_counts(targets):
    publish(targets[:1], 1, [put("forgotten", 1, b"")])
    publish(targets[:3], 2, [put("settled", 2, b"")])
    publish(targets, 3, floor=version(3))
    publish(targets[:1], 4, [put("later", 4, b"")])
    with unmounted(targets[5]):
        assert listed(targets) == ["later", "settled"]
    with unmounted(*targets[4:]):
        assert listed(targets) == ["forgotten", "later", "settled"]


@pytest.mark.parametrize(
    ("corrupt", "expected"),
    [(1, [b"new", Lost, Lost, b"new", None]), ("table", [Lost] * 5), ("trailer", [Lost] * 5)],
)
def test_a_corrupt_range_hides_its_range_and_no_more(targets, corrupt, expected):
    publish(targets, 1, [put("c", 1, b"old")])
    publish(targets[:3], 2, *([put(key, 2, b"new")] for key in "ace"), corrupt=corrupt)
    publish(targets, 3, [put("bb", 3, b"newer")])
    assert [got(targets, key) for key in "abcef"] == expected
    assert (got(targets, "bb"), listed(targets)) == (b"newer", Lost)


@pytest.mark.parametrize(("is_merge", "rest"), [(False, b"old"), (True, b"new")])
def test_a_corrupt_write_that_was_never_replicated_is_left_out_whole(targets, is_merge, rest):
    publish(targets, 1, [put(key, 1, b"old") for key in "ab"])
    publish(targets[:2], 2, *([put(key, 2, b"new")] for key in "ab"), corrupt=0, is_merge=is_merge)
    assert [got(targets, key) for key in "ab"] == [b"old", rest]
    with unmounted(targets[5]):
        assert [got(targets, key) for key in "ab"] == [Lost, b"new"]


def test_a_target_of_a_later_format_is_offline(targets):
    publish(targets, 1, [put("a", 1, b"old")])
    publish(targets[:2], 2, corrupt="trailer")
    assert got(targets, "a") == b"old"
    rewrite_markers(targets[5:], lambda settings: None, format=4)
    assert got(targets, "a") is Lost


def test_targets_of_one_domain_count_once(targets):
    def join_two(settings):
        settings["generation"] += 1
        for member in settings["targets"][:2]:
            member["domain"] = "shelf"

    publish(targets, 1, [put("a", 1, b"old")])
    publish(targets[:3], 2, corrupt="trailer")
    assert got(targets, "a") is Lost
    rewrite_markers(targets, join_two)
    toml = targets[0].parent.parent / "fountainstore.toml"  # Where the store looks for domains.
    toml.write_text(toml.read_text().replace("[[targets]]", '[[targets]]\ndomain = "shelf"', 2))
    assert got(targets, "a") == b"old"


def test_a_target_of_another_store_is_not_read(targets):
    publish(targets, 1, [put("a", 1, b"ours")])
    publish(targets[:1], 2, [put("a", 2, b"theirs")])
    rewrite_markers(targets[:1], lambda settings: settings.update(id="0" * 16, generation=9))
    assert got(targets, "a") == b"ours"


def test_without_a_readable_segment_nothing_is_called_missing(targets):
    assert got(targets, "a") is Lost
    publish(targets[:1], 1, corrupt="trailer")
    assert got(targets, "a") is Lost
    publish(targets[:1], 2)
    assert got(targets, "a") is None


def test_it_lists_again_when_a_segment_vanishes(targets, monkeypatch):
    def list_and_merge(*arguments):
        monkeypatch.setattr(plain_index, "files_in", files_in)
        found = files_in(*arguments)
        publish(targets[:1], 2, [put("a", 1, b"merged")], is_merge=True)
        segments(targets[0])[0].unlink()
        return found

    publish(targets[:1], 1, [put("a", 1, b"merged")])
    monkeypatch.setattr(plain_index, "files_in", list_and_merge)
    assert plain_reader.read(targets, "a") == b"merged"


def test_only_an_object_above_a_corrupt_range_is_sure(targets):
    publish(targets, 1, [put(key, 1, b"old", **with_mode(0o644)) for key in "abc"])
    publish(targets, 3, corrupt="trailer")
    moved, updated = put("b", 1, b"old", revision=version(5)), metadata_update("c", 5, b"old")
    publish(targets, 5, [put("a", 5, b"new"), moved, updated])
    assert [got(targets, key) for key in "abc"] == [b"new", Lost, Lost]
    assert [got(targets, "a", at) for at in (4, 5)] == [Lost, b"new"]


def test_it_refuses_what_a_later_format_wrote_and_ignores_further_fields(targets):
    publish(
        targets,
        1,
        [put("a", 1, b"", kind=7), put("b", 1, b"", extents=[])],
        [put("c", 1, b"", file_metadata=["door"]), put("d", 1, b"in the same block")],
        [put("e", 1, b"", extents=[[8, "", 0, 0, 0, False]])],
        [entry("f", 1, UPLOAD_EVENT, event=[version(1), "pause"])],
        [[*put("g", 1, b"long"), "more"], entry("h", 1, TOMBSTONE)[:4]],
    )
    expected = [Unsupported] * 2 + [Lost] * 4 + [b"long", None]
    assert [got(targets, key) for key in "abcdefgh"] == expected
    publish(targets[:1], 2, format=4)
    assert got(targets, "g") is Unsupported


def test_a_metadata_update_is_a_state_only_if_it_changes_the_object_that_it_saw(targets):
    entries = [
        put("a", 1, b"x", **with_mode(0o644)),
        metadata_update("a", 2, b"x", **with_mode(0o600)),
        metadata_update("a", 3, b"x", **with_mode(0o600, [0o700, 7]), file_metadata=["file", 99]),
        metadata_update("a", 4, b"other bytes", **with_mode(0o400)),
        metadata_update("a", 5, b"x", **with_mode(0o644)),
        entry("a", 6, TOMBSTONE),
        metadata_update("a", 7, b"x", **with_mode(0o755)),
    ]
    publish(targets, 7, entries[::-1])
    found = [version_and_mode(targets, "a", at) for at in range(1, 6)]
    assert found == [(version(1), 0o644), *[(version(2), 0o600)] * 3, (version(5), 0o644)]
    quiet = Reader(targets).describe("a", 3 * SECOND)
    assert (quiet.attributes[1:], quiet.file_metadata.fingerprint) == ([[0o700, 7]], 99)
    assert got(targets, "a") is None


def test_a_purge_hides_its_span_of_time_though_the_entries_remain(targets):
    publish(targets, 2, [put("a", 2, b"secret"), put("b", 1, b"")])
    purge = entry("a", 5, PURGE, version=version(5, -1), revision=version(6), written_ns=2 * SECOND)
    publish(targets, 6, [put("a", 5, b"kept"), purge])
    assert [got(targets, "a", at) for at in (1, 2, 4, 5)] == [None, Lost, Lost, b"kept"]
    assert listed(targets, 4) == ["b"]


def test_history_ends_at_the_highest_horizon(targets):
    publish(targets, 1, [put("a", 1, b"expired")], horizon=[version(1), SECOND])
    publish(targets, 5, [put("a", 5, b"kept")], horizon=[version(5), 3 * SECOND])
    publish(targets, 7, [put("b", 7, b"later")])
    assert [got(targets, "a", at) for at in (2, 4, 5)] == [Lost, Lost, b"kept"]
    assert [got(targets, "b", at) for at in (2, 4, 7)] == [Lost, None, b"later"]
    assert [listed(targets, at) for at in (2, 4, 5)] == [Lost, Lost, ["a"]]


def test_a_tombstone_with_a_revision_deletes_one_version_and_arrives_late(targets):
    def deletion(key):
        return entry(key, 8, TOMBSTONE, version=version(1, +1), revision=version(8))

    publish(targets, 2, [put("a", 1, b"old"), put("b", 2, b"unseen"), put("b", 1, b"old")])
    publish(targets, 8, [deletion("a"), deletion("b")], horizon=[version(5), 5 * SECOND])
    assert [got(targets, "a", at) for at in (6, 8, None)] == [b"old", None, None]
    assert got(targets, "b") == b"unseen"


def test_it_refuses_a_password_that_only_an_old_marker_has(tmp_path, monkeypatch):
    monkeypatch.setattr("fountainstore.crypto.keyring.COSTS", (64, 1, 1))
    store = make_store(tmp_path, 6, 2, password="old")
    store.put("a", b"tiny")
    targets = places(store)
    stale = (marker := targets[0] / "fountainstore.marker").read_bytes()
    [old] = record(marker, b"mark")["lock"]["slots"]
    store.add_password("new")
    store.remove_password(base64.b64decode(old["salt"])[:4].hex())
    marker.write_bytes(stale)
    assert plain_reader.read(targets, "a", password="new") == b"tiny"
    for password in ("old", None):
        with pytest.raises(Lost):
            plain_reader.read(targets, "a", password=password)


def test_a_segment_that_is_left_out_for_a_corrupt_range_voids_nothing(targets):
    publish(targets, 1, [put("a", 1, b"old")])
    publish(targets[:1], 3, aborted=[version(2)], corrupt="table")
    publish(targets, 4, [put("a", 4, b"new")], packs=[version(2)])
    assert got(targets, "a") == b"new"
