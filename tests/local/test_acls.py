"""A narrowed ACL or mode gives nobody a right that they lacked."""

import itertools
import random

from fountainstore.local import acls
from fountainstore.local.acls import GROUP, MASK, NAMED_GROUP, NAMED_USER, OTHER, OWNER, Rule

OLD, NEW, NAMED = 1, 2, 3  # Groups.
PEOPLE = [
    (user, set(groups))
    for user in (7, 8)
    for count in range(4)
    for groups in itertools.combinations((OLD, NEW, NAMED), count)
]


def rights(acl, group, user, groups):
    """The access check of acl(5), for anybody but the owner."""
    by_tag = {rule.tag: rule.rights for rule in acl}
    mask = by_tag.get(MASK, 7)
    if own := [rule for rule in acl if (rule.tag, rule.id) == (NAMED_USER, user)]:
        return own[0].rights & mask
    matching = [rule.rights for rule in acl if rule.tag == NAMED_GROUP and rule.id in groups]
    matching += [by_tag[GROUP]] * (group in groups)
    if not matching:
        return by_tag[OTHER]
    return sum(bit for bit in (1, 2, 4) if any(each & bit for each in matching)) & mask


def acl_of(mode):
    return [Rule(OWNER, mode >> 6, 0), Rule(GROUP, mode >> 3 & 7, 0), Rule(OTHER, mode & 7, 0)]


def test_nobody_gains_from_a_lost_acl_or_another_group():
    chance = random.Random(0)
    for _ in range(500):
        named = chance.sample([(NAMED_USER, 7), (NAMED_GROUP, NAMED)], chance.randrange(3))
        whom = [(OWNER, 0), (GROUP, 0), (MASK, 0), (OTHER, 0), *named]
        acl = [Rule(tag, chance.randrange(8), id) for tag, id in whom]
        mode = acls.mode_without(acl)
        for narrowed, group in (
            (acl_of(mode), OLD),
            (acl_of(acls.mode_for_another_group(mode)), NEW),
            (acls.for_another_group(acl), NEW),
        ):
            for person in PEOPLE:
                assert not rights(narrowed, group, *person) & ~rights(acl, OLD, *person), acl


def test_two_users_who_become_one_get_what_both_had():
    acl = [Rule(NAMED_USER, 6, 0), Rule(NAMED_USER, 5, 61000), Rule(NAMED_GROUP, 7, 61000)]
    here = acls.on_this_machine(acl, [(False, 61000, "root")])
    assert here == [Rule(NAMED_USER, 4, 0), Rule(NAMED_GROUP, 7, 61000)]
