"""Narrows a long list of path patterns to the few that a path could match, in their order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Final, Generic, NamedTuple, TypeVar

from .templates import Segment

_Item = TypeVar("_Item")

# Trying this many costs no more than another step down the tree.
_FEW: Final = 2


class Shape(NamedTuple):
    """A pattern's segments, None for any text. If `open`, anything may follow them."""

    segments: tuple[str | None, ...]
    open: bool

    @classmethod
    def of(cls, segments: Iterable[Segment], fold: Callable[[str], str] = str) -> Shape:
        keys: list[str | None] = []
        for segment in segments:
            if segment.is_tail:
                return cls(tuple(keys), True)
            keys.append(None if segment.names else fold(segment.literals[0]))
        return cls(tuple(keys), False)


ANY_SHAPE: Final = Shape((), True)


class PathIndex(Generic[_Item]):
    """A tree with one level per segment. Branches grow on first use, and only for known literals."""

    __slots__ = ("_branches", "_depth", "_ending", "_entries", "_literals", "is_leaf", "items")

    def __init__(self, entries: Sequence[tuple[Shape, _Item]], depth: int = 0) -> None:
        self._entries = entries
        self._depth = depth
        self._branches: dict[str | None, PathIndex[_Item]] = {}
        self._literals = {shape.segments[depth] for shape, _ in entries if depth < len(shape.segments)}
        self._ending = [item for shape, item in entries if len(shape.segments) <= depth]
        self.items = [item for _, item in entries]
        self.is_leaf = len(entries) <= _FEW or not self._literals

    def candidates(self, segments: Iterable[str]) -> list[_Item]:
        node = self
        for segment in segments:
            if node.is_leaf:
                return node.items
            key = segment if segment in node._literals else None
            node = node._branches.get(key) or node._grow(key)
        return node._ending

    def _grow(self, key: str | None) -> PathIndex[_Item]:
        depth = self._depth
        fitting = [
            (shape, item)
            for shape, item in self._entries
            if (shape.segments[depth] in (None, key) if depth < len(shape.segments) else shape.open)
        ]
        return self._branches.setdefault(key, PathIndex(fitting, depth + 1))
