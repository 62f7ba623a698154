"""Class-based views, which serve each HTTP method with the method of that name."""

import inspect
from collections.abc import Iterable
from dataclasses import replace

from ...annotations import authenticated
from ..guards.endpoints import OTHER_METHOD, Endpoint, Hidden
from .bytecode import accesses_in, first_argument
from .hidden import behind, hidden_behind
from .layers import class_layers, definitions, method_layer, method_layers, name_of, unwrapped, without_public


class ClassView:
    """The endpoints of one such class, at one path."""

    def __init__(self, base: Endpoint, cls: type, verbs: Iterable[str], dispatch: str, stock: type) -> None:
        """`stock` is the framework's base class, whose own methods run none of the app's code."""
        self._cls = cls
        self._verbs = {verb.upper() for verb in verbs}
        base = replace(base, name=name_of(cls), layers=(*class_layers(cls), *base.layers))
        base = _guarded_by(base, cls, dispatch)
        for name, layer in method_layers(cls).items():
            if name != dispatch and name.upper() not in self._verbs and without_public(layer):
                base.problem = (
                    f"has {layer[0]} on {cls.__name__}.{name}, which serves no HTTP method by that name. "
                    "Move it to the class, or to a method such as get."
                )

        served: dict[str, set[str]] = {}
        for verb in sorted(self._verbs if base.methods is None else self._verbs & base.methods):
            name = "get" if verb == "HEAD" and not hasattr(cls, "head") else verb.lower()
            if getattr(cls, name, None) not in (None, getattr(stock, name, None)):
                served.setdefault(name, set()).add(verb)
        self.endpoints = [
            replace(_guarded_by(base, cls, name), name=f"{base.name}.{name}", methods=frozenset(methods))
            for name, methods in served.items()
        ]
        self._by_verb = {verb: endpoint for endpoint in self.endpoints for verb in endpoint.methods or ()}
        self._stray = replace(
            base, methods=frozenset([OTHER_METHOD]), problem="has no handler for this method.", optional=True
        )
        self._other: Endpoint | None = None
        takes_the_rest = (dispatch, "method_not_allowed", "http_method_not_allowed")
        if any(getattr(cls, name, None) is not getattr(stock, name, None) for name in takes_the_rest):
            self._other = replace(_guarded_by(base, cls, *takes_the_rest[1:]), optional=bool(served))
            self.endpoints.append(self._other)

    def endpoint_for(self, method: str) -> Endpoint | None:
        verb = method.upper()
        if verb in self._by_verb:
            return self._by_verb[verb]
        # Some releases dispatch to any attribute that the client names as its method.
        if verb not in self._verbs and hasattr(self._cls, method.lower()):
            return self._stray
        return self._other


def _guarded_by(base: Endpoint, cls: type, *names: str) -> Endpoint:
    """Adds the annotations of these methods and of those they call, as a `put` may call `post`."""
    called = [name for name in _reached(cls, names) if name not in names]
    annotations = [each for name in names for each in method_layer(cls, name)]
    annotations += [each for name in called for each in without_public(method_layer(cls, name))]
    code = [each for name in (*names, *called) for each in definitions(cls, name) if callable(each)]
    # An override may say `public` in place of `authenticated`, as a subclass may.
    replaced = {Hidden(authenticated, name_of(each)) for name in names for each in definitions(cls, name)[1:]}
    hidden = [each for each in hidden_behind(*code, besides=cls.__mro__) if each not in replaced]
    return replace(base, layers=(tuple(annotations), *base.layers), hidden=(*base.hidden, *hidden))


def _reached(cls: type, names: Iterable[str]) -> list[str]:
    """Replaced methods count too, since `super()` leads to them."""
    reached = list(names)
    for name in reached:
        own = [part for each in definitions(cls, name) for part in unwrapped(each)]
        for function in filter(inspect.isfunction, behind(own, cls.__mro__)):
            me = first_argument(function.__code__) if function in own else "self"
            for access in accesses_in(function.__code__):
                if access.variable == me and access.attributes and access.attributes[0] not in reached:
                    reached.append(access.attributes[0])
    return reached
