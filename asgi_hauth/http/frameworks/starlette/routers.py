"""Starlette: follows a request from router to router, by the routes' own `matches`."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any

from starlette._utils import get_route_path
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint, WebSocketEndpoint
from starlette.routing import Host, Match, Mount, Route, Router, WebSocketRoute
from starlette.types import Scope

from ....annotations import marks_on, public
from ....errors import ConfigurationError
from ...guards.endpoints import ANYTHING, WEBSOCKET, Endpoint, Found, Reader, Trail
from ...guards.index import ANY_SHAPE, PathIndex, Shape
from ...guards.policy import Policy
from ...guards.spellings import below_root
from ...guards.templates import Template
from ...routing.hidden import hidden_behind
from ...routing.layers import class_layers, handler_layers, marked_methods, name_of, own_marks, unwrapped
from ...routing.search import own_middleware, unseen_annotation
from ...routing.views import ClassView
from ...routing.wrappers import Gatekeeper, app_layers, unwrap
from . import fastapi
from .checkpoint import install_checkpoint
from .routes import Entry, Fallback, Place, has_stock_matching, template_of

_FULL, _NONE = Match.FULL, Match.NONE
_VERBS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "QUERY", "TRACE", "CONNECT"]


class Level:
    """One router, at one place in the app."""

    def __init__(self, app: Starlette | Router, place: Place, has_checkpoint: bool = True) -> None:
        self.app = app
        self.has_checkpoint = has_checkpoint
        self.router = app.router if isinstance(app, Starlette) else app
        if type(self.router).app not in fastapi.stock_dispatchers():
            raise ConfigurationError(
                f"{name_of(self.router)} overrides app(), so nobody can tell which route it will run. "
                "Do that work in a middleware, or mount the app behind a plain function and use rules."
            )
        inside = place.within(self.router) if app is self.router else place.within(app).within(self.router)
        self._place = replace(inside, routers=(*place.routers, self.router))
        self._sets_root_path = fastapi.is_fastapi(app)
        self._wrapper = None
        if place.behind_wrapper:
            self._wrapper = self._place.endpoint("its wrapper", ANYTHING, None, opaque=True, optional=True)
        self._state = attrgetter("routes", "default", *fastapi.version_attributes(self.router))
        install_checkpoint(self.router)
        self._read()

    def is_fresh(self) -> bool:
        # Lists compare their items by identity first, which takes a nanosecond or two a route.
        if self._state(self.router) != self._seen:
            return False
        return not self._included or list(map(self._state, self._included)) == self._included_seen

    def endpoints(self) -> Iterator[Endpoint]:
        if not self.is_fresh():
            self._read()
        for target in self._targets:
            if isinstance(target, Level):
                yield from target.endpoints()
            else:
                yield from target.endpoints if isinstance(target, ClassView) else [target]

    def apps(self) -> Iterator[tuple[Any, str, Level]]:
        yield self.app, self._place.path, self
        for target in self._targets:
            if isinstance(target, Level):
                yield from target.apps()

    def find(self, scope: Scope, trail: Trail, entering: bool = True) -> Found | None:
        """`entering` is false for a request that has passed the app's `__call__` already."""
        if self._sets_root_path and entering and (forced := getattr(self.app, "root_path", "")):
            scope = {**scope, "root_path": forced}
        if not self.is_fresh():
            self._read()
        index, root_path, method = self.index, scope.get("root_path"), scope.get("method")
        trail.append((self, index, scope["path"], root_path, method))
        path = get_route_path(scope) if root_path else scope["path"]
        # The routes' patterns end in `$`, which also matches before a final newline.
        entries = index.items if index.is_leaf or "\n" in path else index.candidates(path.split("/"))
        while True:
            wrong_method = False
            for matches, target, simple in entries:
                # `Route.matches` for the usual case, without the scope that it builds.
                if simple and method in simple.methods and scope["type"] == "http":
                    if not (groups := simple.path_regex.match(path)):
                        continue
                    params = groups.groupdict()
                    for name, convertor in simple.param_convertors.items():
                        params[name] = convertor.convert(params[name])
                    return (
                        target,
                        {**scope["path_params"], **params} if "path_params" in scope else params,
                        (),
                    )
                match, child = matches(scope)
                if match is _FULL:
                    return self._follow(target or child[fastapi.TARGET], scope, child, trail)
                wrong_method = wrong_method or match is not _NONE
            if entries is index.items:
                return (None if wrong_method else self._fall_back(scope)) or self._unserved(scope)
            # "No route" lets a request through unchecked, so that answer does not rest on our index.
            entries = index.items

    def _follow(self, target: Any, scope: Scope, child: Scope, trail: Trail) -> Found | None:
        params = child.get("path_params", scope.get("path_params", {}))
        if isinstance(target, Level):
            return target.find({**scope, **child}, trail)
        if isinstance(target, ClassView):
            endpoint = target.endpoint_for(scope["method"])
            return (endpoint, params, ()) if endpoint else self._unserved(scope)
        return target, params, _rest_of_path(scope, child) if target.opaque else ()

    def _unserved(self, scope: Scope) -> Found | None:
        """The router has no handler for the request, but a wrapper around it may have."""
        return (self._wrapper, scope.get("path_params", {}), below_root(scope)) if self._wrapper else None

    def _fall_back(self, scope: Scope) -> Found | None:
        if not self._fallbacks or self._redirects(scope):
            return None
        path = get_route_path(scope)
        chosen = fastapi.chosen_frontends(self.router, scope)
        for prefix, endpoint, group in self._fallbacks:
            if group is not chosen or (prefix and path != prefix and not path.startswith(f"{prefix}/")):
                continue
            if endpoint.methods is None or scope.get("method") in endpoint.methods:
                rest = tuple(each.removeprefix(prefix) or "/" for each in below_root(scope))
                return endpoint, scope.get("path_params", {}), rest
            return None
        if chosen is not None:
            raise LookupError("the router chose a frontend that we do not know")
        return None

    def _redirects(self, scope: Scope) -> bool:
        path = get_route_path(scope)
        if scope["type"] != "http" or not self.router.redirect_slashes or path == "/":
            return False
        other = {**scope, "path": scope["path"].rstrip("/") if path.endswith("/") else scope["path"] + "/"}
        return any(matches(other)[0] is not _NONE for matches, _, _ in self.index.items)

    def _read(self) -> None:
        router, place = self.router, self._place
        included = fastapi.included_routers(router)
        seen = [(list(routes), *rest) for routes, *rest in map(self._state, [router, *included])]
        targets: list[Any] = []

        def entry_for(route: Any, effective: Any, place: Place) -> Entry:
            target = _target(route, effective, place.within(route))
            targets.append(target)
            is_stock = has_stock_matching(route, effective)
            shape = _shape(route, effective) if is_stock else ANY_SHAPE
            is_simple = (
                is_stock and isinstance(route, Route) and effective.methods and type(target) is Endpoint
            )
            by_path = is_stock and not isinstance(route, Host)
            return Entry(shape, effective.matches, target, by_path, effective if is_simple else None)

        entries = list(fastapi.entries(router, place, entry_for))
        fallbacks = fastapi.frontends(router, place)
        if router.default != router.not_found:
            fallbacks.append(Fallback("", _opaque(router.default, place)))
        self.index = PathIndex([(each.shape, (each.matches, each.target, each.simple)) for each in entries])
        self._fallbacks = fallbacks
        self._targets = (
            targets + [each.endpoint for each in fallbacks] + [self._wrapper] * place.behind_wrapper
        )
        self.routes_by_path = all(entry.by_path for entry in entries)
        """Whether the path and the method are all that decides the route here."""
        self._included, self._included_seen, self._seen = included, seen[1:], seen[0]


