"""Removing a user, and what was handed on from them."""

from ..core.records import Grant
from ..core.subjects import USER_PREFIX
from ..postgres.rows import StoredGrant
from ..postgres.store import Store
from .ancestry import handed_on_from
from .delegation import find_backed

MOST_REMAINING = 100


async def remove_user(store: Store, user: str, cascade: bool) -> list[StoredGrant]:
    # Their own authority goes first, which waits for whatever they are handing out right now.
    removed = await store.lock_grants_of(USER_PREFIX + user)
    await store.delete_grants([grant.id for grant in removed])
    await store.delete_memberships(USER_PREFIX + user)
    # Again until nothing is left: someone down the chain may have been granting while we waited.
    while cascade:
        descended = await store.lock_grants_descended_from(user)
        fallen = [grant for grant in descended if grant.author == user]
        fallen = fallen or await _left_without_support(store, await handed_on_from(store, user, descended))
        if not fallen:
            break
        await store.delete_grants([grant.id for grant in fallen])
        removed += fallen
    return removed


async def remaining(store: Store, user: str) -> list[Grant]:
    """What the application's tables still give a user who has no stored grant or group."""
    if not store.model.access.derives:
        return []
    tag = USER_PREFIX + user
    groups = (await store.memberships_above([tag])).get(tag, [])
    grants = await store.live_grants_to([tag, *groups], MOST_REMAINING)
    return [grant.record() for grant in grants]


async def _left_without_support(store: Store, grants: list[StoredGrant]) -> list[StoredGrant]:
    spared = await find_backed(store, grants, doubted=True)
    fallen = [grant for grant in grants if grant.id not in spared]
    if not fallen:
        # Or two people could come to hold each other up, once whoever spared these has left too.
        # Never wide, since what their authors held when they made them no longer explains them.
        await store.set_lineages({id: lineage._replace(wide=False) for id, lineage in spared.items()})
    return fallen
