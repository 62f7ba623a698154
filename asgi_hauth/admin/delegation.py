"""The rules of handing out authority: never more than one holds, and never for longer."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime

from ..core.facts import Roles
from ..core.objects import entity_of
from ..core.subjects import Principal, tags_of
from ..errors import Denied, InvalidInput
from ..model import ADMINISTER, ANY, GRANT, ROOT, Model, covers
from ..postgres.store import Memberships, Store, StoredGrant

FOR_GOOD = datetime.max.replace(tzinfo=UTC)


def chains(first: Iterable[str], memberships: Memberships) -> dict[str, tuple[str, ...]]:
    """Each subject that a user is, with the shortest run of memberships that leads to it."""
    found: dict[str, tuple[str, ...]] = {subject: (subject,) for subject in first}
    queue = list(found)
    for member in queue:
        for group in memberships.get(member, ()):
            if group not in found:
                found[group] = (*found[member], group)
                queue.append(group)
    return found


def needed_for(model: Model, actions: frozenset[str] | None, entity: str) -> set[str]:
    """What it takes to hand out, or take back, a role with these actions on an object of this entity."""
    if actions is None or not all(map(model.knows, actions)):
        # We cannot tell what it gives under the model that does know it.
        return {GRANT, ANY}
    below = model.at_or_below(entity)
    return {GRANT} | {
        action
        for action in actions
        if action == ANY or (ROOT if action == ADMINISTER else action.partition(".")[0]) in below
    }


class Authority:
    """What one user's grants let them hand out."""

    def __init__(
        self, model: Model, roles: Roles, grants: Iterable[StoredGrant], paths: Mapping[str, Sequence[str]]
    ) -> None:
        self._model = model
        self._roles = roles
        self._paths = paths
        self._grants: dict[str, list[StoredGrant]] = {}
        for grant in grants:
            if not grant.expired:
                self._grants.setdefault(grant.object, []).append(grant)

    def support(self, action: str, obj: str) -> list[StoredGrant]:
        return [
            grant
            for node in self._paths[obj]
            for grant in self._grants.get(node, ())
            if covers(self._roles.actions.get(grant.role, frozenset()), action)
        ]

    def held_until(self, action: str, obj: str) -> datetime | None:
        return max((grant.expires or FOR_GOOD for grant in self.support(action, obj)), default=None)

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
        if self.support(GRANT, obj):
            missing = sorted(action for action in self.needs(role, obj) if not self.support(action, obj))
        hint = " A wildcard is more than today's actions: it includes those added later."
        raise Denied(
            f"To {verb} role {role!r} on {obj!r} you need {', '.join(map(repr, missing))} there."
            + hint * any(action.endswith(ANY) for action in missing)
        )

    def require_until(self, verb: str, role: str, obj: str, expires: datetime | None) -> None:
        limit = self.require(verb, role, obj)
        if limit < (expires or FOR_GOOD):
            fix = (
                "Give it an expiry no later than that"
                if verb == "grant"
                else "Ask someone whose access lasts"
            )
            raise Denied(
                f"Your own authority for role {role!r} on {obj!r} ends at {limit.isoformat()}, "
                f"so you cannot {verb} a grant that lasts longer. {fix}."
            )

    def is_administrator(self) -> bool:
        return self.held_until(ADMINISTER, ROOT) == FOR_GOOD

    def require_administrator(self) -> None:
        if not self.is_administrator():
            raise Denied(f"This needs {ADMINISTER!r} on root, by a grant that does not expire.")

    def lineage(self, role: str, obj: str) -> set[str]:
        """Everyone from whom the authority for this grant came down."""
        grants = (grant for action in self.needs(role, obj) for grant in self.support(action, obj))
        return {author for grant in grants for author in grant.lineage}


async def lock_authority(
    store: Store, actor: Principal, objects: Collection[str], roles: Iterable[str] = ()
) -> Authority:
    """The actor's authority over the objects, which nobody can reduce until this transaction ends."""
    subjects = chains(tags_of(actor), await store.memberships_above(tags_of(actor), share=True))
    above = {node for path in (await store.paths(objects)).values() for node in path}
    grants = await store.grants_held(subjects, above, share=True)
    known = await store.share_roles({*roles, *(grant.role for grant in grants)})
    # The locks may have kept us waiting, while objects moved and grants ran out.
    paths = await store.paths(objects)
    now, _ = await store.moment()
    return Authority(store.model, known, (g for g in grants if (g.expires or FOR_GOOD) > now), paths)


async def require_fresh_reads(store: Store) -> None:
    _, on_old_snapshot = await store.moment()
    if on_old_snapshot:
        raise InvalidInput(
            "This call cannot join a REPEATABLE READ or SERIALIZABLE transaction, whose snapshot may be out "
            "of date. Use READ COMMITTED, or leave out connection=."
        )


async def read_authority(store: Store, user: Principal, objects: Collection[str]) -> Authority:
    paths = await store.paths(objects)
    return Authority(store.model, await store.roles(), await _grants_above(store, user, paths), paths)


async def unbacked(store: Store, grants: Sequence[StoredGrant], doubted: bool = False) -> list[StoredGrant]:
    """Those of the grants that their authors could not make now.

    With `doubted`, one of them supports another only once it has been found to stand itself, so that
    two people who gave each other authority do not hold each other up.
    """
    roles = await store.roles()
    pending = {grant.id: grant for grant in grants if grant.author is not None}
    paths = await store.paths({grant.object for grant in pending.values()})
    by_author: dict[str, list[StoredGrant]] = {}
    for grant in pending.values():
        by_author.setdefault(grant.author or "", []).append(grant)
    held = {
        author: await _grants_above(store, Principal(author), {g.object: paths[g.object] for g in made})
        for author, made in by_author.items()
    }
    while True:
        standing = []
        for author, made in by_author.items():
            usable = (grant for grant in held[author] if not (doubted and grant.id in pending))
            authority = Authority(store.model, roles, usable, paths)
            standing += [grant for grant in made if grant.id in pending and authority.could_make(grant)]
        if not standing:
            return list(pending.values())
        for grant in standing:
            del pending[grant.id]


async def _grants_above(store: Store, user: Principal, paths: Mapping[str, list[str]]) -> list[StoredGrant]:
    subjects = chains(tags_of(user), await store.memberships_above(tags_of(user)))
    return await store.grants_held(subjects, {node for path in paths.values() for node in path})


async def has_administrator(store: Store, actor: Principal) -> bool:
    """A group that only tokens fill counts if the actor's token does: then we know it has a member."""
    roles = (await store.roles()).allowing(ROOT, ADMINISTER)
    return await store.anyone_holds_for_good(roles, set(tags_of(actor)))
