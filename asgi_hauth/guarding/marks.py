"""Gathers the annotations that bear on an endpoint: its own, its wrappers' and its class's."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..annotations import marks_on, public
from .endpoints import OTHER_METHOD, Endpoint, Layer

_MAX_WRAPPERS = 100


def name_of(handler: object) -> str:
    *_, inner = unwrapped(handler)
    named: Any = inner if hasattr(inner, "__qualname__") else type(inner)
    return f"{named.__module__}.{named.__qualname__}"


def unwrapped(handler: object) -> Iterator[object]:
    """The handler, then each callable that it stands for."""
    for _ in range(_MAX_WRAPPERS):
        yield handler
        if isinstance(handler, functools.partial):
            handler = handler.func
        elif inspect.ismethod(handler) or isinstance(handler, staticmethod | classmethod):
            handler = handler.__func__
        elif "__wrapped__" in getattr(handler, "__dict__", ()):
            handler = vars(handler)["__wrapped__"]
        else:
            return


def own_marks(handler: object) -> Layer:
    return tuple(dict.fromkeys(mark for part in unwrapped(handler) for mark in marks_on(part)))


def without_public(layer: Layer) -> Layer:
    return tuple(mark for mark in layer if mark != public)


def class_layers(cls: type) -> tuple[Layer, ...]:
    return (marks_on(cls), *(without_public(marks_on(base)) for base in cls.__mro__[1:]))


def method_marks(cls: type, name: str) -> Layer:
    """A method's marks. An override that has none keeps those of the method it replaces."""
    for base in cls.__mro__:
        if name in vars(base) and (marks := own_marks(vars(base)[name])):
            return marks if base is cls else without_public(marks)
    return ()


def handler_layers(handler: object) -> tuple[Layer, ...]:
    """The layers of a function, a bound method or a callable object."""
    own = own_marks(handler)
    for part in unwrapped(handler):
        if inspect.ismethod(part):
            cls = part.__self__ if isinstance(part.__self__, type) else type(part.__self__)
            name = getattr(part, "__name__", "")
            if name not in vars(cls):
                own = without_public(own)
            return (own + method_marks(cls, name), marks_on(part.__self__), *class_layers(cls))
    *_, inner = unwrapped(handler)
    if inspect.isfunction(inner):
        return (own,)
    cls = inner if isinstance(inner, type) else type(inner)
    return (method_marks(cls, "__call__"), own, *class_layers(cls))


def marked_methods(cls: type) -> dict[str, Layer]:
    names = {name for base in cls.__mro__ for name, value in vars(base).items() if _is_method(value)}
    return {name: marks for name in sorted(names) if (marks := method_marks(cls, name))}


def closed_over(function: object) -> Iterator[object]:
    for cell in (function.__closure__ or ()) if inspect.isfunction(function) else ():
        with suppress(ValueError):  # a variable that is not assigned yet
            yield cell.cell_contents


def hidden_by_decorator(handler: object) -> str | None:
    """A decorator that drops a mark would leave the endpoint to the weaker guard of its router."""
    if own_marks(handler):
        return None
    *_, inner = unwrapped(handler)
    held = [inner]
    for _ in range(3):
        held = [value for outer in held for value in closed_over(outer) if inspect.isfunction(value)]
        for function in held:
            if lost := without_public(own_marks(function)):
                return (
                    f"is served by {name_of(inner)}, which hides the {lost[0]} on {name_of(function)}. "
                    "Use functools.wraps in that decorator, or put the annotation outermost."
                )
    return None


class ClassView:
    """The endpoints of a class that serves each HTTP method with the method of that name."""

    def __init__(self, base: Endpoint, cls: type, verbs: Iterable[str], dispatch: str, stock: type) -> None:
        """`stock` is the framework's base class, whose own methods run none of the app's code."""
        self._cls = cls
        self._verbs = {verb.upper() for verb in verbs}
        shared = (method_marks(cls, dispatch), *class_layers(cls), *base.layers)
        base = replace(base, name=name_of(cls), layers=shared)
        for name, marks in marked_methods(cls).items():
            if name != dispatch and name.upper() not in self._verbs and without_public(marks):
                base.problem = (
                    f"has {marks[0]} on {cls.__name__}.{name}, which serves no HTTP method by that name. "
                    "Move it to the class, or to a method such as get."
                )

        served: dict[str, set[str]] = {}
        for verb in sorted(self._verbs if base.methods is None else self._verbs & base.methods):
            name = "get" if verb == "HEAD" and not hasattr(cls, "head") else verb.lower()
            if getattr(cls, name, None) not in (None, getattr(stock, name, None)):
                served.setdefault(name, set()).add(verb)
        self.endpoints = [
            replace(
                base,
                name=f"{base.name}.{name}",
                methods=frozenset(methods),
                layers=(method_marks(cls, name), *shared),
                problem=base.problem or hidden_by_decorator(getattr(cls, name)),
            )
            for name, methods in served.items()
        ]
        self._by_verb = {verb: endpoint for endpoint in self.endpoints for verb in endpoint.methods or ()}
        self._stray = replace(
            base, methods=frozenset([OTHER_METHOD]), problem="has no handler for this method.", optional=True
        )
        self._other: Endpoint | None = None
        takes_the_rest = (dispatch, "method_not_allowed", "http_method_not_allowed")
        if any(getattr(cls, name, None) is not getattr(stock, name, None) for name in takes_the_rest):
            self._other = replace(base, optional=bool(served))
            self.endpoints.append(self._other)

    def endpoint_for(self, method: str) -> Endpoint | None:
        verb = method.upper()
        if verb in self._by_verb:
            return self._by_verb[verb]
        # Some releases dispatch to any attribute that the client names as its method.
        if verb not in self._verbs and hasattr(self._cls, method.lower()):
            return self._stray
        return self._other


def _is_method(value: object) -> bool:
    return inspect.isfunction(value) or isinstance(value, staticmethod | classmethod)
