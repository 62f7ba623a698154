"""Starlette and FastAPI: follows a request from router to router, and confirms the match at each."""

from collections.abc import Collection, Iterator

from starlette.applications import Starlette
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.routing import Host, Mount, Router
from starlette.types import ASGIApp, Scope

from ...guards.endpoints import Endpoint, RouteMatch
from ...guards.policy import Policy
from ...request import states_in
from ...routing.adapter import Adapter, Hops, MiddlewareBase, Placement, twin_of
from ...routing.entrance import Entrance
from ...routing.wrappers import own_middleware, unwrap
from . import fastapi
from .checkpoint import Checkpoint, install_checkpoint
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
        if scope.get("router") is self._top.router:  # they are left over from the scope's last request
            return self._top.match(scope, hops)
        # We are inside a mount, whose parameters the handlers get too.
        if names not in self._mounted:
            self._mounted[names] = RouterNode(self.app, RouteContext(params=names))
        return self._mounted[names].match(scope, hops)

    def attach(self, policy: Policy, inner: ASGIApp, entrance: Entrance) -> None:
        stack = unwrap(inner)
        if stack.core is self.app and stack.entry is not stack.core:
            # We are among a router's own middleware, and the checkpoint may have had to go in front of us.
            self.has_checkpoint = any(isinstance(each, Checkpoint) for each in stack.wrappers)
        self._top.watch_entry(entrance, itself=self.has_checkpoint)
        for node in self._top.nodes():
            if fastapi.is_fastapi(node.app):
                fastapi.document(node.app, node.context.path, node.endpoints, policy)

    def entered_at(self, place: object) -> list[Adapter]:
        return [_AtRouter(self.app, node) for node in self._top.nodes() if node.router is place]

    @staticmethod
    def watch_entry(app: Starlette | Router, entry: object, entrance: Entrance) -> None:
        if entry is not app:  # among the router's own middleware, which every request to it passes
            return
        # Routes and annotations may still be added, so nothing is read yet but the way to each router.
        routers = [app.router if isinstance(app, Starlette) else app]
        for router in routers:
            install_checkpoint(router).add_entrance(entrance, routers[0])
            for holder in (router, *fastapi.included_routers(router)):
                mounts = [route for route in holder.routes if isinstance(route, Mount | Host)]
                for stack in (unwrap(mount.app) for mount in mounts if not own_middleware(mount.app)):
                    if stack.framework == "starlette":
                        inner = getattr(stack.core, "router", stack.core)
                        routers += [] if any(inner is each for each in routers) else [inner]

    @staticmethod
    def added_middleware(app: Starlette | Router) -> MiddlewareBase | None:
        if not isinstance(app, Starlette):
            return unwrap(app.middleware_stack).hauth
        for cls, args, kwargs in app.user_middleware:
            if isinstance(cls, type) and issubclass(cls, MiddlewareBase):
                return twin_of(cls, app, *args, **kwargs)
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


class _AtRouter(Adapter):
    """Matches a request from one router on, with all the guards of the way to that router."""

    def __init__(self, app: Starlette | Router, node: RouterNode) -> None:
        self.app, self._node = app, node

    def endpoints(self) -> Iterator[Endpoint]:
        return self._node.endpoints()

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        return self._node.match(scope, hops, entering=False)


ADAPTER: type[Adapter] = StarletteAdapter