class StarletteReader(Reader):
    has_checkpoint = True

    def __init__(self, app: Starlette | Router, known: Collection[object] = ()) -> None:
        self.app = app
        self._top = Level(app, Place(routers=tuple(known)))
        self._mounted: dict[tuple[str, ...], Level] = {}

    def endpoints(self) -> Iterator[Endpoint]:
        return self._top.endpoints()

    def find(self, scope: Scope, trail: Trail) -> Found | None:
        if "path_params" not in scope or not (names := tuple(scope["path_params"])):
            return self._top.find(scope, trail)
        # We are inside a mount, whose parameters the handlers get too.
        if names not in self._mounted:
            self._mounted[names] = Level(self.app, Place(params=names))
        return self._mounted[names].find(scope, trail)

    def attach(self, policy: Policy) -> None:
        for app, prefix, level in self._top.apps():
            if fastapi.is_fastapi(app):
                fastapi.document(app, prefix, level.endpoints, policy)


reader = StarletteReader


def added_middleware(app: Starlette | Router) -> Gatekeeper | None:
    if isinstance(app, Starlette):
        for cls, args, kwargs in app.user_middleware:
            if isinstance(cls, type) and issubclass(cls, Gatekeeper):
                build: Any = cls
                twin: Gatekeeper = build(app, *args, **kwargs)
                return twin
        return None
    return next(
        (each for each in unwrap(app.middleware_stack).wrappers if isinstance(each, Gatekeeper)), None
    )


