"""Where `put` and `encode` read from: a file, a pipe or a command."""

import io
import os
import shutil
import signal
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

import click

from fountainstore.cli import OWN_SETTINGS
from fountainstore.cli.options import STREAM
from fountainstore.errors import FileError, FountainstoreError, naming, printable
from fountainstore.local.inputs import Input
from fountainstore.local.outputs import descriptor_named

allow_empty = click.option(
    "--allow-empty", is_flag=True, help="Let empty input or output replace what is there."
)


class InputFile(NamedTuple):
    data: Input
    size: int | None = None
    is_empty_pipe: bool = False  # This is what `dump | ...` gives when the dump has failed.

    def refuse_if_empty(self, replaced: str) -> None:
        if self.is_empty_pipe:
            raise FileError(
                f"the input is empty, so {printable(replaced)} was not replaced. Did the command "
                f"before the pipe fail? If it is meant to be empty, give --allow-empty."
            )


@contextmanager
def opened(argument: str) -> Iterator[InputFile]:
    """Yield the file that an argument names, or stdin for '-'."""
    if argument == STREAM:
        yield _piped(sys.stdin.buffer)
        return
    with naming(f"{printable(argument)} cannot be read"):
        status = os.stat(argument)
        is_passed = descriptor_named(argument) is not None
        is_regular = stat.S_ISREG(status.st_mode)
        is_pipe = stat.S_ISFIFO(status.st_mode) or (is_passed and not is_regular)
        pipe = open(argument, "rb") if is_pipe else None  # noqa: SIM115
    if pipe:
        with pipe:
            yield _piped(pipe)
    else:
        size = status.st_size if is_regular else None
        yield InputFile(Path(argument), size, is_empty_pipe=is_passed and not size)


def _piped(stream: BinaryIO) -> InputFile:
    with naming("the input cannot be read"):
        return InputFile(stream, None, isinstance(stream, io.BufferedReader) and not stream.peek(1))


@contextmanager
def output_of(command: str, replaced: str | None = None) -> Iterator[InputFile]:
    """Yield a shell command's output. Reading it raises at the end if the command failed.

    It also raises if the output is empty and `replaced` names an object that it would replace.
    """
    # Without pipefail, `dump | gzip` would succeed whatever the dump did.
    shell = [bash, "-o", "pipefail"] if (bash := shutil.which("bash")) else ["/bin/sh"]
    users = {name: value for name, value in os.environ.items() if name not in OWN_SETTINGS}
    with naming("the shell cannot be started"):
        process = subprocess.Popen([*shell, "-c", command], stdout=subprocess.PIPE, env=users)
    with process:
        try:
            yield InputFile(cast(BinaryIO, _Output(process, replaced)))
        finally:
            with suppress(OSError):
                process.terminate()


class _Output:
    def __init__(self, process: subprocess.Popen[bytes], replaced: str | None) -> None:
        self._process, self._replaced = process, replaced

    def read(self, size: int) -> bytes:
        assert self._process.stdout
        if data := self._process.stdout.read(size):
            self._replaced = None
        elif code := self._process.wait():
            raise _failure(code)
        elif self._replaced:
            raise FileError(
                f"the command succeeded with no output, so {printable(self._replaced)} was not "
                f"replaced. If it is meant to be empty, give --allow-empty."
            )
        return data


def _failure(code: int) -> FountainstoreError:
    end = f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"
    message = f"the command {end}, so nothing was stored."
    if code == 128 + signal.SIGPIPE:
        message += " If a part of it may stop early, as with `head`, begin with `set +o pipefail;`."
    return FountainstoreError(message)
