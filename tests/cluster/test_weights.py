"""Disks of unequal sizes are all used."""

from contextlib import ExitStack

import pytest

import mounts
from fountainstore import InvalidValue, Store
from fountainstore.cli.group import run
from helpers import MIB


@pytest.fixture
def disk(tmp_path):
    with ExitStack() as stack:
        yield lambda name, size: str(
            stack.enter_context(mounts.tmpfs(tmp_path / name, f"size={size}m")) / "t"
        )


def weights(store):
    return [target.weight for target in store.targets()]


def test_separate_disks_are_weighed_by_size_and_so_are_later_ones(tmp_path, disk, capsys):
    disks = [disk(str(n), size) for n, size in enumerate([20, 40, 40, 80, 80, 81])]
    assert run(["-s", str(tmp_path / "s"), "init", *disks]) == 0
    assert "weights 1,2,2,4,4,4 it holds 1" in capsys.readouterr().out
    store = Store(tmp_path / "s")
    assert store.status().usable_capacity == pytest.approx(180 * MIB, rel=0.01)
    store.add_target(disk("added", 60))
    store.replace_target(disks[0], disk("larger", 80))
    store.add_target({"location": disk("given", 80), "weight": 1})
    assert weights(store) == [2, 2, 4, 4, 4, 3, 4, 1]


def test_where_targets_share_a_device_init_says_what_equal_weights_cost(tmp_path, disk, capsys):
    disks = [disk("small", 20), disk("large", 80), disk("shared", 160)]
    for name, more in (("equal", []), ("auto", ["--weights", "auto"])):
        places = [f"{place}/{name}" for place in (*disks, f"{disks[-1]}2")]
        more += ["--parity", "1", "--domains", "a,b,c,d"]
        assert run(["-s", str(tmp_path / name), "init", *places, *more]) == 0
    said = capsys.readouterr().out
    assert "holds 60.0 MiB" in said and "weights 1,4,4,4 it would hold 180.0 MiB" in said
    assert weights(Store(tmp_path / "equal")) == [1] * 4
    assert weights(Store(tmp_path / "auto")) == [1, 4, 4, 4]


def test_auto_is_for_all_targets_or_none(tmp_path):
    with pytest.raises(InvalidValue, match="every target or to none"):
        Store.create(
            tmp_path / "s", [{"location": tmp_path / "a", "weight": "auto"}, tmp_path / "b"]
        )
