"""Works out where a middleware stands: around an app, inside one, or before one that cannot be read."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from starlette.applications import Starlette
from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.types import ASGIApp, Scope

from ..annotations import marks_on
from ..errors import ConfigurationError
from .frameworks.starlette.checkpoint import Checkpoint
from .guards.endpoints import Reader
from .request import visits_in
from .routing.layers import name_of
from .routing.opaque import OpaqueReader
from .routing.search import framework_module, reader_for, unseen_annotation
from .routing.wrappers import Stack, unwrap


class Site(NamedTuple):
    reader: Reader
    cors: CORSMiddleware | None = None
    """The CORS middleware between us and the app."""
    bypass: ASGIApp | None = None
    """The app itself, where a wrapper on the way to it may have handlers of its own."""


def locate(inner: ASGIApp, scope: Scope) -> Site:
    """`inner` is what the middleware wraps, and `scope` is from its first call."""
    if litestar := litestar_around(inner):
        return Site(framework_module("litestar").RoutedReader(litestar))
    stack = unwrap(inner)
    if host := _starlette_around(stack, scope):
        return Site(reader_for("starlette", host), stack.cors)
    if stack.framework is None:
        return Site(OpaqueReader(inner, unseen_annotation(inner)), stack.cors)
    for wrapper in stack.wrappers:
        if marks := marks_on(wrapper):
            raise ConfigurationError(
                f"{marks[0]} is on the middleware {name_of(wrapper)}. Put it on the app."
            )
    reader = reader_for(stack.framework, stack.core)
    if stack.framework == "starlette" and stack.entry is not stack.core:
        # We are among a router's own middleware, and the checkpoint may have had to go in front of us.
        reader.has_checkpoint = any(isinstance(each, Checkpoint) for each in unwrap(inner).wrappers)
    return Site(reader, stack.cors, None if stack.is_plain else stack.entry)


def litestar_around(inner: ASGIApp) -> Any:
    """The Litestar app, if `inner` is one of its routes: it applies middleware after routing."""
    return framework_module("litestar").app_of_route(inner) if "litestar.app" in sys.modules else None


def _starlette_around(stack: Stack, scope: Scope) -> Starlette | None:
    """The app whose `add_middleware` put us here. It hands us an inner middleware, not itself."""
    app = scope.get("app")
    if not isinstance(app, Starlette):
        return None
    if stack.framework:
        is_inside = any(isinstance(wrapper, ExceptionMiddleware) for wrapper in stack.wrappers)
        return app if is_inside and stack.core is app.router else None
    # A middleware of the app hides what it wraps, unless we are in one of the app's mounts.
    if framework_module("starlette").added_middleware(app) is None:
        return None
    return None if any(visit.gate.reader.app is app for visit in visits_in(scope)) else app
