"""What the console marks as held back agrees with the reference, on random models and data."""

import random

from asgi_hauth.admin.oversight import obstacles_at
from asgi_hauth.model import covers

from ..access_worlds import AccessWorld
from ..databases import connected, fresh_database
from ..reference import qualified


async def test_a_users_grant_is_marked_where_the_reference_holds_it_back(server_dsn, authorizers):
    seen = set()
    for seed in range(6):
        async with fresh_database(server_dsn) as dsn, connected(dsn) as db:
            world = AccessWorld(random.Random(seed), db)
            async with authorizers(world.model, dsn) as authz:
                await world.build(authz)
                for obj in world.existing():
                    seen |= await compare_marks(world, obj)
    assert seen == {"stopped", "forbidden", "unhindered"}


async def compare_marks(world, obj):
    authz, truth, seen = world.authz, world.truth, set()
    grants = [*await authz.grants(covering=obj), *await authz.grants(covering=obj, derived=True)]
    hindrances = (await obstacles_at(authz, obj, grants)).hindrances
    actions = {qualified(action, obj) for action in world.actions_on(obj.split(":")[0])} - {"administer"}
    for grant in grants:
        if not isinstance(grant.subject, str):
            continue
        key, hindrance = (grant.subject, grant.role, grant.object), hindrances.get(grant)
        held = {action for action in actions if covers(frozenset(truth.roles[grant.role]), action)}
        lost = {action for action in held if key not in truth.allowing(grant.subject, action, obj)}
        if hindrance is None:
            assert lost == set(), (grant, obj)
            seen.add("unhindered")
        else:
            assert lost == (held if hindrance.gives_nothing else held & set(hindrance.forbidden)), (
                grant,
                obj,
            )
            seen.add("stopped" if hindrance.is_stopped else "forbidden")
    return seen
