"""A warm cache follows random writes to the tables of `FromTable` and `Members`."""

import random
from functools import partial

import pytest

from ..access_worlds import AccessWorld

ACTIONS = ("view", "edit", "grant", "administer")


@pytest.mark.parametrize("seed", range(4))
async def test_every_cached_answer_follows_each_write(seed, db, authorizers):
    world = AccessWorld(random.Random(seed), db)
    await world.build(authz := authorizers(world.model))
    # A parent that has no row is never cached.
    parents = {"root": None, **world.truth.parents}
    objects = [
        obj for obj in parents if all(parents.get(node) in (None, *parents) for node in world.truth.path(obj))
    ]
    writes = world.rng.choices([world.insert, world.update, world.remove], weights=[2, 2, 1], k=35)
    tables = ["people", "crew", *(f"S {name}" for name in world.model.entities)]
    writes += [partial(db.execute, f'TRUNCATE "{table}"') for table in tables]
    for write in [authz.sync, *writes]:
        await write()
        await authz.sync()
        await world.read_truth()
        check = world.truth.check
        for user in world.user_ids:
            expected = [{action for action in ACTIONS if check(user, action, obj)} for obj in objects]
            assert await authz.actions_many(user, objects) == expected, user
    assert (await authz.status()).hits
