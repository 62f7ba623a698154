"""Delegation on random models that read owners, members, private rows and Forbids from their tables."""

import os
import random
from collections import Counter
from datetime import timedelta

import pytest

from asgi_hauth import EVERYONE, Conflict, Denied, Group, Principal

from ..access_worlds import NOW, AccessWorld
from ..worlds import ACTIONS

SEEDS = range(int(os.environ.get("HAUTH_TEST_SEEDS", "12")) // 2 or 1)
EXPIRIES = [None, None, NOW + timedelta(days=0.9), NOW + timedelta(days=1.9)]
MOMENTS = [NOW + timedelta(days=days) for days in (0.5, 1.5, 2.5)]


def questions(world, top):
    """With an action that a later model adds, which only a wildcard can give."""
    return [
        (action, obj, moment)
        for obj in world.existing()
        if top in world.truth.path(obj)
        for entity in world.model.at_or_below(obj.split(":")[0])
        for action in ["grant", *(f"{entity}.{name}" for name in (*ACTIONS, "added"))]
        for moment in MOMENTS
    ]


def may_hand_out(world, user, role, obj, expires):
    """Grants and private rows decide, and of the Forbids only one that names `grant`."""
    truth, below = world.truth, world.model.at_or_below(obj.split(":")[0])
    last_moment = expires - timedelta(seconds=1) if expires else MOMENTS[-1]
    needed = [
        action
        for action in truth.roles[role]
        if action == "*" or action.replace("administer", "root").split(".")[0] in below
    ]
    holds_all = all(truth.holding(user, action, obj, last_moment) for action in needed)
    return holds_all and truth.check(user, "grant", obj, last_moment)


def may_name(world, user, subject, obj):
    if subject == (user.id if isinstance(user, Principal) else user):
        return False
    if not (isinstance(subject, Group) and subject.of):
        return True
    tops = [world.truth.path(each)[-2:-1] for each in (subject.of, obj)]
    return world.truth.check(user, "grant", subject.of) or (all(tops) and tops[0] == tops[1])


@pytest.mark.parametrize("seed", SEEDS)
async def test_a_delegated_grant_reaches_no_further_than_its_author(db, authorizers, seed):
    rng, outcomes = random.Random(seed), Counter()
    world = AccessWorld(rng, db)
    await world.build(authz := authorizers(world.model))
    users = [user for user in world.users if user is not None]
    for step in range(120):
        if step % 4 == 0:
            await world.change()
        obj = rng.choice(world.existing())
        overseers = [user for user in users if world.truth.holding(user, "grant", obj, MOMENTS[0])]
        user = rng.choice(overseers if overseers and rng.random() < 0.8 else users)
        teams = [group for group in world.groups if group.of in (None, *world.existing())]
        key = rng.choice([*world.user_ids, *teams, EVERYONE]), rng.choice(sorted(world.truth.roles)), obj
        if key in world.reference.grants:
            continue
        expires, before = rng.choice(EXPIRIES), world.truth
        expected = may_hand_out(world, user, *key[1:], expires) and may_name(world, user, key[0], obj)
        try:
            outcomes[made := await authz.acting_as(user).grant(*key, expires=expires)] += 1
        except Denied:
            outcomes[made := False] += 1
        assert made == expected
        if not made:
            continue
        world.reference.grants[key] = expires
        await world.read_truth()

        after = world.truth
        for action, below, moment in questions(world, obj):
            assert after.check(user, action, below, moment) <= before.check(user, action, below, moment)
            someone = key[0] if isinstance(key[0], str) else rng.choice(users)
            if key not in before.grants and key in after.holding(someone, action, below, moment):
                assert before.holding(user, action, below, moment)
        # Cold or warm, the cache follows.
        now = [(rng.choice(world.actions_on(each.split(":")[0])), each) for each in world.objects]
        assert await authz.check_many(user, now) == [after.check(user, *question) for question in now]
    assert outcomes[True] > 3 < outcomes[False]

    for key in sorted(world.derived - world.reference.grants.keys(), key=repr)[:5]:
        if key[2] in world.existing():
            with pytest.raises(Conflict, match="is read from"):
                await authz.revoke(*key)
