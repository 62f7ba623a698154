"""The walk from an object up to root, on cached facts where the lease allows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from ..core.clock import now
from ..core.facts import Holder, Roles, path_of
from ..core.objects import entity_of
from ..core.subjects import Principal, tags_of
from ..model import ROOT
from ..postgres.lookup import Scope
from .fetcher import Fetcher
from .local_cache import Memory
from .subject_cache import gather_holders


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

    def allows(self, action: str, obj: str) -> bool:
        return not self.roles.allowing(entity_of(obj), action).isdisjoint(self.roles_on(obj))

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