def _target(route: Any, effective: Any, place: Place) -> Endpoint | ClassView | Level:
    """`effective` is the route as it stands under the prefixes of FastAPI's included routers."""
    if isinstance(route, Host):
        names = tuple(effective.param_convertors)
        return _mounted(effective.app, effective.app, replace(place, host=route.host).below("", names))
    if isinstance(route, Mount):
        names = tuple(name for name in effective.param_convertors if name != "path")
        place = place.below(template_of(effective).removesuffix(ANYTHING), names)
        return _mounted(route.app, getattr(route, "_base_app", route.app), place)
    if not isinstance(route, Route | WebSocketRoute):
        return _opaque(route, place)

    handler = route.endpoint
    methods = frozenset([WEBSOCKET] if isinstance(route, WebSocketRoute) else effective.methods or ())
    place = place.below(template_of(effective), tuple(effective.param_convertors))
    endpoint = place.endpoint(name_of(handler), "", methods or None)
    endpoint.cors = endpoint.cors or unwrap(route.app).cors
    *_, inner = unwrapped(handler)
    if isinstance(inner, type) and issubclass(inner, HTTPEndpoint):
        if handler is not inner:
            endpoint.layers = (own_marks(handler), *endpoint.layers)
            endpoint.hidden = hidden_behind(handler, besides=inner.__mro__)
        return ClassView(endpoint, inner, _VERBS, "dispatch", HTTPEndpoint)
    endpoint.hidden = hidden_behind(handler)
    if isinstance(inner, type) and issubclass(inner, WebSocketEndpoint):
        on_methods = tuple(mark for marks in marked_methods(inner).values() for mark in marks)
        endpoint.layers = (on_methods, marks_on(handler), *class_layers(inner), *endpoint.layers)
        return endpoint
    endpoint.layers = (*handler_layers(handler), *endpoint.layers)
    if not inspect.isroutine(inner):
        endpoint.layers = (*app_layers(handler), *endpoint.layers)
        endpoint.problem = unseen_annotation(handler, place.routers)
    fastapi.read_dependant(endpoint, getattr(effective, "dependant", None))
    return endpoint


def _mounted(outermost: Any, app: Any, place: Place) -> Endpoint | Level:
    """`outermost` is `app` inside the middleware that the mount adds."""
    whole, stack = unwrap(outermost), unwrap(app)
    place = replace(place, cors=place.cors or whole.cors)
    for wrapper in stack.wrappers:
        place = place.within(wrapper)
    if stack.is_plain and not place.params and own_middleware(outermost):
        # Its own middleware keeps it closed, so it needs nothing from ours.
        return replace(place, layers=(*place.layers, (public,))).endpoint(
            "its own HAuthMiddleware", ANYTHING, None, opaque=True
        )
    router = getattr(stack.core, "router", stack.core)
    if stack.framework != "starlette" or any(router is above for above in place.routers):
        return _opaque(app, place)
    place = replace(place, behind_wrapper=place.behind_wrapper or not stack.is_plain)
    # Mounting `router.app` skips the router's middleware, and our checkpoint with it.
    return Level(stack.core, place, has_checkpoint=stack.entry is stack.core)


def _opaque(app: Any, place: Place) -> Endpoint:
    endpoint = place.endpoint(name_of(app), ANYTHING, None, opaque=True)
    endpoint.layers = (*app_layers(app), *endpoint.layers)
    endpoint.hidden = hidden_behind(app)
    endpoint.problem = unseen_annotation(app, place.routers)
    return endpoint


def _shape(route: Any, effective: Any) -> Shape:
    return ANY_SHAPE if isinstance(route, Host) else Shape.of(Template(template_of(effective)).segments)


def _rest_of_path(scope: Scope, child: Mapping[str, Any]) -> tuple[str, ...]:
    """What a mounted app may take for its own path."""
    seen_by_app = below_root({**scope, **child})
    if not (seen_by_app and below_root(scope)):
        return ()
    # These differ where the server's `root_path` is not a prefix of the path.
    taken = len(child.get("root_path", "")) - len(scope.get("root_path", "")) if "root_path" in child else 0
    return tuple(dict.fromkeys([get_route_path(scope)[taken:] or "/", *seen_by_app]))
