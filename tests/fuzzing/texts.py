"""Spoil what people type or save: times, spans, patterns, passwords, and a store's own files."""

import os
from datetime import UTC, datetime
from unittest.mock import patch

from fountainstore import Store
from fountainstore.index.history import Moment
from fountainstore.local.metadata import escape, unescape
from fountainstore.local.passwords import password_for
from fountainstore.system.times import seconds_of, spell_span
from fountainstore.trees.exclusions import Exclusions
from fuzzing.fuzzer import Fuzzer
from fuzzing.values import garbled
from helpers import PASSWORD, make_store

_SPANS = ["30d", "1d12h", "2.5 weeks", "90min", "0", "199y", "999999999999s", "1 mo"]
_TIMES = ["2026-03-29T02:30", "2026-01-31 23:59:59.999999+01:00", "20260131T0930 UTC", "00:01"]
_TIMES += ["0001-01-01", "9999-12-31T23:59-23:59", "3 days ago", "1677-09-21", "f" * 40]
_PATTERNS = ["*.tmp", "/a/**/b/", "![a-c]?", "[[:alpha:]]", "[!z-a]", r"\#a\ ", "{a,b}", "**/**/*a"]
_NAMES = ["a/b/", "a.tmp", "a/" * 100 + "b", "a" * 255, "caf\xe9", "\ufffdE9\ufffd"]


class Texts(Fuzzer):
    def __init__(self, root):
        super().__init__(root)
        store = make_store(self.intact, 3, 1, codec="cauchy", keep="30d")
        store.put("a", b"kept")
        self.files = [path.name for path in sorted(store.directory.iterdir()) if path.is_file()]

    def spoil(self, chance):
        ways = [self.span, self.time, self.pattern, self.name] * 10 + [self.password, self.file]
        chance.choice(ways)(chance)

    def spoilt(self, intact, chance):
        for _ in range(chance.choice([1, 1, 2, 4])):
            intact = garbled(intact, chance)
        self.notes.append(intact)
        return intact

    def span(self, chance):
        if seconds := self.attempt(seconds_of, self.spoilt(chance.choice(_SPANS), chance)):
            assert seconds_of(spell_span(seconds)) == seconds

    def time(self, chance):
        moment = self.attempt(Moment.of, self.spoilt(chance.choice(_TIMES + _SPANS), chance))
        if moment and moment.is_time:
            when = datetime.fromisoformat(moment.text)
            assert Moment.of(when.astimezone(UTC)).last_ns == moment.last_ns

    def pattern(self, chance):
        pattern = self.spoilt("".join(chance.choices(_PATTERNS, k=chance.randint(1, 3))), chance)
        if exclusions := self.attempt(Exclusions, [pattern]):
            for name in _NAMES:
                assert exclusions.covers(name) >= exclusions.matches(name)

    def name(self, chance):
        path = os.fsdecode(self.spoilt(chance.choice(_NAMES).encode(), chance))
        assert unescape(key := escape(path)) == path and key.encode().count(b"/") == path.count("/")

    def password(self, chance):
        encoding = chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
        self.work.mkdir(exist_ok=True)
        data = self.spoilt(f"{PASSWORD} \xe9\r\n".encode(encoding), chance)
        (path := self.work / "password").write_bytes(data)
        names = {"FOUNTAINSTORE_PASSWORD": "", "FOUNTAINSTORE_PASSWORD_FILE": str(path)}
        with patch.dict(os.environ, names):
            password = self.attempt(password_for, "it", None)
        assert password is None or len(password.decode().splitlines()) >= 1

    def file(self, chance):
        """No location can come to lead out of the copy: only the lines before them are spoilt."""
        self.take_a_copy(self.intact)
        path = self.work / "store" / chance.choice(self.files)
        head, *rest = path.read_bytes().partition(b"[[targets]]")
        path.write_bytes(b"".join([self.spoilt(head, chance), *rest]))
        if store := self.attempt(Store, self.work / "store"):
            self.attempt(store.put, "b", b"new")
            self.attempt(store.gc, grace=0)
            assert self.attempt(store.get, "a") in (None, b"kept")
