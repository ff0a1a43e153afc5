"""Put targets that share a device into one failure domain, if the store has several devices.

A store that is all on one device cannot survive its loss anyway. There each target stays a
domain of its own, which guards against bad sectors and deleted directories.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count

from msgspec.structs import replace

from fountainstore.cluster.settings import Member
from fountainstore.cluster.state import ClusterState

_PREFIX = "device-"  # Of the domains that we name, as opposed to the user.

Devices = Mapping[str, str]  # By the id of a target.


def grouped(members: Sequence[Member], devices: Devices, new: Iterable[str]) -> list[Member]:
    """Put each `new` member without a domain into the same domain as the others on its device.

    Old members keep their domains, since their objects were laid out for those.
    """
    groups, new = _by_device(devices), set(new)
    result = {member.id: member for member in members}
    for group in groups:
        if len(groups) == 1 or len(group) == 1 or new.isdisjoint(group):
            continue
        fixed = [result[target] for target in group if target not in new or result[target].domain]
        if len({member.failure_domain for member in fixed}) <= 1:
            name = fixed[0].domain if fixed and fixed[0].domain else _unused_name(result.values())
            result |= {target: replace(result[target], domain=name) for target in group}
    return list(result.values())


def inherited_domain(member: Member) -> str:
    """Return the domain that passes to a member's replacement, which may be on another device."""
    return "" if member.domain.startswith(_PREFIX) else member.domain


def devices_in(state: ClusterState) -> dict[str, str]:
    """Return the device of each target that stays and is online."""
    answers = state.ask(state.present, lambda _, target: target.device())
    return {target: device for target, device in answers.items() if isinstance(device, str)}


def sharing_a_device(state: ClusterState) -> list[list[str]]:
    """Return the groups that share a device but not a domain, unless the user named them so."""
    return [
        group
        for group in _by_device(devices_in(state))
        if state.domains(group) > 1 and not all(state.members[each].domain for each in group)
    ]


def breaks_the_promise(state: ClusterState, group: list[str]) -> bool:
    """Return True if their device holds over `parity` domains, and so do the others together."""
    return state.has_quorum(group) and state.has_quorum(set(state.present) - set(group))


def _by_device(devices: Devices) -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for target, device in devices.items():
        groups.setdefault(device, []).append(target)
    return list(groups.values())


def _unused_name(members: Iterable[Member]) -> str:
    taken = {member.domain for member in members}
    return next(name for number in count(1) if (name := f"{_PREFIX}{number}") not in taken)
