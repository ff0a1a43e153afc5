"""The store behaves as a dict does, under any losses, damage and outages within the promise."""

import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from fountainstore import ObjectNotFound, Store
from helpers import files, flip, make_store, noise, places, segments, text

pytestmark = pytest.mark.formats("plain", "encrypted")

PARITY = 2
keys = st.sampled_from(["a", "A", "a/b"])
picks = st.integers(0, 99)


class StoreAndDict(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.store = make_store(self.root, 6, PARITY)
        self.model = {}
        self.away = set()
        self.harmed = set()  # Targets that are away, or have been or were damaged since a repair.
        self.added = 0

    def teardown(self):
        shutil.rmtree(self.root)

    def victim(self, pick):
        """A target that may come to harm without breaking the promise, if there is one."""
        allowed = sorted(
            set(places(self.store) if len(self.harmed) < PARITY else self.harmed) - self.away
        )
        if allowed:
            self.harmed.add(place := allowed[pick % len(allowed)])
            return place
        return None

    def fresh_place(self):
        self.added += 1
        return self.root / f"added{self.added}"

    @rule(
        key=keys,
        size=st.sampled_from([0, 50, 3000, 70_000, 1_100_000]),
        make=st.sampled_from([noise, text]),
        seed=picks,
    )
    def put(self, key, size, make, seed):
        self.model[key] = make(size, seed)
        self.store.put(key, self.model[key])

    @rule(key=keys)
    def delete(self, key):
        if self.model.pop(key, None) is None:
            with pytest.raises(ObjectNotFound):
                self.store.delete(key)
        else:
            self.store.delete(key)

    @rule(pick=picks)
    def unmount(self, pick):
        if place := self.victim(pick):
            place.rename(f"{place}.away")
            self.away.add(place)

    @precondition(lambda self: self.away)
    @rule()
    def mount(self):
        self.away.remove(place := min(self.away))
        Path(f"{place}.away").rename(place)

    @rule(pick=picks, wipe=st.booleans())
    def damage(self, pick, wipe):
        for path in files(place) + segments(place) if (place := self.victim(pick)) else ():
            if wipe:
                path.unlink()
            elif path.stat().st_size:
                flip(path, pick * path.stat().st_size // 100)

    @rule(rebalance=st.booleans())
    def repair(self, rebalance):
        report = self.store.repair(rebalance=rebalance and not self.away)
        assert report.exit_code == (3 if self.away else 0)
        assert self.store.scrub().exit_code == report.exit_code
        self.harmed = set(self.away)

    @rule()
    def gc(self):
        self.store.gc(grace=0)

    @rule(pick=picks, keep_size=st.booleans())
    def retire(self, pick, keep_size):
        every = places(self.store)
        place = every[pick % len(every)]
        if keep_size or len(every) <= 6:
            report = self.store.replace_target(place, self.fresh_place())
        else:
            report = self.store.remove_target(place)
        assert not report.lost and place not in places(self.store)
        self.away.discard(place)
        self.harmed.discard(place)

    @precondition(lambda self: self.added < 3)
    @rule(weight=st.sampled_from([0.5, 1, 3]))
    def add(self, weight):
        self.store.add_target({"location": self.fresh_place(), "weight": weight})

    @rule()
    def lose_the_settings(self):
        every = [place for place in places(self.store) if place not in self.away]
        (self.store.directory / "fountainstore.toml").unlink()
        self.store = Store.attach(self.store.directory, every[::-1])

    @invariant()
    def they_agree(self):
        listed = [(info.key, info.size) for info in self.store.list()]
        assert listed == [(key, len(data)) for key, data in sorted(self.model.items())]
        assert all(self.store.get(key) == data for key, data in self.model.items())


@pytest.mark.slow
def test_the_store_behaves_as_a_dict(is_soak):
    how_long = settings(max_examples=100 if is_soak else 6, stateful_step_count=30)
    run_state_machine_as_test(StoreAndDict, settings=how_long)
