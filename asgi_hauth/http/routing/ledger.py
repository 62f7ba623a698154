"""Accounts for every annotation in the process: a guard claims it, or it is a fault, or it gets a warning.

A search for particular shapes would miss the next library. This needs to know none of them.
"""

from __future__ import annotations

import gc
import inspect
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, Final
from weakref import WeakSet, WeakValueDictionary

from starlette.types import ASGIApp

from ...annotations import Mark, annotations_on, authenticated, live_marks, public
from ...errors import ConfigurationError
from ..guards.endpoints import Endpoint, Layer, Unclaimed
from .adapter import Adapter, MiddlewareBase
from .bytecode import names_in
from .hidden import only_named_by
from .layers import methods_of, own_layer, unwrapped
from .reach import Reach
from .registry import framework_of, is_empty_router, is_stock, overridden_in
from .wrappers import own_middleware, unwrap

middlewares: Final[WeakSet[MiddlewareBase]] = WeakSet()
_ledgers: Final[WeakValueDictionary[int, Ledger]] = WeakValueDictionary()


class Ledger:
    """The annotations that one app holds and that none of its guards has read."""

    def __init__(self, adapter: Adapter, inner: ASGIApp) -> None:
        self._adapter, self._inner = adapter, inner
        self.strays: list[Mark] = []
        """Those that the app holds outside any route, so that no route's guards can speak for them."""
        self._code: dict[int, object] | None = None
        self._behind: dict[int, list[Mark]] = {}
        self._in_state: list[Mark] = []
        self._idle: set[Mark] = set()
        self._other_apps: list[object] = []

    @staticmethod
    def of(adapter: Adapter, inner: ASGIApp) -> Ledger:
        """Some frameworks build a middleware for each route, and those share one ledger."""
        ledger = Ledger(adapter, inner)
        return _ledgers.setdefault(id(adapter.app), ledger) if adapter.is_per_route else ledger

    def behind(self, endpoint: Endpoint) -> list[Unclaimed]:
        """What the endpoint's guards must imply, for it to let anybody in."""
        if self._code is None or any(id(code) not in self._code for code in endpoint.code):
            self.settle(endpoint)
        held = [mark for code in endpoint.code for mark in self._behind.get(id(code), ())]
        unclaimed = [Unclaimed(mark, is_stray=False) for mark in (*held, *self._in_state)]
        return unclaimed + [Unclaimed(mark, is_stray=True) for mark in self.strays]

    def settled(self) -> Ledger:
        if self._code is None:
            self.settle()
        return self

    def settle(self, *extra: Endpoint) -> None:
        """Looks at the app as it is now. `extra` holds endpoints that only a request has revealed."""
        endpoints = [*self._adapter.endpoints(), *extra]
        code = {id(each): each for endpoint in endpoints for each in endpoint.code}
        claimed = {mark for endpoint in endpoints for mark in _claimed_by(endpoint)}
        self._behind, self._in_state, self.strays, self._other_apps = {}, [], [], []
        self._idle = {mark for endpoint in endpoints for mark in _idle_in(endpoint)}
        guarded = {id(app) for app in self._apps_of_others()}
        # An app that cannot be read may import its routes only when they are first asked for.
        if _matter(set(live_marks) - claimed) or any(endpoint.opaque for endpoint in endpoints):
            self._find_unclaimed(code, claimed, guarded)
        self._find_lent(endpoints, guarded)
        found = [mark for marks in (*self._behind.values(), self._in_state, self.strays) for mark in marks]
        for mark in (*claimed, *found):
            mark.is_accounted_for = True
        self._code = code

    def unreached(self, only_new: bool) -> list[Mark]:
        """Those that no app in the process has claimed or failed on, and that no guarded app holds."""
        # An override may say `public` in place of `authenticated`.
        outranked = {mark for mark in self._idle if mark.annotation == authenticated}
        left = {mark for mark in _matter(live_marks) if not mark.is_accounted_for} - outranked
        left = {mark for mark in left if not (only_new and mark.is_reported)}
        if left:
            others = [*self._other_apps, *self._apps_of_others()]
            for mark in Reach(others, lambda router: False, ends={id(self._adapter.app)}).marks:
                mark.is_accounted_for = True
                left.discard(mark)
        if not left:
            return []
        # The rest may be on garbage, such as an app that a factory made for an earlier test.
        remaining = WeakSet(left)
        del left
        gc.collect()
        return sorted(remaining, key=lambda mark: mark.serial)

    def _find_unclaimed(self, code: dict[int, object], claimed: set[Mark], guarded: set[int]) -> None:
        app = self._adapter.app
        state = vars(app).get("state") if hasattr(app, "__dict__") and framework_of(app) else None
        excused = claimed | self._idle | _marks_on_overridden(app)

        def ends_structure(value: Any) -> bool:
            if is_empty_router(value):
                excused.update(_marks_of(annotations_on(value)))
            excused.update(_marks_on_overridden(value))
            return self._is_another_app(value, guarded)

        def ends_route(value: Any) -> bool:
            # What the app's routers hold is routed, and guarded there.
            is_router = value in structure and _only_routes(value)
            return is_router or self._is_another_app(value, guarded)

        tops = [top for top in (app, self._inner) if id(top) not in code]
        structure = Reach(tops, ends_structure, ends={*code, id(state)})
        routes = Reach([*code.values(), state], ends_route, ends={id(app)})
        for mark in _matter(set(routes.marks) - excused):
            for start in routes.starts_holding(mark):
                (self._in_state if start is state else self._behind.setdefault(id(start), [])).append(mark)
        self.strays = _matter(set(structure.marks) - set(routes.marks) - excused)
        if wrappers := unwrap(self._inner).wrappers if tops else []:
            # Middleware can answer by itself, whatever the guards of a route that holds the same code.
            ahead = Reach(wrappers[:1], lambda router: True)
            self.strays = _matter({*self.strays, *ahead.marks} - excused)

    def _find_lent(self, endpoints: list[Endpoint], guarded: set[int]) -> None:
        """A handler that one route claims may also have been handed to a library, say as a resolver."""
        handlers = [endpoint.code[0] for endpoint in endpoints if endpoint.code]
        routed = set(_matter(mark for handler in handlers for mark in _marks_on_function(handler)))
        own_packages = {_package(mark.holder) for mark in routed}
        starts = [each.code[0] for each in endpoints if each.code and _may_be_a_library(each, own_packages)]
        if not (routed and starts):
            return

        def ends_route(value: Any) -> bool:
            return _only_routes(value) or self._is_another_app(value, guarded)

        # A class has the handlers of its other routes.
        reach = Reach(starts, ends_route, ends={id(self._adapter.app)}, into_classes=False)
        for mark in _matter(routed.intersection(reach.marks)):
            for start in reach.starts_holding(mark):
                self._behind.setdefault(id(start), []).append(mark)

    def _apps_of_others(self) -> Iterator[object]:
        """What the other middlewares in the process are wrapped around."""
        for middleware in list(middlewares):
            core = unwrap(middleware.app).core
            if core is not self._adapter.app and core is not unwrap(self._inner).core:
                yield core

    def _is_another_app(self, value: Any, guarded: set[int]) -> bool:
        """Whether it has a middleware of its own, which accounts for what it holds."""
        if not framework_of(value):
            return False
        if value is self._adapter.app or value is unwrap(self._inner).core:
            return False
        with suppress(ConfigurationError):
            if id(value) in guarded or own_middleware(value):
                self._other_apps.append(value)
                return True
        return False


