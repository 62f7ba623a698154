"""Random delegated calls give nobody, and take from nobody, anything that the actor did not hold."""

import dataclasses
import random
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from asgi_hauth import EVERYONE, Denied, Group, Principal

from ..company import ENTITIES, MODEL
from ..reference import Reference

PARENTS = {
    **dict.fromkeys(["branch:4", "branch:5"], "root"),
    **dict.fromkeys(["department:41", "warehouse:3"], "branch:4"),
    **dict.fromkeys(["department:51", "warehouse:1", "warehouse:2"], "branch:5"),
}
OBJECTS = ["root", *PARENTS]
USERS = ["a", "b", "c", "d", Principal("d", groups=["g"])]
SUBJECTS = [*"abcd", Group("g"), Group("h"), EVERYONE]
NOW = datetime.now(UTC)
EXPIRIES = [None, *(NOW + timedelta(days=days) for days in (1, 2))]
MOMENTS = [NOW + timedelta(days=days) for days in (0.5, 1.5, 2.5)]
ACTIONS = [f"{entity.name}.{action}" for entity in ENTITIES for action in entity.actions]
# With an action that a later model adds, which only a wildcard can give.
ASKED = [*ACTIONS, *(f"{entity.name}.added" for entity in ENTITIES)]
QUESTIONS = [
    (action, obj, moment)
    for obj in OBJECTS
    for moment in MOMENTS
    for action in ["grant", "administer", *ASKED]
    if "." not in action or action.split(".")[0] in MODEL.at_or_below(obj.split(":")[0])
]


def powers(reference, user):
    return {question for question in QUESTIONS if reference.check(user, *question)}


async def stored_grants(authz):
    return {(g.subject, g.role, g.object): g.expires for g in await authz.grants(limit=1000)}


@pytest.mark.parametrize("seed", range(6))
async def test_delegated_calls_never_move_more_than_the_actor_holds(authz, seed):
    rng = random.Random(seed)
    for number in range(5):
        pool = [*ACTIONS, "warehouse.*", "branch.*", "department.*", "administer"]
        await authz.set_role(f"r{number}", rng.sample(pool, rng.randint(0, 4)) + ["grant"] * (number < 3))
    roles = await authz.roles()
    memberships = {(Group("h"), Group("g")), (Group("g"), "c")}
    for membership in memberships:
        await authz.add_member(*membership)
    for subject, role in zip(
        [*"ab", *rng.choices(SUBJECTS, k=6)], ["full-access"] * 2 + sorted(roles), strict=False
    ):
        obj = rng.choice(OBJECTS)
        # Expiring on root, so that nobody is an administrator.
        await authz.grant(subject, role, obj, expires=rng.choice(EXPIRIES[obj == "root" :]))
    state = Reference(PARENTS, roles, await stored_grants(authz), memberships)

    outcomes = Counter()
    for _ in range(200):
        user = rng.choice(USERS)
        actor = authz.acting_as(user)
        key = rng.choice(SUBJECTS), rng.choice(sorted(roles)), rng.choice(OBJECTS)
        if rng.random() < 0.4:
            key = rng.choice(list(state.grants))
        call, arguments, options = rng.choices(
            [
                (actor.grant, key, {"expires": rng.choice(EXPIRIES)}),
                (actor.grant_many, ([(*key, rng.choice(EXPIRIES))],), {}),
                (actor.revoke, key, {}),
                (actor.set_role, ("r0", ["*"]), {}),
                (actor.add_member, (Group("h"), key[0] if key[0] in SUBJECTS[:4] else "a"), {}),
            ],
            weights=[12, 4, 3, 1, 1],
        )[0]
        try:
            await call(*arguments, **options)
            outcome = "done"
        except Denied:
            outcome = "denied"
        after = dataclasses.replace(state, grants=await stored_grants(authz))
        if after.grants == state.grants:
            outcomes[outcome] += 1
            continue
        assert outcome == "done"
        outcomes["changed"] += 1
        held = powers(state, user)
        for someone in [*USERS, "stranger"]:
            moved = powers(state, someone) ^ powers(after, someone)
            assert moved <= held
            assert all(("grant", obj, moment) in held for _, obj, moment in moved)
        state = after

    assert outcomes["changed"] > 3 < outcomes["denied"]
    assert await authz.roles() == roles
    assert await authz.members(Group("h")) == [Group("g")]
    for user in USERS:
        now = [(action, obj) for action, obj, at in QUESTIONS if at == MOMENTS[0] and "added" not in action]
        assert await authz.check_many(user, now) == [state.check(user, *question) for question in now]
