"""Gathers the annotations that bear on an endpoint: its own, its wrappers' and its class's."""

import functools
import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import filterfalse
from types import FunctionType
from typing import Any, cast

from ...annotations import Annotation, annotated_classes, annotations_on, attached_to, authenticated, public
from ..guards.endpoints import Layer
from .bytecode import first_argument
from .registry import function_in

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
        elif function := function_in(handler):
            handler = function
        else:
            return


def own_layer(handler: object, besides: Iterable[object] = ()) -> Layer:
    """Leaves out the annotations that it has only as copies of those on `besides`."""
    copied = {key for other in besides for key in _attached(other)}
    return tuple(each for key, each in _attached(handler).items() if key not in copied)


def without_public(layer: Layer) -> Layer:
    return tuple(each for each in layer if each != public)


def class_layers(cls: type) -> tuple[Layer, ...]:
    return (annotations_on(cls), *(without_public(annotations_on(base)) for base in cls.__mro__[1:]))


def definitions(cls: type, name: str) -> list[object]:
    """A method, then each that it replaces."""
    return [vars(base)[name] for base in cls.__mro__ if name in vars(base)]


def methods_of(cls: type) -> Iterator[tuple[str, object]]:
    for base in cls.__mro__[:-1]:
        for name, value in vars(base).items():
            if issubclass(type(value), FunctionType | staticmethod | classmethod):
                yield name, value


def method_layer(cls: type, name: str) -> Layer:
    """A method's annotations, and all but `public` from each method that it replaces."""
    inherited = definitions(cls, name)
    own = own_layer(inherited.pop(0), inherited) if name in vars(cls) else ()
    outranked = (public, authenticated) if public in own else (public,)
    kept = (each for method in inherited for each in own_layer(method) if each not in outranked)
    return (*own, *kept)


def handler_layers(handler: object) -> tuple[Layer, ...]:
    """The layers of a function, a bound method or a callable object."""
    for part in unwrapped(handler):
        if inspect.ismethod(part):
            cls = part.__self__ if isinstance(part.__self__, type) else type(part.__self__)
            name = _name_in(cls, part.__func__)
            own = own_layer(handler, definitions(cls, name))
            if name not in vars(cls):
                own = without_public(own)
            return (own + method_layer(cls, name), annotations_on(part.__self__), *class_layers(cls))
    *_, inner = unwrapped(handler)
    if inspect.isfunction(inner):
        return (own_layer(handler), *_static_layers(list(unwrapped(handler))))
    cls = inner if isinstance(inner, type) else type(inner)
    return (method_layer(cls, "__call__"), own_layer(handler), *class_layers(cls))


def method_layers(cls: type) -> dict[str, Layer]:
    names = {name for name, _ in methods_of(cls)}
    return {name: annotations for name in sorted(names) if (annotations := method_layer(cls, name))}


def closed_over(function: FunctionType) -> dict[str, object]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that is not assigned yet
            variables[name] = cell.cell_contents
    return variables


def _attached(handler: object) -> dict[str, Annotation]:
    return {key: each for part in unwrapped(handler) for key, each in attached_to(part).items()}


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
    # The search is over every annotated class, and a view has dozens of ordinary methods.
    if not annotated_classes or first_argument(cast(FunctionType, parts[-1]).__code__) == "self":
        return
    classes: list[Any] = list(annotated_classes)
    names: dict[type, list[str]] = {}
    for cls in classes:
        classes += filterfalse(annotated_classes.__contains__, type.__subclasses__(cls))
        for base in cls.__mro__[:-1]:
            if base not in names:
                names[base] = _static_names(base, parts)
            for name in names[base]:
                layers = (method_layer(cls, name), *class_layers(cls))
                yield from layers if base is cls else map(without_public, layers)


def _static_names(cls: type, parts: list[object]) -> list[str]:
    methods = ((name, value) for name, value in vars(cls).items() if type(value) is staticmethod)
    return [name for name, method in methods if any(part is method.__func__ for part in parts)]
