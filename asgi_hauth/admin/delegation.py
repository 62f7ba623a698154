"""The rules of handing out authority: never more than one holds, and never for longer."""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime

from ..core.facts import Action, Facts, Roles, path_of
from ..core.objects import entity_of
from ..core.subjects import ANYONE_TAG, EVERYONE_TAG, Principal, groups_in, owners_of, tags_of
from ..errors import Denied, InvalidInput
from ..model import ADMINISTER, ANY, GRANT, ROOT, Model, owner_of
from ..postgres.lineage import Lineage
from ..postgres.rows import StoredGrant
from ..postgres.store import Store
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

    def __init__(
        self,
        model: Model,
        roles: Roles,
        grants: Iterable[StoredGrant],
        tree: Facts,
        chains: Mapping[str, tuple[str, ...]] | None = None,
    ) -> None:
        """`chains` has the memberships that lead to each subject."""
        self._chains = chains or {}
        self._model = model
        self._roles = roles
        self._holdings = Holdings(roles, grants, tree)
        self._parents = tree.parents

    def held_until(self, action: str, obj: str) -> datetime | None:
        return self._holdings.held_until(self._action(action), obj)

    def _action(self, name: str) -> Action:
        """Of the `Forbid`s, only one that names `grant` bears on what may be handed out."""
        return self._roles.action(name) if name == GRANT else self._roles.granted(name)

    def require_group_in_reach(self, owner: str, obj: str) -> None:
        """So that one tenant can neither probe nor tie up another's groups."""
        tops = [path_of(self._parents, each)[-2:-1] for each in (owner, obj)]
        if not (self.held_until(GRANT, owner) or (all(tops) and tops[0] == tops[1])):
            raise Denied(
                f"To grant to the members of {owner!r} you need 'grant' there, "
                f"unless it lies under the same top-level object as {obj!r}."
            )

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

    def offers(self, role: str, obj: str, until: datetime | None) -> dict[StoredGrant, set[str]]:
        """The grants that last so long, each with what it gives of all that the role needs."""
        offers: dict[StoredGrant, set[str]] = {}
        for action in self.needs(role, obj):
            for grant in self._holdings.allowing(self._action(action), obj, until or FOR_GOOD):
                offers.setdefault(grant, set()).add(action)
        return offers

    def sources(self, role: str, obj: str, expires: datetime | None) -> list[StoredGrant]:
        """The grants on which the handing out of this one relies."""
        offers = self.offers(role, obj, expires)
        main = {grant: actions for grant, actions in offers.items() if not _is_incidental(grant, actions)}
        covered = set[str]().union(*main.values())
        rest = {grant: actions - covered for grant, actions in offers.items() if grant not in main}
        used = [*_contributors(main), *_contributors(rest)]
        return used + self._holdings.opening(self._action(GRANT), obj, used, expires or FOR_GOOD)

    def lineage(self, author: str, role: str, obj: str, expires: datetime | None) -> Lineage:
        sources = self.sources(role, obj, expires)
        helping = [*self.offers(role, obj, expires), *sources]
        chains = (self._chains.get(grant.subject, ()) for grant in helping)
        # A chain that starts at a group is one that the token vouched for.
        vouched = frozenset(group.name for chain in chains for group in groups_in(chain[:1]))
        own = Lineage(frozenset([author]), vouched)
        return own.resting_on(grant.lineage for grant in sources)


def _is_incidental(grant: StoredGrant, actions: set[str]) -> bool:
    """Whether it was shared without putting this user in charge. It then counts only to fill a gap."""
    return grant.author is not None and (grant.subject == EVERYONE_TAG or GRANT not in actions)


def _contributors(offers: Mapping[StoredGrant, set[str]]) -> list[StoredGrant]:
    """The grants that belong to some set which gives all of the actions, and has no grant to spare."""
    everything = set[str]().union(*offers.values())
    lacking = {
        action: everything.difference(*(others for others in offers.values() if action not in others))
        for action in everything
    }
    return [grant for grant, actions in offers.items() if any(lacking[one] <= actions for one in actions)]


def author_of(grant: StoredGrant) -> Principal:
    """As their token was when they made it."""
    return Principal(grant.author or "", grant.lineage.vouched)


