"""Tags that name the process behind a file, so that gc can tell a crash from work under way.

A tag is 24 hexadecimal digits: the running system (8), the process (8), and random digits (8).
A version id is a rank (16) and then a tag, so version ids sort by rank.
"""

import os
import re
import secrets
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from xxhash import xxh32_hexdigest

from fountainstore.errors import FountainstoreError

TAG_LENGTH = 24
VERSION = re.compile("[0-9a-f]{40}")


def new_tag() -> str:
    return f"{_this_system()}{os.getpid():08x}{secrets.token_hex(4)}"


def next_version(seen: Iterable[str] = ()) -> str:
    """Return an id that outranks those seen. The clock matters only for ids that were not."""
    return _version(max(time.time_ns(), _rank_of(max(seen, default="0")) + 2))


def version_for_copy(original: str) -> str:
    """Return an id that outranks this one, and loses to whatever a user writes meanwhile."""
    return _version(_rank_of(original) + 1)


def version_before(version: str) -> str:
    """Return the highest id below this one."""
    return f"{int(version, 16) - 1:040x}"


def is_far_ahead(version: str) -> bool:
    """Return True if an id is over ten years ahead of our clock."""
    return _rank_of(version) > time.time_ns() + 10 * 365 * 24 * 3600 * 10**9


def is_older_than(version: str, time_ns: int) -> bool:
    """Return True if an id was made before a time, provided that the clocks are right."""
    return _rank_of(version) < time_ns


def is_copy_of(original: str, version: str) -> bool:
    return _rank_of(version) == _rank_of(original) + 1


def _rank_of(version: str) -> int:
    """Return the rank: the Unix time in nanoseconds, unless some clock was ahead."""
    return int(version[:16], 16)


def _version(rank: int) -> str:
    if rank >= 1 << 64:
        raise FountainstoreError("a file on a target claims the highest possible version")
    return f"{rank:016x}{new_tag()}"


def process_of(tag: str) -> str:
    return tag[:16]


def has_ended(tag: str) -> bool:
    """Return True if the process that made a tag is known to be gone."""
    return is_running(tag) is False


def is_running(tag: str) -> bool | None:
    """Return whether the process that made a tag exists, or None if it ran on another system."""
    if tag[:8] != _this_system():
        return None
    try:
        os.kill(int(tag[8:16], 16), 0)  # Signal 0 only asks whether the process exists.
    except (OSError, OverflowError) as error:
        return not isinstance(error, ProcessLookupError)
    return True


@cache
def _this_system() -> str:
    """Identify this boot and pid namespace. A process id has a meaning only within them."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
        return xxh32_hexdigest(boot + os.readlink(b"/proc/self/ns/pid"))
    except OSError:
        return secrets.token_hex(4)
