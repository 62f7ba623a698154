"""The in-process aiocache backend that maps each object to its parent."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from aiocache.base import BaseCache
from aiocache.serializers import NullSerializer

from .bounded import BoundedMap


class ParentCache(BaseCache):  # type: ignore[misc]
    """None of its coroutines ever suspends, so no invalidation can land in the middle of a walk.

    The public methods are overridden because aiocache's wrappers cost twenty times the lookup.
    """

    NAME = "hauth"

    def __init__(self, capacity: int) -> None:
        super().__init__(serializer=NullSerializer(), timeout=None)
        self.entries: BoundedMap[str, str] = BoundedMap(capacity)

    async def get(self, key: str, default: str | None = None) -> str | None:
        return self.entries.hot.get(key) or self.entries.get(key) or default

    async def multi_set(self, pairs: Iterable[tuple[str, str]]) -> bool:
        entries = self.entries
        for obj, parent in pairs:
            # An entry that is here is still true, and keeps its standing.
            if obj not in entries:
                entries.add(obj, parent)
        return True

    async def _clear(self, namespace: str | None = None, _conn: Any = None) -> bool:
        self.entries.clear()
        return True

    def evict_entity(self, entity: str) -> None:
        prefix = f"{entity}:"
        for obj in [obj for obj in self.entries if obj.startswith(prefix)]:
            self.entries.discard(obj)
