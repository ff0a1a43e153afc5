"""Schedules of three parties or more, in which borrowing meets gc, a kill or a purge."""

import pytest

from fountainstore import Store
from fountainstore.maintenance.gc import repacking
from fountainstore.objects import freeing
from fountainstore.objects.transaction import Transaction
from helpers import before, noise, paused
from index.stored import held
from objects.sharing import DATA, KIB, PACK, pins_and_marks, stored

SECRET = noise(20 * KIB, "secret")


class Killed(BaseException):
    pass


def kill():
    raise Killed


@pytest.mark.formats("plain", "encrypted")
def test_gc_moves_an_object_out_of_several_packs_that_a_killed_gc_marked(store, monkeypatch):
    monkeypatch.setattr(repacking, "PACK_BYTES", PACK // 8)  # So each pack is moved alone.
    store.put("a", DATA)
    resume = paused(monkeypatch, Transaction, "_publish", lambda: store.put("b", DATA))
    before(monkeypatch, freeing, "_unneeded", kill)
    with pytest.raises(Killed):
        Store(store.directory).delete("a")
    resume()
    assert store.gc().exit_code == 0 and not pins_and_marks(store)
    assert store.gc(forget=True).forgotten == 1
    assert held(store) == {"b": DATA} and stored(store) == len(DATA)
