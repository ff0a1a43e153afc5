"""POSIX ACLs as Linux keeps them in extended attributes, and how to narrow one safely."""

import struct
from collections.abc import Iterable
from functools import reduce
from operator import and_
from typing import NamedTuple

from fountainstore.local.accounts import local_id, name_of
from fountainstore.local.metadata import AclName

ACCESS, DEFAULT = b"system.posix_acl_access", b"system.posix_acl_default"
OWNER, NAMED_USER, GROUP, NAMED_GROUP, MASK, OTHER = 1, 2, 4, 8, 16, 32

_HEADER, _RULE = struct.pack("<I", 2), struct.Struct("<HHI")
_NAMED = (NAMED_USER, NAMED_GROUP)


class Rule(NamedTuple):
    tag: int
    rights: int
    id: int  # Of a named user or group.


Acl = list[Rule]


def parse(value: bytes) -> Acl:
    """Return the rules of an ACL, or none if it is malformed."""
    if not value.startswith(_HEADER) or (len(value) - len(_HEADER)) % _RULE.size:
        return []
    return [Rule(*fields) for fields in _RULE.iter_unpack(value[len(_HEADER) :])]


def pack(acl: Acl) -> bytes:
    return _HEADER + b"".join(_RULE.pack(*rule) for rule in acl)


def names_in(values: Iterable[bytes]) -> tuple[AclName, ...]:
    """Return the names of the users and groups that these ACLs give by number."""
    rules = (rule for value in values for rule in parse(value) if rule.tag in _NAMED)
    ids = sorted({(rule.tag == NAMED_GROUP, rule.id) for rule in rules})
    named = ((is_group, id, name_of(id, is_group)) for is_group, id in ids)
    return tuple(each for each in named if each[2])


def on_this_machine(acl: Acl, names: Iterable[AclName]) -> Acl:
    """Renumber the named users and groups. Two that become one get the rights that both had."""
    ids = {(is_group, id): local_id(id, name, is_group) for is_group, id, name in names}
    merged: dict[tuple[int, int], int] = {}
    for tag, rights, id in acl:
        whom = tag, ids.get((tag == NAMED_GROUP, id), id) if tag in _NAMED else id
        merged[whom] = merged.get(whom, rights) & rights
    return [Rule(tag, rights, id) for (tag, id), rights in sorted(merged.items())]


def with_mode(acl: Acl, mode: int) -> Acl:
    """Return an ACL as `chmod` would leave it."""
    shown = _shown_as_group(acl)
    rights = {OWNER: mode >> 6 & 7, shown: mode >> 3 & 7, OTHER: mode & 7}
    return [rule._replace(rights=rights.get(rule.tag, rule.rights)) for rule in acl]


def mode_of(acl: Acl) -> int:
    return _least(acl, OWNER) << 6 | _least(acl, _shown_as_group(acl)) << 3 | _least(acl, OTHER)


def mode_without(acl: Acl) -> int:
    """Return the widest mode that gives nobody more than this ACL does.

    Without the ACL, a named user counts as a member of the group or as one of the others.
    """
    mask = _least(acl, MASK)
    group = _least(acl, GROUP, NAMED_USER) & mask
    named = _least(acl, *_NAMED) & mask if any(rule.tag in _NAMED for rule in acl) else 7
    return _least(acl, OWNER) << 6 | group << 3 | _least(acl, OTHER) & named


def for_another_group(acl: Acl) -> Acl:
    """Narrow an ACL, so that neither the file's new group nor its old one gains a right."""
    rights = {
        GROUP: _least(acl, GROUP, NAMED_GROUP, OTHER),
        OTHER: _least(acl, GROUP, MASK, OTHER),
    }
    return [rule._replace(rights=rights.get(rule.tag, rule.rights)) for rule in acl]


def mode_for_another_group(mode: int) -> int:
    """Leave the group and the others only the rights that both have.

    >>> [oct(mode_for_another_group(mode)) for mode in (0o640, 0o775, 0o604)]
    ['0o600', '0o755', '0o600']
    """
    return mode & 0o700 | (mode >> 3 & mode & 7) * 0o11


def _shown_as_group(acl: Acl) -> int:
    return MASK if any(rule.tag == MASK for rule in acl) else GROUP


def _least(acl: Acl, *tags: int) -> int:
    return reduce(and_, (rule.rights for rule in acl if rule.tag in tags), 7)
