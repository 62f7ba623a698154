"""Starlette and FastAPI: follows a request from router to router, and confirms the match at each."""

from collections.abc import Collection, Iterator
from typing import Any

from starlette.applications import Starlette
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.routing import Router
from starlette.types import ASGIApp, Scope

from ...guards.endpoints import Endpoint, RouteMatch
from ...guards.policy import Policy
from ...request import states_in
from ...routing.adapter import Adapter, Hops, MiddlewareBase, Placement
from ...routing.wrappers import unwrap
from . import fastapi
from .checkpoint import Checkpoint
from .routers import RouterNode
from .routes import RouteContext


class StarletteAdapter(Adapter):
    """Reads a Starlette or FastAPI app, or a bare router."""

    def __init__(self, app: Starlette | Router, known: Collection[object] = ()) -> None:
        self.app = app
        self._top = RouterNode(app, RouteContext(routers=tuple(known)))
        self._mounted: dict[tuple[str, ...], RouterNode] = {}

    def endpoints(self) -> Iterator[Endpoint]:
        return self._top.endpoints()

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        if "path_params" not in scope or not (names := tuple(scope["path_params"])):
            return self._top.match(scope, hops)
        # We are inside a mount, whose parameters the handlers get too.
        if names not in self._mounted:
            self._mounted[names] = RouterNode(self.app, RouteContext(params=names))
        return self._mounted[names].match(scope, hops)

    def attach(self, policy: Policy, inner: ASGIApp) -> None:
        stack = unwrap(inner)
        if stack.core is self.app and stack.entry is not stack.core:
            # We are among a router's own middleware, and the checkpoint may have had to go in front of us.
            self.has_checkpoint = any(isinstance(each, Checkpoint) for each in stack.wrappers)
        for node in self._top.nodes():
            if fastapi.is_fastapi(node.app):
                fastapi.document(node.app, node.context.path, node.endpoints, policy)

    @staticmethod
    def added_middleware(app: Starlette | Router) -> MiddlewareBase | None:
        if not isinstance(app, Starlette):
            return unwrap(app.middleware_stack).hauth
        for cls, args, kwargs in app.user_middleware:
            if isinstance(cls, type) and issubclass(cls, MiddlewareBase):
                build: Any = cls
                twin: MiddlewareBase = build(app, *args, **kwargs)
                return twin
        return None

    @staticmethod
    def placement_inside(inner: ASGIApp, scope: Scope) -> Placement | None:
        """`add_middleware` hands us one of the app's inner middlewares, not the app."""
        app, stack = scope.get("app"), unwrap(inner)
        if not isinstance(app, Starlette):
            return None
        if stack.framework:
            is_inner = any(isinstance(wrapper, ExceptionMiddleware) for wrapper in stack.wrappers)
            is_inside = is_inner and stack.core is app.router
        else:
            # A middleware of the app hides what it wraps, unless we are in one of the app's mounts.
            is_in_mount = any(states_in(scope, app))
            is_inside = StarletteAdapter.added_middleware(app) is not None and not is_in_mount
        return Placement(StarletteAdapter(app), stack.cors) if is_inside else None


ADAPTER: type[Adapter] = StarletteAdapter
