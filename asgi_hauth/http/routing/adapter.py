"""The one shape that every framework's module has, and what passes between it and the middleware."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import Any, NamedTuple, Protocol, TypeAlias

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Scope

from ..guards.endpoints import Endpoint, RouteMatch
from ..guards.policy import Coverage, Policy

LifespanStep: TypeAlias = Callable[[], Awaitable[None]]
# The routers that a request will pass, which an adapter may note for its own checkpoint.
Hops: TypeAlias = list[Any]


class MiddlewareBase:
    """HAuthMiddleware, as the modules below it know it."""

    app: ASGIApp

    def coverage(self) -> list[Coverage]:
        raise NotImplementedError


class Placement(NamedTuple):
    """Where a middleware stands, in relation to the app that it guards."""

    adapter: Adapter
    cors: CORSMiddleware | None = None
    """The CORS middleware between us and the app."""
    bypass: ASGIApp | None = None
    """The app itself, where a wrapper on the way to it may have handlers of its own."""


class Adapter(Protocol):
    """Asks one app's router which endpoint a request will reach. Only the first three methods are needed."""

    app: Any
    has_checkpoint: bool = True
    """Whether the match is confirmed inside the app, after its other middleware."""

    def __init__(self, app: Any, known: Collection[object] = ()) -> None:
        """`known` holds the routers that are being read already, to which the app may lead back."""

    def endpoints(self) -> Iterable[Endpoint]: ...

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        """None where the framework answers by itself."""
        ...

    def attach(self, policy: Policy, inner: ASGIApp) -> None:
        """Hooks into the app, once, before it serves. `inner` is what the middleware wraps."""
        return None

    @staticmethod
    def added_middleware(app: Any) -> MiddlewareBase | None:
        """The HAuthMiddleware that was added to the app in the framework's own way."""
        return None

    @staticmethod
    def placement_inside(inner: ASGIApp, scope: Scope) -> Placement | None:
        """Where such a middleware stands. None if `inner` is not from inside one of this framework's apps."""
        return None

    @staticmethod
    def join_lifespan(inner: ASGIApp, start: LifespanStep, stop: LifespanStep) -> None:
        """For a framework that sends its middleware no lifespan events."""
        return None

    @staticmethod
    def hear_errors() -> None:
        """For a framework that turns an escaped refusal into a 500, even where it is out of our sight."""
        return None
