"""Looks through the middleware that is wrapped around an app."""

from __future__ import annotations

import inspect
import sys
from typing import Any, NamedTuple

from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.cors import CORSMiddleware

from ..guards.endpoints import Layer
from .layers import handler_layers

_MAX_WRAPPERS = 100
# Modules whose middleware passes requests on to the app, and runs no handler of its own.
_PASSING = ("starlette.middleware.", "fastapi.middleware.", "uvicorn.middleware.proxy_headers", "asgi_hauth.")
_FRAMEWORKS = (
    ("starlette", "starlette.applications", "Starlette"),
    ("starlette", "starlette.routing", "Router"),
    ("litestar", "litestar.app", "Litestar"),
    ("quart", "quart.app", "Quart"),
    ("django", "django.core.handlers.asgi", "ASGIHandler"),
)


class Gatekeeper:
    """The base of HAuthMiddleware, by which the modules below it can tell one."""

    app: Any


class Stack(NamedTuple):
    wrappers: list[Any]
    """Outermost first."""
    entry: Any
    """What the last wrapper calls: the core, or one of its methods."""
    core: Any
    framework: str | None

    @property
    def is_plain(self) -> bool:
        """Whether all that serves requests here is the core."""
        return all(map(passes_on, self.wrappers))

    @property
    def cors(self) -> CORSMiddleware | None:
        return next((wrapper for wrapper in self.wrappers if isinstance(wrapper, CORSMiddleware)), None)


def passes_on(wrapper: object) -> bool:
    if isinstance(wrapper, CORSMiddleware | Gatekeeper):
        return True
    return type(wrapper).__module__.startswith(_PASSING) and not isinstance(wrapper, BaseHTTPMiddleware)


def framework_of(app: object) -> str | None:
    # An app of a framework that nobody has imported cannot exist.
    for framework, module, name in _FRAMEWORKS:
        if isinstance(app, getattr(sys.modules.get(module), name, ())):
            # Django's static files handler is an ASGIHandler only by name: it wraps the real one.
            return None if framework == "django" and "application" in vars(app) else framework
    return None


def app_layers(app: object) -> tuple[Layer, ...]:
    """The marks on an ASGI app and on the middleware around it."""
    stack = unwrap(app)
    return tuple(layer for part in (stack.core, *reversed(stack.wrappers)) for layer in handler_layers(part))


def unwrap(app: Any) -> Stack:
    wrappers: list[Any] = []
    while len(wrappers) < _MAX_WRAPPERS:
        # `Router.app` and `Quart.asgi_app` stand for their owner.
        is_entry = inspect.ismethod(app) and app.__name__ in ("app", "asgi_app")
        core = app.__self__ if is_entry else app
        if framework := framework_of(core):
            return Stack(wrappers, app, core, framework)
        held = (getattr(app, name, None) for name in ("app", "application", "asgi_app", "inner", "_app"))
        inner = next(filter(callable, held), None)
        if inner is None or isinstance(app, type):
            break
        wrappers.append(app)
        app = inner
    return Stack(wrappers, app, app, None)
