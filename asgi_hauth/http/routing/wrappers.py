"""Looks through the middleware that is wrapped around an app."""

import inspect
from typing import Any, NamedTuple

from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.cors import CORSMiddleware

from ..guards.endpoints import Layer
from .adapter import MiddlewareBase
from .layers import handler_layers
from .registry import adapter_for, framework_of

_MAX_WRAPPERS = 100
# Modules whose middleware passes requests on to the app, and runs no handler of its own.
_PASSING = ("starlette.middleware.", "fastapi.middleware.", "uvicorn.middleware.proxy_headers", "asgi_hauth.")


class Stack(NamedTuple):
    """An app, and the middleware around it."""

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

    @property
    def hauth(self) -> MiddlewareBase | None:
        return next((wrapper for wrapper in self.wrappers if isinstance(wrapper, MiddlewareBase)), None)


def passes_on(wrapper: object) -> bool:
    if isinstance(wrapper, CORSMiddleware | MiddlewareBase):
        return True
    return type(wrapper).__module__.startswith(_PASSING) and not isinstance(wrapper, BaseHTTPMiddleware)


def own_middleware(app: Any) -> MiddlewareBase | None:
    """The HAuthMiddleware wrapped around the app or added to it."""
    stack = unwrap(app)
    if stack.hauth or stack.framework is None:
        return stack.hauth
    return adapter_for(stack.framework).added_middleware(stack.core)


def app_layers(app: object) -> tuple[Layer, ...]:
    """The annotations on an ASGI app and on the middleware around it."""
    stack = unwrap(app)
    return tuple(layer for part in (stack.core, *reversed(stack.wrappers)) for layer in handler_layers(part))


def unwrap(app: Any) -> Stack:
    wrappers: list[Any] = []
    while len(wrappers) < _MAX_WRAPPERS:
        # The methods `app` and `asgi_app` stand for their owner.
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
