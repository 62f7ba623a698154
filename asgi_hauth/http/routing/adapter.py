"""The one shape that every framework's module has, and what passes between it and the middleware."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterable
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, TypeAlias

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Scope

from ...annotations import Mark
from ..guards.endpoints import Endpoint, RouteMatch
from ..guards.policy import Coverage, Policy
from .entrance import Entrance

LifespanStep: TypeAlias = Callable[[], Awaitable[None]]
# The routers that a request will pass, which an adapter may note for its own checkpoint.
Hops: TypeAlias = list[Any]

building_twin: ContextVar[bool] = ContextVar("building_twin", default=False)


class Survey(NamedTuple):
    """What start-up and `hauth routes` learn about an app."""

    coverages: list[Coverage]
    strays: list[Mark]
    """The annotations that the app holds outside any route."""
    unreached: Callable[[bool], list[Mark]]
    """Those that nothing leads to. Given True, only those that no warning has named yet."""


class MiddlewareBase:
    """HAuthMiddleware, as the modules below it know it."""

    app: ASGIApp

    def _survey(self) -> Survey:
        raise NotImplementedError


def survey_of(middleware: MiddlewareBase) -> Survey:
    return middleware._survey()


def twin_of(build: Callable[..., MiddlewareBase], *args: Any, **kwargs: Any) -> MiddlewareBase:
    """A middleware like the one that the framework will build, to be read and never to serve."""
    token = building_twin.set(True)
    try:
        return build(*args, **kwargs)
    finally:
        building_twin.reset(token)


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
    is_per_route: bool = False
    """Whether the framework has built a middleware like this one for each of the app's routes."""

    def __init__(self, app: Any, known: Collection[object] = ()) -> None:
        """`known` holds the routers that are being read already, to which the app may lead back."""

    def endpoints(self) -> Iterable[Endpoint]: ...

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        """None where the framework answers by itself."""
        ...

    def attach(self, policy: Policy, inner: ASGIApp, entrance: Entrance) -> None:
        """Hooks into the app, once, before it serves. `inner` is what the middleware wraps."""
        return None

    def entered_at(self, place: object) -> list[Adapter]:
        """What matches a request that first meets our hook in this app or router: one for each way there."""
        return [self]

    @staticmethod
    def watch_entry(app: Any, entry: object, entrance: Entrance) -> None:
        """Has requests that are sent straight to a wrapped app go through the entrance, from now on.

        `entry` is what the middleware passes requests to in the end: the app, or one of its methods.
        """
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
    def view_middleware(app: object) -> list[object]:
        """The middleware that the app calls just before a view, in a framework that has such a kind."""
        return []

    @staticmethod
    def join_lifespan(inner: ASGIApp, start: LifespanStep, stop: LifespanStep) -> None:
        """For a framework that sends its middleware no lifespan events."""
        return None

    @staticmethod
    def hear_errors() -> None:
        """For a framework that turns an escaped refusal into a 500, even where it is out of our sight."""
        return None
