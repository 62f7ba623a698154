"""The calls that show who has what. A user sees only the subtrees on which they hold `grant`."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from functools import partial

from ..core.decision import decide, granted_objects
from ..core.facts import path_of
from ..core.objects import Key, Object, entity_of, key_of
from ..core.records import CHANGE_KINDS, Change, Explanation, Grant, Node, Page, batch_of, page_of, page_size
from ..core.subjects import (
    Group,
    Principal,
    Subject,
    User,
    as_principal,
    group_tag,
    groups_in,
    subject_of,
    tag_of,
    user_id,
)
from ..engine.runtime import Runtime, Runtimes
from ..errors import Denied, InvalidInput, NotFound, shown, unknown
from ..model import GRANT, ROOT, Model, role_name, valid_name
from ..postgres.lookup import Extent
from ..postgres.store import Store, StoredGrant
from .delegation import find_unbacked, read_authority
from .granting import aware
from .holdings import FOR_GOOD, Holdings, subjects_of

_SCAN = 1000  # grants examined at a time when looking for unbacked ones


class Oversight:
    """The calls that read access. `actor` is None for trusted code."""

    def __init__(self, model: Model, runtimes: Runtimes, actor: Principal | None) -> None:
        self.model = model
        self._runtimes = runtimes
        self._actor = actor

    async def roles(self) -> dict[str, frozenset[str]]:
        """Every role's actions, fixed and run-time, by name."""
        roles = await (await self._runtimes.opened()).read(Store.roles)
        return dict(sorted(roles.actions.items()))

    async def grantable_roles(self, obj: Object) -> dict[str, datetime | None]:
        """The roles that can be handed out on the object, each with its latest expiry, if it has one."""
        runtime = await self._runtimes.opened()
        name, actor = runtime.well_formed(obj), self._actor
        roles = await self.roles()
        if actor is None:
            return dict.fromkeys(roles)
        authority = await runtime.read(lambda store: read_authority(store, actor, [name]))
        limits = {role: authority.limit(role, name) for role in roles}
        return {role: None if limit == FOR_GOOD else limit for role, limit in limits.items() if limit}

    async def grants(
        self,
        *,
        subject: Subject | None = None,
        held_by: User | None = None,
        role: str | None = None,
        obj: Object | None = None,
        within: Object | None = None,
        covering: Object | None = None,
        author: User | None = None,
        expired: bool | None = False,
        unbacked: bool = False,
        after: int | None = None,
        limit: int = 100,
    ) -> Page[Grant]:
        """Grants, oldest first: those made on `obj`, at or below `within`, or at or above `covering`.

        `expired=None` lists live and expired ones alike. `unbacked` keeps only those that their
        author could no longer make. `held_by` keeps those to that user, their groups or everyone.
        """
        runtime = await self._runtimes.opened()
        limit, cursor = page_size(limit), _cursor(after) or 0
        equal = {column: [value] for column, value in _filters(subject, role, author=author).items()}
        if role is not None:
            (await runtime.read(Store.roles)).require_known(role)
        if not isinstance(expired, bool | None):
            raise InvalidInput(f"expired is True, False or None, not {shown(expired)}.")
        if held_by is not None:
            principal = as_principal(held_by)
            held = await runtime.read(lambda store: subjects_of(store, principal))
            equal["subject"] = [tag for tag in equal.get("subject", held) if tag in held]
        if covering is not None:
            path = await self._overseen_path(runtime, covering)
            equal["object"] = _up_to(await self._tops(runtime), path)
        if obj is not None:
            name = await self._overseen(runtime, obj)
            equal["object"] = [name] if name in equal.get("object", [name]) else []
        # The objects named above are overseen, so no subtree has to be walked for them.
        tops = [ROOT] if "object" in equal and within is None else await self._tops(runtime, within)

        found: list[StoredGrant] = []
        step = max(_SCAN, limit + 1) if unbacked else limit + 1
        while len(found) <= limit:
            batch = await runtime.listings.grants(equal, tops, expired, cursor, step)
            found += await runtime.read(partial(find_unbacked, grants=batch)) if unbacked else batch
            if len(batch) < step:
                break
            cursor = batch[-1].id
        return page_of([grant.record() for grant in found], limit, lambda grant: grant.id)

    async def history(
        self,
        *,
        subject: Subject | None = None,
        role: str | None = None,
        obj: Object | None = None,
        within: Object | None = None,
        group: Group | None = None,
        actor: User | None = None,
        kind: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        newest_first: bool = False,
        after: int | None = None,
        limit: int = 100,
    ) -> Page[Change]:
        """Changes to grants, roles and memberships. Those with no living object lie under root alone."""
        runtime = await self._runtimes.opened()
        limit = page_size(limit)
        equal = _filters(subject, role, actor=actor)
        if obj is not None:
            equal["object"] = await self._overseen(runtime, obj)
        if group is not None:
            equal["container"] = group_tag(group)
        if kind is not None:
            if kind not in CHANGE_KINDS:
                raise InvalidInput(unknown("kind of change", kind, CHANGE_KINDS))
            equal["kind"] = kind
        period = aware(since, "since"), aware(until, "until")
        tops = await self._tops(runtime, within)
        if obj is not None and within is None and ROOT not in tops:
            tops = [equal["object"]]
        changes = await runtime.listings.history(equal, tops, period, newest_first, _cursor(after), limit + 1)
        return page_of(changes, limit, lambda change: change.id)

    async def members(self, group: Group) -> list[str | Group]:
        """All of the group's direct members: groups first, then users."""
        tag = group_tag(group)
        runtime = await self._as_administrator()
        return [m for m in map(subject_of, await runtime.listings.members(tag)) if isinstance(m, str | Group)]

    async def groups(self, *, after: str | None = None, limit: int = 100) -> Page[Group]:
        """The groups that have a member, a grant or a membership, by name."""
        limit, start = page_size(limit), "" if after is None else valid_name(after, "group name")
        runtime = await self._as_administrator()
        return page_of(await runtime.listings.groups(start, limit + 1), limit, lambda group: group.name)

    async def explain(self, user: User, action: str, obj: Object) -> Explanation:
        """Why `check` answers as it does, from the database rather than the cache."""
        runtime = await self._runtimes.opened()
        principal = as_principal(user)
        entity, name = runtime.canonical(obj)
        qualified = self.model.qualify(entity, action)
        if name is None:
            await self._overseen(runtime, ROOT)
            return Explanation(False, principal.id, qualified, shown(obj), False, [], [], [], [])
        await self._overseen(runtime, name)
        tops, actor = await self._tops(runtime), self._actor

        async def work(store: Store) -> Explanation:
            parents, roles = await store.parents([name]), await store.roles()
            path, asked = path_of(parents, name), roles.asked(entity, action)
            subjects = await subjects_of(store, principal)
            held = sorted(await store.grants_held(subjects, path), key=lambda grant: path.index(grant.object))
            deciding = Holdings(roles, held, parents).allowing(asked, name)
            allowing = [grant for grant in held if grant in deciding]
            # The verdict counts every grant, but those above the viewer's own subtree stay hidden.
            overseen = _up_to(tops, path)
            if actor and not (await read_authority(store, actor, [ROOT])).is_administrator():
                # How groups nest, and which others the user is in, is for administrators.
                subjects = {subject: (subject,) for subject in subjects}

            def visible(grants: Iterable[StoredGrant]) -> list[Grant]:
                return [
                    replace(grant.record(), via=groups_in(subjects[grant.subject]))
                    for grant in grants
                    if grant.object in overseen
                ]

            exists = name in path
            near = visible(grant for grant in held if grant not in allowing)
            verdict = bool(allowing), principal.id, qualified, name, exists
            whole_path = path if exists else [name, ROOT]
            return Explanation(*verdict, whole_path, visible(allowing), near, sorted(asked.roles))

        return await runtime.read(work)

    async def subtrees(self) -> list[Node]:
        """The highest objects that can be overseen: root, for trusted code."""
        runtime = await self._runtimes.opened()
        tops = set(await self._tops(runtime))
        parents = (await runtime.fresh_facts(None, tops)).parents
        # Round a loop each top lies under the others, and all are kept.
        paths = {top: path_of(parents, top) for top in tops}
        highest = [top for top in tops if all(top in paths[other] for other in tops.intersection(paths[top]))]
        labels = await runtime.listings.labels(highest)
        return sorted((Node(*entry) for entry in labels.items()), key=lambda node: (node.label, node.object))

    async def browse(
        self,
        entity: str,
        *,
        parent: Object | None = None,
        search: str | None = None,
        after: Key | None = None,
        limit: int = 100,
    ) -> Page[Node]:
        """An entity's objects in key order: the children of `parent`, or those whose label holds `search`."""
        runtime = await self._runtimes.opened()
        limit, parents = page_size(limit), self.model.entity(entity).parent
        start = None if after is None else runtime.key(entity, after)
        text = valid_name(search, "search text") if search else None
        above = None if parent is None else await self._overseen(runtime, parent)
        if above is not None and entity_of(above) not in (ROOT, *parents):
            raise InvalidInput(f"{entity!r} is not a child of {entity_of(above)!r}. Name one of its parents.")
        # Whoever oversees an object oversees its children.
        tops = await self._tops(runtime) if above is None else [ROOT]
        nodes = await runtime.listings.nodes(entity, tops, above, text, start, limit + 1)
        return page_of(nodes, limit, lambda node: runtime.key(entity, key_of(node.object)))

    async def trail(self, obj: Object) -> list[Node]:
        """The object and all above it, up to root, with their labels."""
        runtime = await self._runtimes.opened()
        name = runtime.well_formed(obj)
        path = await self._overseen_path(runtime, name)
        labels = await runtime.listings.labels(path)
        if name not in labels:
            raise NotFound(f"{name!r} does not exist.")
        return [Node(node, labels.get(node, node)) for node in path]

    async def labels(self, objects: Iterable[Object]) -> dict[str, str]:
        """The labels of those of the objects that exist and can be overseen."""
        runtime = await self._runtimes.opened()
        # Records can name entities that only another version's model has.
        known = self.model.at_or_below(ROOT)
        wanted = [obj for obj in batch_of(objects) if not isinstance(obj, str) or entity_of(obj) in known]
        names = {name for _, name in map(runtime.canonical, wanted) if name is not None}
        if self._actor:
            facts = await runtime.fresh_facts(self._actor, names)
            names = {name for name in names if decide(facts, facts.roles.action(GRANT), name)}
        return await runtime.listings.labels(names)

    async def _tops(self, runtime: Runtime, within: Object | None = None) -> list[str]:
        if within is not None:
            return [await self._overseen(runtime, within)]
        if self._actor is None:
            return [ROOT]
        facts = await runtime.fresh_facts(self._actor, (), Extent.ALL)
        known = self.model.at_or_below(ROOT)
        return [top for top in granted_objects(facts, facts.roles.action(GRANT)) if entity_of(top) in known]

    async def _overseen(self, runtime: Runtime, obj: Object) -> str:
        name = runtime.well_formed(obj)
        if self._actor:
            await self._overseen_path(runtime, name)
        return name

    async def _overseen_path(self, runtime: Runtime, obj: Object) -> list[str]:
        name = runtime.well_formed(obj)
        facts = await runtime.fresh_facts(self._actor, [name])
        if self._actor and not decide(facts, facts.roles.action(GRANT), name):
            raise Denied(f"To oversee {name!r} you need 'grant' there.")
        return path_of(facts.parents, name)

    async def _as_administrator(self) -> Runtime:
        runtime, actor = await self._runtimes.opened(), self._actor
        if actor:
            (await runtime.read(lambda store: read_authority(store, actor, [ROOT]))).require_administrator()
        return runtime


def _up_to(tops: list[str], path: list[str]) -> list[str]:
    """The part of the path that lies at or below one of the tops."""
    return path[: max((path.index(top) + 1 for top in set(path).intersection(tops)), default=0)]


def _filters(subject: Subject | None, role: str | None, **users: User | None) -> dict[str, str]:
    equal = {column: user_id(user) for column, user in users.items() if user is not None}
    if subject is not None:
        equal["subject"] = tag_of(subject)
    if role is not None:
        equal["role"] = role_name(role)
    return equal


def _cursor(after: object) -> int | None:
    if after is None or (type(after) is int and 0 <= after < 2**63):
        return after
    raise InvalidInput(f"after takes the .next of the page before, not {shown(after)}.")