async def lock_objects(store: Store, actor: Principal | None, objects: Collection[str]) -> set[str]:
    """Locks their rows, and those on which the actor holds authority over them. Returns those that exist."""
    if actor is None:
        return await store.lock_rows(objects)
    above = on_paths(await store.parents(objects), objects)
    held = await store.grants_held(await subjects_of(store, actor), above)
    owners = owners_of(grant.subject for grant in held)
    return await store.lock_rows({*objects, *owners, *(grant.object for grant in held)})


async def lock_authority(
    store: Store, actor: Principal, objects: Collection[str], roles: Collection[str] = ()
) -> Authority:
    """The actor's authority over the objects, which nobody can reduce until this transaction ends."""
    subjects = await subjects_of(store, actor, share=True)
    above = on_paths(await store.parents(objects), objects)

    async def resting_on(grants: list[StoredGrant]) -> Authority:
        known = await store.share_roles({*roles, *(grant.role for grant in grants)})
        # The locks may have kept us waiting, while objects moved and grants ran out.
        tree = await store.facts(objects)
        now = (await store.moment()).now
        live = (grant for grant in grants if (grant.expires or FOR_GOOD) > now)
        return Authority(store.model, known, live, tree, subjects)

    own = await store.share_grants(subjects, above)
    authority = await resting_on(own)
    if not store.model.access.has_row_grants:
        return authority
    if all(authority.limit(role, obj) == FOR_GOOD for role in roles for obj in objects):
        return authority
    # Only now, or all who share a public row would lock it, and deadlock when they go on to update it.
    common = await store.derived_grants([EVERYONE_TAG, ANYONE_TAG], above, share=True)
    return await resting_on(own + common) if common else authority


async def require_fresh_reads(store: Store) -> None:
    if (await store.moment()).on_old_snapshot:
        raise InvalidInput(
            "This call cannot join a REPEATABLE READ or SERIALIZABLE transaction, whose snapshot may be out "
            "of date. Use READ COMMITTED, or leave out connection=."
        )


async def read_authority(store: Store, user: Principal, objects: Collection[str]) -> Authority:
    tree = await store.facts(objects)
    grants = await store.grants_held(await subjects_of(store, user), on_paths(tree.parents, objects))
    return Authority(store.model, await store.roles(), grants, tree)


async def find_unbacked(store: Store, grants: list[StoredGrant]) -> list[StoredGrant]:
    """Those of the grants that their authors could not make now."""
    backed = await find_backed(store, grants)
    return [grant for grant in grants if grant.author is not None and grant.id not in backed]


async def find_backed(store: Store, grants: list[StoredGrant], doubted: bool = False) -> dict[int, Lineage]:
    """The ids of the grants that their authors could make now, each with the lineage that it would get.

    With `doubted`, one of them supports another only once it has been found to stand itself, so that
    two people who gave each other authority do not hold each other up. And since the doubted ones are
    to be removed, an author still counts as a member of the groups that their token vouched for.
    """
    roles = await store.roles()
    by_author: dict[Principal, list[StoredGrant]] = {}
    for grant in grants:
        if grant.author is not None:
            by_author.setdefault(author_of(grant) if doubted else Principal(grant.author), []).append(grant)
    tree = await store.facts({grant.object for made in by_author.values() for grant in made})
    chains, held = {}, {}
    for author, made in by_author.items():
        chains[author] = await subjects_of(store, author)
        above = on_paths(tree.parents, [grant.object for grant in made])
        held[author] = await store.grants_held(chains[author], above)

    in_doubt = {grant.id for grant in grants} if doubted else set()
    backed: dict[int, Lineage] = {}
    found = True
    while found:
        found = False
        for author, made in by_author.items():
            usable = [
                grant._replace(lineage=backed.get(grant.id, grant.lineage))
                for grant in held[author]
                if grant.id in backed or grant.id not in in_doubt
            ]
            authority = Authority(store.model, roles, usable, tree, chains[author])
            for grant in made:
                if grant.id not in backed and authority.could_make(grant):
                    backed[grant.id] = authority.lineage(author.id, grant.role, grant.object, grant.expires)
                    found = True
    return backed


async def has_administrator(store: Store, actor: Principal) -> bool:
    """A group that only tokens fill counts if the actor's token does: then we know it has a member."""
    roles = (await store.roles()).action(ADMINISTER).roles
    return await store.anyone_holds_for_good(roles, set(tags_of(actor)))
