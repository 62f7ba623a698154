"""The in-process aiocache backend for parent lookups."""

from collections.abc import Iterable, Mapping

from aiocache.base import BaseCache
from aiocache.serializers import NullSerializer

from ..core.facts import RowFacts
from ..model import ROOT
from .bounded import BoundedMap
from .changes import Changes

# Deeper than this, or round a loop, and the resolver walks link by link.
_STEPS = (None,) * 32


class ParentCache(BaseCache):  # type: ignore[misc]
    """Keeps one link for each object, so that a move evicts one entry, and gives them back as paths.

    None of its coroutines ever suspends, so no invalidation can land in the middle of a walk. The
    public methods are overridden because aiocache's wrappers cost twenty times the lookup.
    """

    NAME = "hauth"

    def __init__(self, capacity: int, changes: Changes | None = None) -> None:
        super().__init__(serializer=NullSerializer(), timeout=None)
        # What the rows' own columns say. Each is added and evicted together with its object's link.
        self.rows: dict[str, RowFacts] = {}
        self.entries: BoundedMap[str, str] = BoundedMap(capacity, on_remove=self._forget_row, changes=changes)

    async def get(self, key: str) -> list[str] | None:
        """The object and all above it, up to root. None unless every link is cached."""
        path, hot, all_hot = [key], self.entries.hot, True
        for _ in _STEPS:
            if key == ROOT:
                # Heating one link can push out another, and its row's facts with it.
                return path if all_hot or all(map(self.entries.__contains__, path[:-1])) else None
            try:
                key = hot[key]
            except KeyError:
                if (parent := self.entries.get(key)) is None:
                    return None
                key, all_hot = parent, False
            path.append(key)
        return None

    def peek(self, key: str) -> list[str] | None:
        """As `get`, of hot links alone, and so without changing anything."""
        path, hot = [key], self.entries.hot
        for _ in _STEPS:
            if key == ROOT:
                return path
            if not (key := hot.get(key, "")):
                return None
            path.append(key)
        return None

    async def multi_get(self, keys: Iterable[str]) -> list[str | None]:
        """Each object's own parent, for a path that is cached in part, is very deep, or loops."""
        return [self.entries.get(key) for key in keys]

    async def multi_set(self, pairs: Iterable[tuple[str, str]], rows: Mapping[str, RowFacts]) -> bool:
        entries = self.entries
        for obj, parent in pairs:
            # An entry that is here is still true, and keeps its standing.
            if obj not in entries:
                if obj in rows:
                    self.rows[obj] = rows[obj]
                entries.add(obj, parent)
        return True

    def evict_entity(self, entity: str) -> None:
        prefix = f"{entity}:"
        for obj in [obj for obj in self.entries if obj.startswith(prefix)]:
            self.entries.discard(obj)

    def evict_all(self) -> None:
        self.entries.clear()
        self.rows.clear()

    def _forget_row(self, obj: str, parent: str) -> None:
        self.rows.pop(obj, None)
