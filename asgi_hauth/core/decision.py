"""`check` on a warm cache, in one coroutine: a second would add a tenth to its cost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from ..engine.runtime import Latest
from ..model import ROOT
from .clock import now
from .objects import Object
from .subjects import Principal, User

# Deeper than this, or round a loop, and the general walk takes over.
_STEPS = (None,) * 32
_NOTHING: dict[str, Any] = {}


class WarmChecks(ABC):
    _latest: Latest

    @abstractmethod
    async def _check_in_full(self, user: User, action: str, obj: Object) -> bool:
        """For whatever is not cached, which includes all bad input: only valid names ever are."""

    async def check(self, user: User, action: str, obj: Object) -> bool:
        """Whether a grant on the object, or on one above it, gives the user the action."""
        memory, moment = self._latest.memory, now()
        holders, roles, reach = memory.holders, memory.roles, None
        if type(user) is str:
            if holder := holders.users.hot.get(user) or holders.users.get(user):
                reach = holders.reaches.hot.get(holder.groups)
                if reach is None:
                    reach = holders.reach(holder.groups)
        elif type(user) is Principal and (holder := holders.users.get(user.id)):
            reach = holders.reach(holder.groups, user.groups)
        else:
            holder = None

        if (
            holder
            and reach is not None
            and roles
            and moment < memory.trusted_until
            and not holder.oversized
            and type(obj) is str
            and type(action) is str
            and (allowing := roles.answered.get(action, _NOTHING).get(obj.partition(":")[0])) is not None
        ):
            node, parent_of, own = obj, memory.parents.get, holder.grants
            for _ in _STEPS:
                # Grants on an object count only once we know that it has a row.
                if node == ROOT:
                    parent = None
                elif (parent := await parent_of(node)) is None:
                    break
                if node in own:
                    for role, ends in own[node]:
                        if role in allowing and moment < ends:
                            memory.hits += 1
                            return True
                if reach and (of_groups := holders.group_grants.get(node)):
                    for group in of_groups.keys() & reach:
                        for role, ends in of_groups[group]:
                            if role in allowing and moment < ends:
                                memory.hits += 1
                                return True
                if parent is None:
                    memory.hits += 1
                    return False
                node = parent
        return await self._check_in_full(user, action, obj)
