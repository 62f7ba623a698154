"""Gathers the annotations that bear on an endpoint: its own, its wrappers' and its class's."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import filterfalse
from types import FunctionType
from typing import Any

from ...annotations import Annotation, authenticated, marked_classes, marks_on, public, stamps_on
from ..guards.endpoints import Layer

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
        elif hasattr(type(handler), "ownership_layers") and (function := getattr(handler, "_fn", None)):
            handler = function  # of a Litestar handler
        else:
            return


def own_marks(handler: object, besides: Iterable[object] = ()) -> Layer:
    """Leaves out the marks that it has only as copies of those on `besides`."""
    copied = {key for other in besides for key in _stamps(other)}
    return tuple(dict.fromkeys(mark for key, mark in _stamps(handler).items() if key not in copied))


def without_public(layer: Layer) -> Layer:
    return tuple(mark for mark in layer if mark != public)


def class_layers(cls: type) -> tuple[Layer, ...]:
    return (marks_on(cls), *(without_public(marks_on(base)) for base in cls.__mro__[1:]))


def definitions(cls: type, name: str) -> list[object]:
    """A method, then each that it replaces."""
    return [vars(base)[name] for base in cls.__mro__ if name in vars(base)]


def methods_of(cls: type) -> Iterator[tuple[str, object]]:
    for base in cls.__mro__[:-1]:
        for name, value in vars(base).items():
            if issubclass(type(value), FunctionType | staticmethod | classmethod):
                yield name, value


def method_marks(cls: type, name: str) -> Layer:
    """A method's marks, and all but `public` from each method that it replaces."""
    inherited = definitions(cls, name)
    own = own_marks(inherited.pop(0), inherited) if name in vars(cls) else ()
    outranked = (public, authenticated) if public in own else (public,)
    kept = (mark for method in inherited for mark in own_marks(method) if mark not in outranked)
    return tuple(dict.fromkeys((*own, *kept)))


def handler_layers(handler: object) -> tuple[Layer, ...]:
    """The layers of a function, a bound method or a callable object."""
    for part in unwrapped(handler):
        if inspect.ismethod(part):
            cls = part.__self__ if isinstance(part.__self__, type) else type(part.__self__)
            name = _name_in(cls, part.__func__)
            own = own_marks(handler, definitions(cls, name))
            if name not in vars(cls):
                own = without_public(own)
            return (own + method_marks(cls, name), marks_on(part.__self__), *class_layers(cls))
    *_, inner = unwrapped(handler)
    if inspect.isfunction(inner):
        return (own_marks(handler), *_static_layers(list(unwrapped(handler))))
    cls = inner if isinstance(inner, type) else type(inner)
    return (method_marks(cls, "__call__"), own_marks(handler), *class_layers(cls))


def marked_methods(cls: type) -> dict[str, Layer]:
    names = {name for name, _ in methods_of(cls)}
    return {name: marks for name in sorted(names) if (marks := method_marks(cls, name))}


def closed_over(function: FunctionType) -> dict[str, object]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that is not assigned yet
            variables[name] = cell.cell_contents
    return variables


def _stamps(handler: object) -> dict[str, Annotation]:
    return {key: mark for part in unwrapped(handler) for key, mark in stamps_on(part).items()}


def _name_in(cls: type, function: object) -> str:
    """A decorator may have given the function another name than its class has for it."""
    for base in cls.__mro__[:-1]:
        for name, value in vars(base).items():
            if not (callable(value) or type(value) is classmethod):
                continue
            is_proxy = hasattr(type(value), "__getattr__")
            if not is_proxy and any(part is function for part in unwrapped(value)):
                return name
    return getattr(function, "__name__", "")


def _static_layers(parts: list[object]) -> Iterator[Layer]:
    """Nothing says through which class a static method was routed, so all that have it count."""
    classes: list[Any] = list(marked_classes)
    for cls in classes:
        classes += filterfalse(marked_classes.__contains__, type.__subclasses__(cls))
        for base in cls.__mro__[:-1]:
            for name, value in vars(base).items():
                if type(value) is staticmethod and any(part is value.__func__ for part in parts):
                    layers = (method_marks(cls, name), *class_layers(cls))
                    yield from layers if base is cls else map(without_public, layers)
