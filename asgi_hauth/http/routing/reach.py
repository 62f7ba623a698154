"""Follows references from some objects to the annotations that they hold. It runs none of the app's code."""

import asyncio
import contextvars
import enum
import functools
import gc
import logging
import threading
import types
from collections import deque
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from typing import Any, Final

from ...annotations import Mark
from .adapter import MiddlewareBase
from .registry import is_routing_object, routes_kept_elsewhere

MAX_OBJECTS: Final = 500_000

# These lead to everything in the process.
_DEAD_ENDS: Final = (
    types.ModuleType,
    types.FrameType,
    types.TracebackType,
    types.GeneratorType,
    types.CoroutineType,
    types.AsyncGeneratorType,
    asyncio.AbstractEventLoop,
    asyncio.Future,
    contextvars.Context,
    logging.Logger,
    threading.Thread,
    MiddlewareBase,
)
_OUR_RECORDS: Final = ("asgi_hauth.http.", "asgi_hauth.authorizer", "asgi_hauth.engine.")
_CACHED_FUNCTION: Final = type(functools.cache(len))


class _Kind(enum.Enum):
    """What the walk makes of the objects of one type."""

    MARK = enum.auto()
    CLASS = enum.auto()
    ROUTING = enum.auto()
    DEAD_END = enum.auto()
    OTHER = enum.auto()


class Reach:
    """All that some objects hold, directly or not, short of any module's globals."""

    def __init__(
        self,
        starts: Iterable[object],
        stops_at: Callable[[Any], bool],
        ends: Container[int] = (),
        into_classes: bool = True,
    ) -> None:
        """Apart from `starts`, it does not look into the objects whose ids are in `ends`, nor into the
        apps, routers and routes that `stops_at` picks.
        """
        self.marks: list[Mark] = []
        self._starts = {id(each): each for each in starts}
        # Holding each object keeps its id its own.
        self._objects = dict(self._starts)
        self._holders: dict[int, list[int]] = {key: [] for key in self._starts}
        self._kinds: dict[int, _Kind] = {}
        pending = deque(self._starts.values())
        while pending and len(self._objects) < MAX_OBJECTS:
            holder = pending.popleft()
            for value in filter(gc.is_tracked, self._held_by(holder)):
                key = id(value)
                if key in self._objects:
                    self._holders[key].append(id(holder))
                    continue
                self._objects[key], self._holders[key] = value, [id(holder)]
                kind = self._kind_of(value)
                if kind is _Kind.MARK:
                    self.marks.append(value)
                elif key in ends or (kind is _Kind.ROUTING and stops_at(value)):
                    continue
                elif into_classes or kind is not _Kind.CLASS:
                    pending.append(value)

    def __contains__(self, value: object) -> bool:
        return id(value) in self._objects

    def starts_holding(self, mark: Mark) -> list[object]:
        above, seen = [id(mark)], {id(mark)}
        for key in above:
            holders = set(self._holders.get(key, ())) - seen
            seen |= holders
            above += holders
        return [self._starts[key] for key in above if key in self._starts]

    def _held_by(self, value: Any) -> list[Any]:
        # By type alone, since any other question would wake a lazy object.
        cls = type(value)
        if cls is types.FunctionType:
            parts = value.__closure__, value.__defaults__, value.__kwdefaults__
            # Asking for its `__dict__` would give each function an empty one.
            return [*parts, *(each for each in gc.get_referents(value) if _is_own_dict(each, value))]
        if cls is dict and ("__builtins__" in value or "__spec__" in value):  # a module's globals
            return []
        if cls is _CACHED_FUNCTION:  # its cache has the arguments of every app that called it
            return [vars(value)]
        kind = self._kind_of(value)
        held = [] if kind is _Kind.DEAD_END else gc.get_referents(value)
        if kind is _Kind.ROUTING:
            with suppress(Exception):  # the app's own first request will report it
                held += routes_kept_elsewhere(value)
        return held

    def _kind_of(self, value: object) -> _Kind:
        key = id(type(value))
        if key not in self._kinds:
            self._kinds[key] = _classify(value)
        return self._kinds[key]


def _is_own_dict(value: object, function: types.FunctionType) -> bool:
    """Its attributes or its type hints."""
    return type(value) is dict and value is not function.__globals__


def _classify(value: object) -> _Kind:
    cls = type(value)
    if cls is Mark:
        return _Kind.MARK
    if issubclass(cls, type):
        return _Kind.CLASS
    is_hook = cls.__name__ in ("Checkpoint", "Door")  # the app goes on behind these
    if issubclass(cls, _DEAD_ENDS) or (str(cls.__module__).startswith(_OUR_RECORDS) and not is_hook):
        return _Kind.DEAD_END
    return _Kind.ROUTING if is_routing_object(value) else _Kind.OTHER
