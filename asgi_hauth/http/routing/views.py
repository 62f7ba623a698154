"""Class-based views, which serve each HTTP method with the method of that name."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import FunctionType, NoneType
from typing import TypeGuard

from ...annotations import authenticated
from ..guards.endpoints import OTHER_METHOD, Endpoint, Hidden
from .bytecode import attributes_of, first_argument, sets_request_method
from .hidden import behind, hidden_behind
from .layers import (
    class_layers,
    definitions,
    method_layer,
    method_layers,
    name_of,
    own_layer,
    unwrapped,
    without_public,
)


class ClassView:
    """The endpoints of one such class, at one path."""

    def __init__(
        self,
        base: Endpoint,
        cls: type,
        verbs: Iterable[str],
        dispatch: str,
        stock: type,
        actions: Mapping[str, str] | None = None,
        other_actions: Iterable[str] = (),
    ) -> None:
        """`stock` is the framework's base class, whose own methods run none of the app's code.

        `actions` is for a class that serves verbs with methods of other names, as `{"get": "list"}` does.
        `other_actions` are those that it may serve at other paths.
        """
        self._cls, self._actions = cls, actions or {}
        self._verbs = {verb.upper() for verb in verbs}
        base = replace(base, name=name_of(cls), layers=(*class_layers(cls), *base.layers))
        handlers = reached_from(cls, [*map(str.lower, self._verbs), *other_actions])
        methods = [each for name in handlers for each in definitions(cls, name) if inspect.isfunction(each)]
        base.idle = tuple(
            each for method in (*methods, *definitions(cls, dispatch)) for each in own_layer(method)
        )
        base = self._guarded_by(base, dispatch)
        for name, layer in method_layers(cls).items() if actions is None else ():
            if name != dispatch and name.upper() not in self._verbs and without_public(layer):
                base.problem = (
                    f"has {layer[0]} on {cls.__name__}.{name}, which serves no HTTP method by that name. "
                    "Move it to the class, or to a method such as get."
                )

        served: dict[str, set[str]] = {}
        for verb in sorted(self._verbs if base.methods is None else self._verbs & base.methods):
            has_head = "head" in self._actions or hasattr(cls, "head")
            name = "get" if verb == "HEAD" and not has_head else verb.lower()
            name = self._actions.get(name, name)
            if getattr(cls, name, None) not in (None, getattr(stock, name, None)):
                served.setdefault(name, set()).add(verb)
        if _changes_method(cls, dispatch, base.code):
            # The method that we see says nothing of the handler that will run.
            base = self._guarded_by(base, also=served)
        self.endpoints = [
            replace(self._guarded_by(base, name), name=f"{base.name}.{name}", methods=frozenset(methods))
            for name, methods in served.items()
        ]
        self._by_verb = {verb: endpoint for endpoint in self.endpoints for verb in endpoint.methods or ()}
        self._stray = replace(
            base, methods=frozenset([OTHER_METHOD]), problem="has no handler for this method.", optional=True
        )
        self._other: Endpoint | None = None
        takes_the_rest = (dispatch, "method_not_allowed", "http_method_not_allowed")
        if any(getattr(cls, name, None) is not getattr(stock, name, None) for name in takes_the_rest):
            self._other = replace(self._guarded_by(base, *takes_the_rest[1:]), optional=bool(served))
            self.endpoints.append(self._other)

    def endpoint_for(self, method: str) -> Endpoint | None:
        verb = method.upper()
        if verb in self._by_verb:
            return self._by_verb[verb]
        # Some releases dispatch to any attribute that the client names as its method.
        if verb not in self._verbs and hasattr(self._cls, method.lower()):
            return self._stray
        return self._other

    def _guarded_by(self, base: Endpoint, *names: str, also: Iterable[str] = ()) -> Endpoint:
        """Adds the annotations of these methods and of those they call, as a `put` may call `post`."""
        cls = self._cls
        called = [name for name in reached_from(cls, [*names, *also], self._actions) if name not in names]
        annotations = [each for name in names for each in method_layer(cls, name)]
        annotations += [each for name in called for each in without_public(method_layer(cls, name))]
        code = [each for name in (*names, *called) for each in definitions(cls, name) if callable(each)]
        code = [each for each in code if not _holds_nothing(each)]
        # An override may say `public` in place of `authenticated`, as a subclass may.
        overridden = [each for name in names for each in definitions(cls, name)[1:]]
        replaced = {Hidden(authenticated, name_of(each)) for each in overridden}
        hidden = [each for each in hidden_behind(*code, besides=cls.__mro__) if each not in replaced]
        return replace(base, layers=(tuple(annotations), *base.layers), hidden=(*base.hidden, *hidden))


def reached_from(cls: type, names: Iterable[str], aliases: Mapping[str, str] | None = None) -> list[str]:
    """The names, and those that their methods use on `self`. Replaced methods count, for `super()`."""
    reached = list(names)
    seen = set(reached)
    for name in reached:
        used = [aliases[name]] if aliases and name in aliases else []
        used += [each for method in definitions(cls, name) for each in _used_on_self(method, cls)]
        reached += [each for each in dict.fromkeys(used) if each not in seen]
        seen.update(used)
    return reached


def _used_on_self(method: object, cls: type) -> Iterable[str]:
    if _holds_nothing(method):
        return attributes_of(method.__code__, "self")
    if issubclass(type(method), type):  # in another class, such as a serializer, `self` is something else
        return ()
    own = list(unwrapped(method))
    used: list[str] = []
    for function in filter(inspect.isfunction, behind(own, cls.__mro__)):
        me = first_argument(function.__code__) if function in own else "self"
        used += attributes_of(function.__code__, me)
    return used


def _holds_nothing(method: object) -> TypeGuard[FunctionType]:
    """Whether its code is all there is to it, as with most of the many methods that a view inherits."""
    if type(method) is not FunctionType or first_argument(method.__code__) != "self":
        return False
    defaults = method.__defaults__ or ()
    has_defaults = method.__kwdefaults__ or any(type(each) not in (NoneType, bool, str) for each in defaults)
    return not (has_defaults or vars(method) or set(method.__code__.co_freevars) - {"__class__"})


def _changes_method(cls: type, dispatch: str, wrappers: Iterable[object]) -> bool:
    """Whether the view sets `request.method` before it picks a handler, as a method override does."""
    names = ["setup", *reached_from(cls, [dispatch])]
    before = [*wrappers, *(each for name in names for each in definitions(cls, name))]
    functions = filter(inspect.isfunction, (part for each in before for part in unwrapped(each)))
    return any(sets_request_method(function.__code__) for function in functions)