def _matter(marks: Iterable[Mark]) -> list[Mark]:
    """In the order of their making, and without `public`: to ignore that lets nobody in."""
    return sorted((mark for mark in marks if mark.annotation != public), key=lambda mark: mark.serial)


def _marks_of(layer: Layer) -> list[Mark]:
    return [each.mark for each in layer if each.mark]


def _marks_on_function(handler: object) -> list[Mark]:
    *_, inner = unwrapped(handler)
    return _marks_of(own_layer(handler)) if hasattr(inner, "__code__") else []


def _marks_on_overridden(app: object) -> set[Mark]:
    return {mark for dependency in overridden_in(app) for mark in _marks_of(own_layer(dependency))}


def _claimed_by(endpoint: Endpoint) -> list[Mark]:
    """Its guards enforce those in its layers, and refuse everyone unless they imply the hidden ones."""
    hidden = tuple(each.annotation for each in endpoint.hidden)
    return [mark for layer in (*endpoint.layers, hidden) for mark in _marks_of(layer)]


def _idle_in(endpoint: Endpoint) -> Iterator[Mark]:
    """Those on code that the endpoint holds, but is known not to run."""
    yield from _marks_of(endpoint.idle)
    for part in unwrapped(endpoint.code[0]) if endpoint.code else ():
        for named in only_named_by(part):
            yield from _marks_of(own_layer(named))
        if (owner := getattr(part, "__self__", None)) is not None:
            cls = owner if isinstance(owner, type) else type(owner)
            for _, method in methods_of(cls) if _calls_only_by_name(cls) else ():
                yield from _marks_of(own_layer(method))


def _calls_only_by_name(cls: type) -> bool:
    """Whether its code shows each call among its methods. A library's base class may call any of them."""
    packages = {_package(base.__module__) for base in cls.__mro__} - {_package(cls.__module__)}
    if any(map(_is_installed, packages)):
        return False
    parts = (part for _, method in methods_of(cls) for part in unwrapped(method))
    return not any("getattr" in names_in(part.__code__) for part in parts if hasattr(part, "__code__"))


def _may_be_a_library(endpoint: Endpoint, own_packages: set[str]) -> bool:
    """Whether its handler is a library's, or the app's own subclass of one or wrapper around one."""
    handler = endpoint.code[0]
    packages = {_package(endpoint.name)}
    is_app = not (inspect.isroutine(handler) or isinstance(handler, type))
    for part in (handler, unwrap(handler).core) if is_app else ():
        packages |= {_package(base.__module__) for base in type(part).__mro__}
    return endpoint.opaque or any(map(_is_installed, packages - own_packages))


def _only_routes(value: Any) -> bool:
    """A library's subclass of a router may hold more than routes, such as a GraphQL schema."""
    return is_stock(value) or not framework_of(value)


def _package(name: str) -> str:
    return name.partition(".")[0]


def _is_installed(package: str) -> bool:
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return "site-packages" in file or "dist-packages" in file
