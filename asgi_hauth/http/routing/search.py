"""Picks the reader for an app, and finds what would go unseen in an app that has none."""

from __future__ import annotations

import functools
import importlib
import inspect
import sys
from collections.abc import Collection, Iterator
from types import FunctionType, ModuleType
from typing import Any

from ...annotations import Requires, authenticated
from ...errors import ConfigurationError
from ..guards.endpoints import Reader
from .bytecode import names_in
from .layers import closed_over
from .wrappers import Gatekeeper, framework_of, unwrap

_SEARCH_DEPTH = 4
_SEARCH_WIDTH = 200


def framework_module(framework: str) -> Any:
    return importlib.import_module(f"..frameworks.{framework}", __package__)


def reader_for(framework: str, app: Any, known: Collection[object] = ()) -> Reader:
    """`known` holds the routers that are being read already, to which the app may lead back."""
    reader: Reader = framework_module(framework).reader(app, known)
    return reader


def own_middleware(app: Any) -> Gatekeeper | None:
    """The HAuthMiddleware wrapped around the app or added to it."""
    stack = unwrap(app)
    around = next((wrapper for wrapper in stack.wrappers if isinstance(wrapper, Gatekeeper)), None)
    if around or stack.framework is None:
        return around
    added: Gatekeeper | None = framework_module(stack.framework).added_middleware(stack.core)
    return added


def unseen_annotation(app: object, known: Collection[object] = ()) -> str | None:
    """The problem, if an opaque app holds annotated routes: a rule for it would override their guards."""
    for inner in _apps_within(app):
        if any(getattr(inner, "router", inner) is other for other in known) or own_middleware(inner):
            continue
        try:
            endpoints = list(reader_for(str(framework_of(inner)), inner, known).endpoints())
        except ConfigurationError:
            continue
        for endpoint in endpoints:
            for mark in (mark for layer in endpoint.layers for mark in layer):
                if isinstance(mark, Requires) or mark == authenticated:
                    return (
                        f"cannot be seen into, so the {mark} on {endpoint.name} would be ignored. "
                        "Wrap that inner app in an HAuthMiddleware of its own."
                    )
    return None


def hear_hidden_errors() -> None:
    """Quart and Django turn an escaped refusal into a 500 even where they are out of our sight."""
    for framework, module in (("quart", "quart.app"), ("django", "django.core.handlers.asgi")):
        if module in sys.modules:
            framework_module(framework).hear_errors()


def _apps_within(app: object) -> Iterator[Any]:
    held, seen = [app], set()
    for _ in range(_SEARCH_DEPTH):
        deeper: list[object] = []
        for value in held[:_SEARCH_WIDTH]:
            if id(value) in seen or isinstance(value, Gatekeeper | type) or inspect.ismodule(value):
                continue
            seen.add(id(value))
            if framework_of(value):
                yield value
            else:
                deeper += _parts(value)
        held = deeper


def _parts(value: object) -> list[object]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if inspect.isfunction(value):
        return [*closed_over(value).values(), *(value.__defaults__ or ()), *_globals_of(value)]
    if not callable(value):
        return []
    call = inspect.getattr_static(type(value), "__call__", None)
    return [
        *getattr(value, "__dict__", {}).values(),
        *(_globals_of(call) if inspect.isfunction(call) else ()),
    ]


def _globals_of(function: FunctionType) -> list[object]:
    """What the function names in its own module, or in a module that it names."""
    if function.__globals__.get("__name__", "").startswith("asgi_hauth."):
        return []  # an annotation's own code leads to every router that was ever marked
    names = names_in(function.__code__)
    named = [function.__globals__.get(name) for name in names]
    named += [vars(each).get(name) for each in named if type(each) is ModuleType for name in names]
    # By type alone, since any other question would wake a lazy object such as Django's settings.
    return [each for each in named if callable(each) or type(each) in (dict, list, tuple)]
