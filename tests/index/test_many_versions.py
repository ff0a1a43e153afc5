"""A key may have very many versions."""

import pytest

from fountainstore import Store
from fountainstore.index import history, segment_format
from helpers import make_store, noise, places, unmounted


def test_no_merge_writes_a_block_that_a_reader_would_refuse(tmp_path, monkeypatch):
    monkeypatch.setattr(segment_format, "_MOST_BYTES", 20_000)
    store = make_store(tmp_path, 2, 1, keep="30d", codec="cauchy")
    store.put("a", b"a neighbour")
    for number in range(60):
        store.put("k", noise(1000, number))
    assert store.gc().exit_code == 0
    again = Store(store.directory)
    assert (again.get("a"), again.get("k")) == (b"a neighbour", noise(1000, 59))
    assert len(again.history("k")) == 60 and again.scrub().healthy


@pytest.mark.parametrize("size", [10, 3000], ids=["tiny", "in packs"])
def test_maintenance_goes_through_a_history_a_fixed_number_of_times(
    tmp_path, monkeypatch, clock, size
):
    visited, down_to = [], history._down_to

    def counting(horizon, found, only_committed):
        visited.append(len(found))
        return down_to(horizon, found, only_committed)

    def cost(versions):
        clock.days = 0
        store = make_store(tmp_path / str(versions), 3, 1, keep="1d", codec="cauchy")
        with unmounted(places(store)[0]):
            for number in range(versions):
                clock.days = number / versions
                store.put("k", noise(size, number))
        clock.days, visited[:] = 1.5, []
        with monkeypatch.context() as patch:
            patch.setattr(history, "_down_to", counting)
            for step in (store.status, store.repair, store.status, store.gc):
                step()
        assert len(store.history("k")) == pytest.approx(versions / 2, abs=2)
        return sum(visited)

    assert cost(160) < 3 * cost(80)
