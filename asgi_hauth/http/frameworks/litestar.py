"""Litestar: asks its router from outside the app, or takes the router's answer from inside it."""

import functools
import inspect
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast
from uuid import UUID

import msgspec
from litestar import Litestar
from litestar.exceptions import HTTPException
from litestar.handlers import ASGIRouteHandler, HTTPRouteHandler, WebsocketListener
from litestar.routes import BaseRoute
from litestar.utils import normalize_path
from litestar.utils.sync import AsyncCallable
from starlette.types import ASGIApp, Scope

from ...annotations import annotations_on, attached_to
from ...errors import ConfigurationError
from ..guards.endpoints import ANYTHING, WEBSOCKET, Converter, Endpoint, Layer, RouteMatch
from ..guards.spellings import below_root
from ..request import states_in
from ..routing.adapter import Adapter, Hops, LifespanStep, MiddlewareBase, Placement, twin_of
from ..routing.entrance import Entrance, install_door
from ..routing.hidden import add_dependencies, hidden_behind
from ..routing.layers import handler_layers, method_layers, name_of, own_layer, without_public
from ..routing.opaque import unseen_annotation
from ..routing.registry import function_in
from ..routing.wrappers import own_middleware, unwrap

_KINDS: dict[type, str] = {int: ":int", UUID: ":uuid", Path: ":path"}


class LitestarAdapter(Adapter):
    """For a middleware around the app."""

    def __init__(self, app: Litestar, known: Collection[object] = ()) -> None:
        self.app: Any = app
        self._known = known
        self._routes_seen: list[Any] = []
        self._endpoints: dict[tuple[int, str], tuple[Any, Endpoint | None]] = {}

    def endpoints(self) -> Iterator[Endpoint]:
        for route, handler in self._handlers():
            if endpoint := self._endpoint(route, handler):
                yield endpoint

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        self._keep_checkpoints()
        path = scope["path"]
        if root_path := scope.get("root_path"):
            path = path.split(root_path, maxsplit=1)[-1]
        try:
            _, handler, path, params, template = self.app.asgi_router.handle_routing(
                path=normalize_path(path), method=scope.get("method")
            )
        except HTTPException:
            return None
        return self._match(handler, template, params, {**scope, "path": path})

    @staticmethod
    def watch_entry(app: Litestar, entry: object, entrance: Entrance) -> None:
        install_door(app, "asgi_handler", entrance)

    @staticmethod
    def added_middleware(app: Litestar) -> MiddlewareBase | None:
        for definition in app.middleware:
            cls = getattr(definition, "middleware", None) or getattr(definition, "func", None)
            if isinstance(cls, type) and issubclass(cls, MiddlewareBase):
                return twin_of(cast(Any, definition), app=app)
        return None

    @staticmethod
    def placement_inside(inner: ASGIApp, scope: Scope) -> Placement | None:
        app = _app_of_route(inner)
        return Placement(RoutedAdapter(app)) if app else None

    @staticmethod
    def join_lifespan(inner: ASGIApp, start: LifespanStep, stop: LifespanStep) -> None:
        """Litestar builds a middleware for each handler, and sends lifespan events to none of them."""
        app = _app_of_route(inner)
        if app and not any(isinstance(hook, _Hook) for hook in app.on_startup):
            app.on_startup.append(_Hook(start))
            app.on_shutdown.append(_Hook(stop))

    def routed(self, handler: Any, scope: Scope) -> RouteMatch | None:
        return self._match(handler, scope["path_template"], scope["path_params"], scope)

    def _keep_checkpoints(self) -> None:
        if self.app.routes == self._routes_seen:
            return
        self._routes_seen = list(self.app.routes)
        for _, handler in self._handlers():
            guards = handler.resolve_guards()
            if not any(isinstance(guard, _Checkpoint) for guard in guards):
                guards.insert(0, _Checkpoint(self.app, handler))

    def _match(self, handler: Any, template: str, params: dict[str, Any], scope: Scope) -> RouteMatch | None:
        """`scope` is as the handler will get it."""
        is_mount = getattr(handler, "is_mount", False)
        key = id(handler), "" if is_mount else template
        if key not in self._endpoints:
            routes = [route for route, each in self._handlers() if each is handler]
            fitting = [route for route in routes if is_mount or route.path_format == template]
            # Routes that differ only in their parameters' names share one template.
            fitting = fitting or [route for route in routes if set(route.path_parameters) == set(params)]
            self._endpoints[key] = handler, self._endpoint(fitting[0], handler)
        _, endpoint = self._endpoints[key]
        if endpoint is None:
            return None
        if is_mount:
            # Litestar has cut the mount's path off, even in the middle of a segment, and added a slash.
            rest = below_root({**scope, "root_path": ""})
            paths = tuple(each if each == "/" else each.removesuffix("/") for each in rest)
            return RouteMatch(endpoint, params, paths)
        return RouteMatch(endpoint, params)

    def _handlers(self) -> Iterator[tuple[Any, Any]]:
        for route in self.app.routes:
            for handler in getattr(route, "route_handlers", None) or [route.route_handler]:
                yield route, handler

    def _endpoint(self, route: Any, handler: Any) -> Endpoint | None:
        if getattr(handler.fn, "__qualname__", "").startswith("HTTPRoute.create_options_handler."):
            return None
        parts = [
            part if isinstance(part, str) else f"{{{part.name}{_KINDS.get(part.type, '')}}}"
            for part in route.path_components
        ]
        function = getattr(handler.fn, "_fn", None) or getattr(handler.fn, "func", handler.fn)
        endpoint = Endpoint(
            name=name_of(function),
            path="/" + "/".join(parts),
            methods=frozenset(handler.http_methods if isinstance(handler, HTTPRouteHandler) else [WEBSOCKET]),
            params=tuple(route.path_parameters),
            layers=_layers(handler, function),
            hidden=hidden_behind(function),
            code=(function,),
            rooted_tail=True,
            is_narrow=any(each.type not in (str, *_KINDS) for each in route.path_parameters.values()),
        )
        _read_arguments(endpoint, handler)
        if inspect.ismethod(function):
            endpoint.idle += _on_handlers_of(type(function.__self__))
        if isinstance(handler, ASGIRouteHandler):
            endpoint.methods = None
            endpoint.problem = unseen_annotation(function, [self.app, *self._known])
            if handler.is_mount:
                endpoint.path, endpoint.opaque = endpoint.path.rstrip("/") + ANYTHING, True
                if len(handler.paths) > 1:
                    endpoint.problem = "mounts one app at several paths. Give each path its own handler."
        return endpoint


