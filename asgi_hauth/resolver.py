"""The walk from an object up to root, on cached facts where the lease allows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from .cache.fetcher import Fetcher
from .cache.holders import gather_holders
from .cache.memory import Memory
from .clock import now
from .facts import Holder, Roles, path_of
from .model import ROOT
from .postgres.lookup import Scope
from .subjects import Principal, tags_of

# Deeper than this, or round a loop, and the warm check hands over to the general walk.
_STEPS = (None,) * 32


@dataclass(slots=True)
class View:
    """One user's grants, and the parents above some objects."""

    parents: Mapping[str, str | None]
    holders: Iterable[Holder]
    roles: Roles

    def path(self, obj: str) -> list[str]:
        return path_of(self.parents, obj)

    def roles_on(self, obj: str) -> set[str]:
        """The roles that the user holds on the object, directly or from above."""
        moment, path = now(), self.path(obj)
        return {
            role
            for holder in self.holders
            if holder.grants
            for node in path
            for role, ends in holder.grants.get(node, ())
            if moment < ends
        }

    def granted(self, roles: frozenset[str]) -> list[str]:
        """The objects on which the user was given one of the roles."""
        moment = now()
        return sorted(
            {
                obj
                for holder in self.holders
                for obj, held in holder.grants.items()
                for role, ends in held
                if role in roles and moment < ends
            }
        )


class Resolver:
    def __init__(self, memory: Memory, fetcher: Fetcher) -> None:
        self._memory = memory
        self._fetcher = fetcher

    async def view(
        self,
        user: Principal | None,
        objects: Collection[str],
        scope: Scope,
        deadline: float,
        cached: bool = True,
    ) -> View:
        """`scope` says which of the user's grants are needed."""
        memory = self._memory
        subjects = tags_of(user) if user else []
        for _ in range(2):
            if not cached or now() >= memory.trusted_until:
                break
            invalidations = memory.invalidations
            view = await self._cached_view(subjects, objects, deadline)
            if view is None:
                break
            # Otherwise it might join an old grant to a new parent, and allow what was never allowed.
            if memory.invalidations == invalidations and now() < memory.trusted_until:
                return view
        memory.misses += 1
        facts = await self._fetcher.fetch(objects, subjects, True, scope, deadline)
        assert facts.roles is not None
        return View(facts.parents, gather_holders(subjects, facts.holders.get)[0].values(), facts.roles)

    async def _cached_view(
        self, subjects: list[str], objects: Collection[str], deadline: float
    ) -> View | None:
        memory = self._memory
        roles = memory.roles
        holders, unknown_subjects = gather_holders(subjects, memory.holders.get)
        if any(holder.oversized for holder in holders.values()):
            return None
        parents: dict[str, str | None] = {}
        unknown_objects = set()
        for obj in objects:
            while obj != ROOT and obj not in parents:
                if (parent := await memory.parents.get(obj)) is None:
                    unknown_objects.add(obj)
                    break
                parents[obj], obj = parent, parent
        if roles is not None and not unknown_objects and not unknown_subjects:
            memory.hits += 1
            return View(parents, holders.values(), roles)

        memory.misses += 1
        facts = await self._fetcher.fetch(
            unknown_objects, unknown_subjects, roles is None, Scope.CACHEABLE, deadline
        )
        holders |= gather_holders(unknown_subjects, facts.holders.get)[0]
        roles = roles or facts.roles
        if roles is None or any(holder.oversized for holder in holders.values()):
            return None
        return View(parents | facts.parents if parents else facts.parents, holders.values(), roles)


async def warm_check(memory: Memory, user: object, action: str, obj: str) -> bool | None:
    """The answer if all that it takes is cached, else None. Only valid ids are ever cached."""
    moment, roles = now(), memory.roles
    if moment >= memory.trusted_until or roles is None:
        return None
    holders = memory.holders
    if type(user) is str:
        holder = holders.users.hot.get(user) or holders.users.get(user)
        if holder is None:
            return None
        reach = holders.reaches.hot.get(holder.groups)
        if reach is None:
            reach = holders.reach(holder.groups)
    elif type(user) is Principal and (holder := holders.users.get(user.id)):
        reach = holders.reach(holder.groups, user.groups)
    else:
        return None
    if reach is None or holder.oversized:
        return None
    allowing = roles.answered.get((obj.partition(":")[0], action))
    if allowing is None:
        return None

    parent_of, own, of_groups = memory.parents.get, holder.grants, holders.group_grants
    for _ in _STEPS:
        # Grants on an object count only once we know that it has a row.
        parent = None
        if obj != ROOT and (parent := await parent_of(obj)) is None:
            return None
        if obj in own:
            for role, ends in own[obj]:
                if role in allowing and moment < ends:
                    memory.hits += 1
                    return True
        if reach and obj in of_groups:
            for group in of_groups[obj].keys() & reach:
                for role, ends in of_groups[obj][group]:
                    if role in allowing and moment < ends:
                        memory.hits += 1
                        return True
        if parent is None:
            memory.hits += 1
            return False
        obj = parent
    return None
