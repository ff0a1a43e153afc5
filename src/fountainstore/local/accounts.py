"""Translate between the numbers and the names of users and groups.

A look-up may ask a server, so answers are cached. They expire, since a process may run for months.
"""

import grp
import pwd
import time
from contextlib import suppress
from functools import lru_cache

from fountainstore.local.metadata import MOST_NAME_LENGTH, Ownership

_CACHE_SECONDS = 60


def ownership_of(uid: int, gid: int) -> Ownership:
    return _ownership_of(uid, gid, _period())


def local_ids(owner: Ownership) -> tuple[int, int]:
    """Return the user and the group that stand for a stored owner on this machine."""
    return _local_ids(owner, _period())


def name_of(number: int, is_group: bool) -> str:
    """Return the name of a user or a group, or "" if it has none that can be stored."""
    return _name_of(number, is_group, _period())


def local_id(number: int, name: str, is_group: bool) -> int:
    """Return the number that a stored name has here, or the stored number if it has none."""
    return _local_id(number, name, is_group, _period())


def _period() -> float:
    return time.monotonic() // _CACHE_SECONDS


@lru_cache(maxsize=4096)
def _ownership_of(uid: int, gid: int, period: float) -> Ownership:
    return Ownership(uid, gid, name_of(uid, False), name_of(gid, True))


@lru_cache(maxsize=4096)
def _local_ids(owner: Ownership, period: float) -> tuple[int, int]:
    return local_id(owner.uid, owner.user, False), local_id(owner.gid, owner.group, True)


@lru_cache(maxsize=4096)
def _name_of(number: int, is_group: bool, period: float) -> str:
    with suppress(KeyError):
        name = grp.getgrgid(number).gr_name if is_group else pwd.getpwuid(number).pw_name
        if name.isprintable() and len(name) <= MOST_NAME_LENGTH:
            return name
    return ""


@lru_cache(maxsize=4096)
def _local_id(number: int, name: str, is_group: bool, period: float) -> int:
    if name and name != name_of(number, is_group):  # Two numbers may have the same name.
        with suppress(KeyError, ValueError):
            return grp.getgrnam(name).gr_gid if is_group else pwd.getpwnam(name).pw_uid
    return number
