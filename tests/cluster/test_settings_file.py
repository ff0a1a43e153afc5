"""fountainstore.toml, as people save and mistype it."""

import re

import pytest

from fountainstore import FountainstoreError, Store
from fountainstore.cluster.settings import load_settings

TEXT = """\
id = "402aa7858e7beb87"
generation = 1
parity = 1
codec = "cyclone"
width = 64

[[targets]]
id = "4270c338563f45a2"
location = "disks/a"

[[targets]]
id = "0502639f233f0ab8"
location = "disks/b"
weight = 2
"""


def written(directory, old, new):
    assert old in TEXT
    data = TEXT.replace(old, new, 1).encode(errors="surrogateescape")
    (path := directory / "fountainstore.toml").write_bytes(data)
    return path


def inline(text):
    top, *tables = text.removesuffix("# my note\n").split("[[targets]]\n")
    rows = ("{" + ", ".join(table.strip().splitlines()) + "},\n" for table in tables)
    return f"# my note\n{top}targets = [\n{''.join(rows)}]".encode()


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "stray spaces": lambda text: text.replace('= "', '  =  " ').replace("\n", " \n\t").encode(),
    "tilde": lambda text: text.replace('"my disks/', '"~/store/my disks/').encode(),
    "relative": lambda text: text.replace('"my disks/', '"./../store//my disks/').encode(),
    "quoted numbers": lambda text: re.sub(r"= ([\d.]+|true)", r'= "\1"', text).encode(),
    "inline tables": inline,
}


@pytest.mark.parametrize("form", SAVED)
def test_settings_work_as_people_save_them_and_can_be_saved_again(tmp_path, monkeypatch, form):
    monkeypatch.setenv("HOME", str(tmp_path))
    places = [tmp_path / "store/my disks" / name for name in ("é", "b", "日本")]
    targets = [{"location": places[0], "weight": 2, "read_last": True}, places[1]]
    store = Store.create(tmp_path / "store", targets)
    path = store.directory / "fountainstore.toml"
    path.write_bytes(SAVED[form](path.read_text() + "# my note\n"))
    Store(store.directory).add_target(places[2])
    found = [(t.location, t.state, t.weight) for t in Store(store.directory).targets()]
    assert found == [(str(p), "online", w) for p, w in zip(places, (2, 1, 1), strict=True)]
    assert load_settings(store.directory).targets[0].read_last and "# my note" in path.read_text()


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("parity", "pairty", 3, "unknown setting 'pairty'. Did you mean 'parity'?"),
        ("parity", "PARITY", 3, "Did you mean 'parity'?"),
        ("weight", "wieght", 14, "Did you mean 'weight'?"),
        ("[[targets]]", "[[target]]", 7, "Did you mean 'targets'?"),
        ("weight = 2", "timeout = 2", 14, "timeout belongs at the top"),
        ("width = 64", "width = 64\nweight = 2", 6, "weight belongs below a [[targets]]"),
        ("parity = 1", 'parity = "one"', 3, "parity: expected a whole number, got text"),
        ("parity = 1", "parity = [\n1,\n]", 3, "expected a whole number, got a list"),
        ("parity = 1", "parity = -1", 3, "expected a whole number >= 0"),
        ("weight = 2", 'weight = "2 TB"', 14, "weight: expected a number, got text"),
        ("weight = 2", 'weight = "nan"', 14, "weight: expected a number >="),
        ("weight = 2", "weight = 2,5", 14, "not a value"),
        ("weight = 2", "read_last = True", 14, "not a value"),
        ("weight = 2", "weight = 2\nweight = 3", 15, "set twice"),
        ("weight = 2", "[options]\nc = [1]", 15, "c: expected text, a number"),
        ("parity = 1", "parity = 1 # caf\udce9", 3, "not UTF-8"),
        ("parity = 1", "parity\xa0= 1", 3, "NO-BREAK SPACE"),
        ('"disks/b"', "disks/b", 13, "not a value"),
        ('"disks/b"', '"disks/b', 13, "a quote is missing"),
        ('"disks/b"', "'disks/b", 13, "a quote is missing"),
        ('"disks/b"', "\u201cdisks/b\u201d", 13, "curly quotes"),
        ('"disks/b"', r'"D:\Users"', 13, "not with backslashes"),
        ('"disks/b"', r'"disks\backup"', 13, "not with backslashes"),
        ('"disks/b"', r"'disks\b'", 13, "not with backslashes"),
        ('"disks/b"', '"s3://b?regoin=x"', 13, "Did you mean 'region'?"),
        ('location = "disks/b"', "", 11, "location is missing"),
        ('id = "0502639f233f0ab8"', "", 11, "target add"),
        ("0502639f233f0ab8", "0502", 12, "16 hex digits"),
        ("0502639f233f0ab8", "4270c338563f45a2", 12, "two targets have this id"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, line, message):
    path = written(tmp_path, old, new)
    with pytest.raises(FountainstoreError) as caught:
        Store(tmp_path)
    assert str(caught.value).startswith(f"{path}, line {line}: ") and message in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("cyclone", "cylcone", 4, "Did you mean 'cyclone'?"),
        ("width = 64", "width = 7", 5, "6 or 8"),
        ("parity = 1", "parity = 2", 3, "below the number of targets"),
        ("weight = 2", "[options]\nprecode = true\ndecodr = 1", 16, "Did you mean 'decoder'?"),
        ("weight = 2", '[options]\ndecoder = "duble"', 15, "Did you mean 'double'?"),
    ],
)
def test_a_mistake_that_stops_only_puts_is_a_warning(tmp_path, caplog, old, new, line, message):
    path = written(tmp_path, old, new)
    Store(tmp_path)
    [warning] = caplog.messages
    assert warning.startswith(f"{path}, line {line}: ") and message in warning


def test_a_directory_with_a_backslash_in_its_name_can_be_a_target(tmp_path):
    Store.create(tmp_path, [tmp_path / "a\\b", tmp_path / "c"])
    assert [target.state for target in Store(tmp_path).targets()] == ["online"] * 2