class RoutedAdapter(LitestarAdapter):
    """For a middleware in `Litestar(middleware=[...])`, which gets requests that are routed already."""

    is_per_route = True

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        self._keep_checkpoints()
        return self.routed(scope["route_handler"], scope)

    def endpoints(self) -> Iterator[Endpoint]:
        if own_middleware(self.app) is None:
            raise ConfigurationError(
                "HAuthMiddleware is on a Litestar router, controller or handler, which leaves the other "
                "routes open. Give it to the app, in Litestar(middleware=[...])."
            )
        return super().endpoints()


ADAPTER: type[Adapter] = LitestarAdapter


def _app_of_route(inner: object) -> Litestar | None:
    route: Any = getattr(unwrap(inner).core, "__self__", None)
    if not isinstance(route, BaseRoute):
        return None
    handlers = getattr(route, "route_handlers", None) or [getattr(route, "route_handler", None)]
    app = handlers[0].ownership_layers[0] if handlers[0] else None
    return app if isinstance(app, Litestar) else None


@dataclass(eq=False)
class _Hook:
    """Our start-up or shutdown, which its class tells apart from the app's own hooks."""

    step: LifespanStep

    async def __call__(self) -> None:
        await self.step()


class _Checkpoint:
    """A guard, since Litestar picks the handler once more, by method, after all middleware has run."""

    def __init__(self, app: Litestar, handler: Any) -> None:
        self._app, self._handler = app, handler

    async def __call__(self, connection: Any, _: object) -> None:
        scope = connection.scope
        for state in states_in(scope, self._app):
            adapter = cast(LitestarAdapter, state.enforcer.adapter)
            await state.confirm(adapter.routed(self._handler, scope), scope)


def _layers(handler: Any, function: Any) -> tuple[Layer, ...]:
    own, *outer = handler_layers(function)
    owners = handler.ownership_layers[-2::-1]
    # Litestar merges each router's `opt`, annotations and all, into its handlers'.
    merged = {key for owner in owners for key in attached_to(owner)}
    annotations = tuple(each for key, each in attached_to(handler).items() if key not in merged)
    if inspect.ismethod(function):
        cls = type(function.__self__)
        if isinstance(function.__self__, WebsocketListener):
            own += tuple(each for layer in method_layers(cls).values() for each in layer)
        elif function.__name__ not in vars(cls):
            annotations = without_public(annotations)
    return (annotations + own, *outer, *(annotations_on(owner) for owner in owners))


def _on_handlers_of(controller: type) -> Layer:
    """Each of its handlers has a route of its own, or a subclass has replaced or removed it."""
    members = (value for base in controller.__mro__ for value in vars(base).values())
    return tuple(each for value in members if function_in(value) for each in own_layer(value))


def _read_arguments(endpoint: Endpoint, handler: Any) -> None:
    """How the handler and its dependencies convert each path parameter, and which they take elsewhere."""
    dependencies = handler.resolve_dependencies()
    converters: dict[str, tuple[Converter, ...]] = {}
    elsewhere = set()
    pending, seen = list(handler.parsed_fn_signature.parameters.items()), set()
    while pending:
        name, field = pending.pop()
        if name in dependencies:
            if name not in seen:
                seen.add(name)
                pending += dependencies[name].parsed_fn_signature.parameters.items()
            continue
        source = getattr(field.kwarg_definition, "name", None) or name
        if source != name:
            elsewhere.add(name)
        if source in endpoint.params and field.annotation not in (str, Any):
            convert = functools.partial(
                msgspec.convert, type=field.annotation, strict=False, dec_hook=handler.default_deserializer
            )
            converters[source] = (*converters.get(source, ()), convert)
    endpoint.converters, endpoint.elsewhere = converters, frozenset(elsewhere)
    calls = {name: provider.dependency for name, provider in dependencies.items()}
    calls = {name: call.func if isinstance(call, AsyncCallable) else call for name, call in calls.items()}
    add_dependencies(endpoint, [calls[name] for name in sorted(seen)])
    unused = (layer for name in calls.keys() - seen for layer in handler_layers(calls[name]))
    endpoint.idle = tuple(each for layer in unused for each in layer)
