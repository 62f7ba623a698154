"""Finds the annotations on what a handler holds and may run. A guard refuses any that it does not enforce."""

import functools
import inspect
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

from ...annotations import annotations_on
from ..guards.endpoints import Endpoint, Hidden
from .bytecode import accesses_in, first_argument
from .layers import class_layers, closed_over, handler_layers, methods_of, name_of, unwrapped, without_public
from .registry import is_routing_object

_MAX_VALUES = 1000
_MAX_MEMBERS = 200
_NAMES = [("__name__",), ("__qualname__",), ("__doc__",)]
_BINDING = (FunctionType, MemberDescriptorType, classmethod)


def hidden_behind(*handlers: object, besides: Iterable[object] = ()) -> tuple[Hidden, ...]:
    """`besides` holds the classes whose methods the caller accounts for itself."""
    found: dict[Hidden, None] = {}
    for value in behind(handlers, besides):
        # A proxy, such as a global `request`, raises at any question outside a request.
        with suppress(Exception):
            layers = class_layers(value) if isinstance(value, type) else handler_layers(value)
            annotations = (each for layer in layers for each in without_public(layer))
            found |= dict.fromkeys(Hidden(each, name_of(value)) for each in annotations)
    return tuple(found)


def add_dependencies(endpoint: Endpoint, calls: list[object]) -> None:
    """A dependency runs whatever is on the handler, so `public` there does not outrank its own."""
    annotations = tuple(each for call in calls for layer in handler_layers(call) for each in layer)
    endpoint.layers = (without_public(annotations), *endpoint.layers)
    endpoint.code += tuple(calls)
    # A class is only constructed, and its methods may be the handlers of other routes.
    endpoint.hidden += hidden_behind(*(call for call in calls if not isinstance(call, type)))


def behind(handlers: Iterable[object], besides: Iterable[object] = ()) -> Iterator[Any]:
    """The handlers, then the callables that they hold, nearest first."""
    pending = deque(handlers)
    seen = {_identity(value): value for value in besides}
    while pending and len(seen) < _MAX_VALUES:
        value = pending.popleft()
        if _identity(value) in seen or _is_out_of_bounds(value):
            continue
        seen[_identity(value)] = value
        yield value
        with suppress(Exception):
            for part in unwrapped(value):
                pending += (each for held in _held_by(part) for each in _callables(held))


def only_named_by(handler: object) -> Iterator[object]:
    """The functions in its closure of which it only reads an attribute, as it does to build a link."""
    if type(handler) is not FunctionType:
        return
    for name, value in closed_over(handler).items():
        uses = [access for access in accesses_in(handler.__code__) if access.variable == name]
        if type(value) is FunctionType and all(each.attributes[:1] in _NAMES for each in uses):
            yield value


def _held_by(value: Any) -> Iterator[object]:
    if isinstance(value, type):
        yield from (method for _, method in methods_of(value))
    elif isinstance(value, functools.partial):
        yield from (*value.args, *value.keywords.values())
    elif inspect.isfunction(value):
        yield from (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        yield from _in_closure(value)
    elif inspect.ismethod(value):
        for function in filter(inspect.isfunction, unwrapped(value.__func__)):
            for access in accesses_in(function.__code__):
                if access.variable == first_argument(function.__code__) and access.attributes:
                    yield _attribute(value.__self__, access.attributes)
    elif inspect.isfunction(call := inspect.getattr_static(type(value), "__call__", None)):
        yield MethodType(call, value)


def _in_closure(function: FunctionType) -> Iterator[object]:
    variables = closed_over(function)
    variables.pop("__class__", None)  # put there by `super()`
    for access in accesses_in(function.__code__) if variables else ():
        for held in _callables(_attribute(variables.get(access.variable), access.attributes)):
            # Passing on a sibling is how an app builds a link to it.
            if access.is_call or not _is_sibling(held, function):
                yield held


def _attribute(value: Any, names: tuple[str, ...]) -> object:
    """Follows the names without running a property or a `__getattr__`."""
    for name in names:
        if name in ("__call__", "__get__") or type(value) in (dict, list, tuple):
            break
        if value is None or _is_out_of_bounds(value):
            return None
        owner, value = value, inspect.getattr_static(value, name, None)
        if issubclass(type(owner), type):
            if type(value) is classmethod:
                value = value.__get__(None, owner)
        elif type(value) in _BINDING and value is inspect.getattr_static(type(owner), name, None):
            try:
                value = value.__get__(owner, type(owner))
            except AttributeError:  # a slot that is not filled yet
                return None
    return value


def _callables(value: Any) -> Iterator[object]:
    members = value.values() if type(value) is dict else value if type(value) in (list, tuple) else [value]
    return filter(callable, islice(members, _MAX_MEMBERS))


def _is_out_of_bounds(value: Any) -> bool:
    owner = value.__self__ if type(value) is MethodType else value
    if type(owner) is FunctionType or issubclass(type(owner), type):
        return False
    if type(owner) is ModuleType or type(owner).__module__.startswith("asgi_hauth."):
        return True
    # What such an object holds is routed, and guarded there.
    return is_routing_object(owner)


def _identity(value: Any) -> object:
    return (id(value.__func__), id(value.__self__)) if type(value) is MethodType else id(value)


def _is_sibling(value: object, function: FunctionType) -> bool:
    """Whether it is an annotated handler from the same enclosing function, as in an app factory."""
    if type(value) is not FunctionType or not annotations_on(value):
        return False
    one, other = value.__code__, function.__code__
    enclosing = {(code.co_filename, code.co_qualname.rpartition(".")[0]) for code in (one, other)}
    return one is not other and len(enclosing) == 1
