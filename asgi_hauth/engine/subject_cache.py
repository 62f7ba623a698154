"""Cached grants and memberships, by subject."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeAlias

from ..core.facts import NO_GROUPS, Held, Holder
from ..core.subjects import EVERYONE_TAG, GROUP_PREFIX, USER_PREFIX
from .bounded import BoundedMap

# A user's stored groups, paired with the names from their token if there are any.
ReachKey: TypeAlias = frozenset[str] | tuple[frozenset[str], frozenset[str]]

_ENTRY_WEIGHT = 4  # an empty entry takes about the memory of four grants
_LARGE = 20  # grants; a group with fewer is cheaper to read again than to name in every query
_MOST_LARGE = 64


def _weigh(subject: str, holder: Holder) -> int:
    return _ENTRY_WEIGHT + len(holder.grants) + len(holder.groups)


def _weigh_reach(key: ReachKey, reach: frozenset[str]) -> int:
    return _ENTRY_WEIGHT + len(reach) + (sum(map(len, key)) if isinstance(key, tuple) else len(key))


def gather_holders(
    subjects: Iterable[str], find: Callable[[str], Holder | None]
) -> tuple[dict[str, Holder], list[str]]:
    """The subjects and all groups above them: those that were found, and those that were not."""
    found: dict[str, Holder] = {}
    missing = []
    waiting = list(subjects)
    seen = set(waiting)
    while waiting:
        subject = waiting.pop()
        if (holder := find(subject)) is None:
            missing.append(subject)
        else:
            found[subject] = holder
            waiting += holder.groups - seen
            seen |= holder.groups
    return found, missing


class HolderCache:
    """Everyone counts as a group here. A group's grants are kept once, however many members it has."""

    def __init__(self, capacity: int) -> None:
        self.users: BoundedMap[str, Holder] = BoundedMap(capacity, _weigh)
        self._groups: BoundedMap[str, Holder] = BoundedMap(capacity, _weigh, self._unindex)
        # By object, so that a check costs the same for a user in one group or fifty.
        self.group_grants: dict[str, dict[str, Held]] = {}
        self.reaches: BoundedMap[ReachKey, frozenset[str]] = BoundedMap(capacity // 4, _weigh_reach)
        # Replaced, never changed, so that a lookup can hold on to it.
        self.large_groups: dict[str, Holder] = {}

    def __len__(self) -> int:
        return len(self.users) + len(self._groups)

    def get(self, subject: str) -> Holder | None:
        if subject.startswith(USER_PREFIX):
            return self.users.get(subject.removeprefix(USER_PREFIX))
        return self._groups.get(subject)

    def reach(self, stored: frozenset[str], vouched: frozenset[str] = NO_GROUPS) -> frozenset[str] | None:
        """All groups with grants that a user is in, at any depth. None unless every group is cached."""
        key = (stored, vouched) if vouched else stored
        reach = self.reaches.get(key)
        if reach is None:
            first = [EVERYONE_TAG, *stored, *(GROUP_PREFIX + name for name in vouched)]
            found, missing = gather_holders(first, self._groups.get)
            # Reading one group can push out another, whose next change would then clear nothing.
            if missing or any(
                holder.oversized or group not in self._groups for group, holder in found.items()
            ):
                return None
            reach = frozenset(group for group, holder in found.items() if holder.grants)
            self.reaches.add(key, reach)
        return reach

    def add(self, subject: str, holder: Holder) -> None:
        if subject.startswith(USER_PREFIX):
            if (user := subject.removeprefix(USER_PREFIX)) not in self.users:
                self.users.add(user, holder)
        elif subject not in self._groups:
            for obj, held in holder.grants.items():
                self.group_grants.setdefault(obj, {})[subject] = held
            if len(holder.grants) >= _LARGE and len(self.large_groups) < _MOST_LARGE:
                self.large_groups = {**self.large_groups, subject: holder}
            self._groups.add(subject, holder)

    def evict(self, subject: str) -> None:
        if subject.startswith(USER_PREFIX):
            self.users.discard(subject.removeprefix(USER_PREFIX))
        else:
            self._groups.discard(subject)

    def clear(self) -> None:
        for part in (self.users, self._groups, self.group_grants, self.reaches):
            part.clear()
        self.large_groups = {}

    def _unindex(self, group: str, holder: Holder) -> None:
        for obj in holder.grants:
            del self.group_grants[obj][group]
            if not self.group_grants[obj]:
                del self.group_grants[obj]
        if group in self.large_groups:
            self.large_groups = {name: kept for name, kept in self.large_groups.items() if name != group}
        self.reaches.clear()
