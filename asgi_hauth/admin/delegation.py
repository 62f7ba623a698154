"""The rules of handing out authority: never more than one holds, and never for longer."""

from collections.abc import Collection, Iterable
from datetime import datetime

from ..core.facts import Parents, Roles
from ..core.objects import entity_of
from ..core.subjects import Principal, tags_of
from ..errors import Denied, InvalidInput
from ..model import ADMINISTER, ANY, GRANT, ROOT, Model, owner_of
from ..postgres.store import Store, StoredGrant
from .holdings import FOR_GOOD, Holdings, on_paths, subjects_of

_FIXES = {"grant": "Give it an expiry no later than that", "revoke": "Ask someone whose access lasts"}


def needed_for(model: Model, actions: frozenset[str] | None, entity: str) -> set[str]:
    """What it takes to hand out, or take back, a role with these actions on an object of this entity."""
    if actions is None or not all(map(model.knows, actions)):
        # We cannot tell what it gives under the model that does know it.
        return {GRANT, ANY}
    below = model.at_or_below(entity)
    owners = {action: ROOT if action == ADMINISTER else owner_of(action) for action in actions}
    return {GRANT} | {action for action, owner in owners.items() if action == ANY or owner in below}


class Authority:
    """What one user's grants let them hand out."""

    def __init__(self, model: Model, roles: Roles, grants: Iterable[StoredGrant], parents: Parents) -> None:
        self._model = model
        self._roles = roles
        self._holdings = Holdings(roles, grants, parents)

    def held_until(self, action: str, obj: str) -> datetime | None:
        return self._holdings.held_until(self._roles.action(action), obj)

    def needs(self, role: str, obj: str) -> set[str]:
        return needed_for(self._model, self._roles.actions.get(role), entity_of(obj))

    def limit(self, role: str, obj: str) -> datetime | None:
        """The latest expiry with which the role can be handed out, or None if it cannot be."""
        ends = [self.held_until(action, obj) for action in self.needs(role, obj)]
        return None if None in ends else min(filter(None, ends))

    def could_make(self, grant: StoredGrant) -> bool:
        limit = self.limit(grant.role, grant.object)
        return limit is not None and limit >= (grant.expires or FOR_GOOD)

    def require(self, verb: str, role: str, obj: str) -> datetime:
        """Returns the latest expiry that a grant of this role may have."""
        limit = self.limit(role, obj)
        if limit is not None:
            return limit
        # Without `grant` we say no more, since the rest would tell what lies above the object.
        missing = [GRANT]
        if self.held_until(GRANT, obj):
            missing = sorted(action for action in self.needs(role, obj) if not self.held_until(action, obj))
        message = f"To {verb} role {role!r} on {obj!r} you need {', '.join(map(repr, missing))} there."
        if any(action.endswith(ANY) for action in missing):
            message += " A wildcard is more than today's actions: it includes those added later."
        raise Denied(message)

    def require_until(self, verb: str, role: str, obj: str, expires: datetime | None) -> None:
        limit = self.require(verb, role, obj)
        if limit < (expires or FOR_GOOD):
            raise Denied(
                f"Your own authority for role {role!r} on {obj!r} ends at {limit.isoformat()}, "
                f"so you cannot {verb} a grant that lasts longer. {_FIXES[verb]}."
            )

    def is_administrator(self) -> bool:
        return self.held_until(ADMINISTER, ROOT) == FOR_GOOD

    def require_administrator(self) -> None:
        if not self.is_administrator():
            raise Denied(f"This needs {ADMINISTER!r} on root, by a grant that does not expire.")

    def lineage(self, role: str, obj: str) -> set[str]:
        """Everyone from whom the authority for this grant came down."""
        actions = map(self._roles.action, self.needs(role, obj))
        grants = (grant for action in actions for grant in self._holdings.allowing(action, obj))
        return {author for grant in grants for author in grant.lineage}


async def lock_authority(
    store: Store, actor: Principal, objects: Collection[str], roles: Iterable[str] = ()
) -> Authority:
    """The actor's authority over the objects, which nobody can reduce until this transaction ends."""
    subjects = await subjects_of(store, actor, share=True)
    above = on_paths(await store.parents(objects), objects)
    grants = await store.grants_held(subjects, above, share=True)
    known = await store.share_roles({*roles, *(grant.role for grant in grants)})
    # The locks may have kept us waiting, while objects moved and grants ran out.
    parents = await store.parents(objects)
    now = (await store.moment()).now
    return Authority(store.model, known, (g for g in grants if (g.expires or FOR_GOOD) > now), parents)


async def require_fresh_reads(store: Store) -> None:
    if (await store.moment()).on_old_snapshot:
        raise InvalidInput(
            "This call cannot join a REPEATABLE READ or SERIALIZABLE transaction, whose snapshot may be out "
            "of date. Use READ COMMITTED, or leave out connection=."
        )


async def read_authority(store: Store, user: Principal, objects: Collection[str]) -> Authority:
    parents = await store.parents(objects)
    grants = await store.grants_held(await subjects_of(store, user), on_paths(parents, objects))
    return Authority(store.model, await store.roles(), grants, parents)


async def find_unbacked(store: Store, grants: list[StoredGrant], doubted: bool = False) -> list[StoredGrant]:
    """Those of the grants that their authors could not make now.

    With `doubted`, one of them supports another only once it has been found to stand itself, so that
    two people who gave each other authority do not hold each other up.
    """
    roles = await store.roles()
    pending = {grant.id: grant for grant in grants if grant.author is not None}
    parents = await store.parents({grant.object for grant in pending.values()})
    by_author: dict[str, list[StoredGrant]] = {}
    for grant in pending.values():
        by_author.setdefault(grant.author or "", []).append(grant)
    held = {}
    for author, made in by_author.items():
        above = on_paths(parents, [grant.object for grant in made])
        held[author] = await store.grants_held(await subjects_of(store, Principal(author)), above)
    while True:
        standing = []
        for author, made in by_author.items():
            usable = (grant for grant in held[author] if not (doubted and grant.id in pending))
            authority = Authority(store.model, roles, usable, parents)
            standing += [grant for grant in made if grant.id in pending and authority.could_make(grant)]
        if not standing:
            return list(pending.values())
        for grant in standing:
            del pending[grant.id]


async def has_administrator(store: Store, actor: Principal) -> bool:
    """A group that only tokens fill counts if the actor's token does: then we know it has a member."""
    roles = (await store.roles()).action(ADMINISTER).roles
    return await store.anyone_holds_for_good(roles, set(tags_of(actor)))
