"""Patterns mean what they mean to git, in a file as people save it."""

import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

from fountainstore import InvalidValue
from fountainstore.trees.exclusions import Exclusions, read_patterns
from helpers import COMMAND, write_tree

DIRECTORIES = ["", "a/", "b/", "a/b/", "a/a/", "b/a/", "a/b/c.d/"]
NAMES = [directory + name for directory in DIRECTORIES for name in ("x.py", "y1", ".h", "#z ")]
PARTS = [
    *("a", "b", "*", "**", "*.py", "x.py", "y?", "[ab]", "[!a]", ".*", "*.d", "y[[:digit:]]"),
    *(r"\#z\ ", "#z", "{a}", "A"),
]


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_patterns_exclude_what_git_ignores(tmp_path, is_soak):
    chance, git = random.Random(0), ["git", "-C", write_tree(tmp_path, dict.fromkeys(NAMES, b""))]
    subprocess.run([*git, "init", "--quiet"], check=True)

    def pattern():
        path = "/".join(chance.choices(PARTS, k=chance.choice([1, 1, 2, 3])))
        begin, end = chance.choice(["", "", "!", "/", "!/"]), chance.choice(["", "", "/", "  "])
        return begin + path + end

    for _ in range(3000 if is_soak else 200):
        lines = [pattern() for _ in range(chance.randint(1, 4))]
        (tmp_path / ".git/lines").write_text("\n".join(lines))
        listed = subprocess.check_output([*git, "ls-files", "-zo", "-X", ".git/lines"], text=True)
        exclusions = Exclusions(lines)
        assert {n for n in NAMES if not exclusions.covers(n)} == {*listed.split("\0")[:-1]}, lines


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " \t\n\n"])
def test_a_file_is_read_as_people_save_it(tmp_path, encoding, end):
    lines = ["*.tmp", "# a comment", "cafe\u0301/", "./build", "!keep.tmp"]
    (path := tmp_path / "ignore").write_bytes(end.join(lines).encode(encoding))
    exclusions = Exclusions(read_patterns(path))
    names = ["a.tmp", "caf\xe9/x", "build/x", "d/build/x", "keep.tmp", "# a comment"]
    assert list(filter(exclusions.covers, names)) == names[:3]


@pytest.mark.parametrize(
    ("data", "problem"), [(b"a\ncaf\xe9\n", "Save the file as UTF-8"), (b"a\nb\\out", "with /")]
)
def test_a_line_that_would_be_misread_is_named(tmp_path, data, problem):
    (path := tmp_path / "ignore").write_bytes(data)
    with pytest.raises(InvalidValue, match=f"line 2: .*{problem}"):
        read_patterns(path)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_an_encoding_that_would_have_to_be_guessed_is_refused(tmp_path, encoding):
    (path := tmp_path / "ignore").write_bytes("*.tmp\n".encode(encoding))
    with pytest.raises(InvalidValue, match=r"line 1: .*Save the file as UTF-8"):
        read_patterns(path)


def test_patterns_match_in_any_locale(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"é": b"", "ü": b"", "ö": b""})
    (tmp_path / "list").write_bytes("é".encode())
    ascii = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    flags = "--exclude-from", tmp_path / "list", "--exclude", "ü"
    command = [*COMMAND, "-s", store.directory, "sync", tree, "t", *flags]
    subprocess.run(command, env=os.environ | ascii, check=True)
    assert [info.key for info in store.list()] == ["t/ö"]


def test_one_pattern_needs_no_list(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"t": b"", "x.tmp": b""})
    assert store.sync(tree, "", exclude="*.tmp", dry_run=True).added == 1


@pytest.mark.parametrize("root", ["me", "link", "{top}/me"])
@pytest.mark.parametrize(
    "pattern",
    [
        *("{top}/me/.ssh", "{top}/me/.ssh/", "{top}/link/.ssh", "{top}/m*/.ssh", "{top}/me//.ssh"),
        *("~/.ssh", "$HOME/.ssh", "me/.ssh", "./me/.ssh/*"),
    ],
)
def test_a_path_through_the_directory_is_read_as_meant(tmp_path, monkeypatch, root, pattern):
    monkeypatch.chdir(write_tree(tmp_path, {"me/.ssh/id": b""}))
    monkeypatch.setenv("HOME", str(tmp_path / "me"))
    os.symlink("me", "link")
    patterns = [pattern.format(top=tmp_path), "~$*", "*.bak", f"!{tmp_path}/me/keep.bak"]
    exclusions = Exclusions(patterns, Path(root.format(top=tmp_path)))
    names = [".ssh/id", "~$a.docx", "a.bak", "keep.bak", "notes", "d/.ssh/id"]
    assert list(filter(exclusions.covers, names)) == names[:3]


def test_a_path_with_two_readings_is_refused_with_a_spelling_for_each(tmp_path):
    write_tree(tmp_path, {f"{str(tmp_path)[1:]}/x": b""})
    with pytest.raises(InvalidValue, match=f"Write ./x or .{tmp_path}/x"):
        Exclusions([f"{tmp_path}/x"], tmp_path)
    exclusions = Exclusions([f".{tmp_path}/x"], tmp_path)
    assert exclusions.covers(f"{str(tmp_path)[1:]}/x") and not exclusions.covers("x")


@pytest.mark.parametrize("rule", [b"Icon\r\r\n", b"Icon\r\r\r\n", b"Icon[\r]\n"])
def test_the_rule_for_the_finders_icon_file_matches_only_that(tmp_path, rule):
    (path := tmp_path / "ignore").write_bytes(b"a\n" + rule + b"b\r\r\n")
    names = ["a", "d/Icon\r", "b", "Icon/logo.svg", "Icon"]
    assert list(filter(Exclusions(read_patterns(path)).covers, names)) == names[:3]


@pytest.mark.parametrize(
    "lines",
    [
        ["*.{tmp,log}", "  .ssh", "  # indented"],
        ["*.tmp,*.log", '".ssh"'],
        ["*.tmp *.log", ".ssh # keys, in C:\\Users"],
        ["{*.{tmp,log},}", "- .ssh"],
        ["*.tmp; *.log", "  - '.ssh/'  # keys"],
    ],
)
def test_a_pattern_in_another_tools_syntax_is_read_as_meant(lines):
    names = ["a.tmp", "d/b.log", ".ssh/id", "notes", "keys"]
    assert list(filter(Exclusions(lines).covers, names)) == names[:3]


@pytest.mark.parametrize(
    ("pattern", "literal"),
    [(".ssh,.gnupg", ".ssh[,].gnupg"), ("+ a", "[+] a"), (".ssh #keys", ".ssh [#]keys")],
)
def test_an_ambiguous_pattern_is_refused_with_its_literal_spelling(pattern, literal):
    with pytest.raises(InvalidValue, match=r"write \[.\]"):
        Exclusions([pattern])
    assert Exclusions([literal]).covers(pattern)


def test_commas_braces_and_hashes_of_real_ignore_files_stay_literal():
    lines = ["*.py,cover", "*,v", "Track #1", "Doe, Jane", "{{name}}", "Backup of *.doc", "{x,y}"]
    names = ["a.py,cover", "a,v", *lines[2:], "a.py", "Track", "Doe", "a.doc"]
    assert list(filter(Exclusions(lines).covers, names)) == names[:7]


def test_the_deepest_key_is_judged():
    assert not Exclusions(["x"]).covers("d/" * 511 + "f")
