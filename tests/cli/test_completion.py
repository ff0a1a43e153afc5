"""What a shell is offered at the Tab key."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete

from fountainstore.cli.group import fountainstore, run


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("sta", ["stat", "status"]),
        ("target re", ["replace", "remove"]),
        ("scrub --q", ["--quick"]),
        ("init --codec cy", ["cyclone"]),
        ("encode x --codec pa", ["pair"]),
        ("simulate cy", ["cyclone"]),
        ("-s ", ["<dir>"]),
        ("encode x -o ", ["<dir>"]),
        ("repair --loose ", ["<dir>"]),
        *((f"{start} ", ["<file>"]) for start in ("init a", "attach", "put", "get key", "encode")),
        *((f"target {start} ", ["<file>"]) for start in ("add", "replace a", "remove")),
        ("decode a -o ", ["<file>"]),
        ("get ", []),
        ("m", ["mv", "mount"]),
        ("cp --o", ["--overwrite"]),
        ("mv key ", []),
        ("stauts x", []),
    ],
)
def test_commands_flags_codecs_and_paths_are_completed(line, offered):
    *words, begun = line.split(" ")
    items = ShellComplete(fountainstore, {}, "fountainstore", "").get_completions(words, begun)
    assert [i.value if i.type == "plain" else f"<{i.type}>" for i in items] == offered


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_a_shell_gets_a_script_that_calls_back(monkeypatch, capsys, shell):
    monkeypatch.setenv("_FOUNTAINSTORE_COMPLETE", f"{shell}_source")
    assert run([]) == 0
    assert f"_FOUNTAINSTORE_COMPLETE={shell}_complete" in capsys.readouterr().out


def test_bash_completes_a_codec():
    script = """
        eval "$(_FOUNTAINSTORE_COMPLETE=bash_source fountainstore)"
        COMP_WORDS=(fountainstore init --codec cy) COMP_CWORD=3
        _fountainstore_completion fountainstore && echo "${COMPREPLY[@]}"
    """
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], env=env) == b"cyclone\n"
