"""Apps whose routes cannot be read. Only rules let requests in to them."""

import functools
import inspect
from collections.abc import Collection, Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from starlette.types import Scope

from ...annotations import Requires, authenticated
from ...errors import ConfigurationError
from ..guards.endpoints import ANYTHING, Endpoint, RouteMatch
from ..guards.spellings import below_root
from .adapter import Adapter, Hops, MiddlewareBase
from .bytecode import names_in
from .hidden import hidden_behind
from .layers import closed_over, name_of
from .registry import adapter_for, framework_of
from .wrappers import app_layers, own_middleware

_SEARCH_DEPTH = 4
_SEARCH_WIDTH = 200


class OpaqueAdapter(Adapter):
    """Presents the whole app as one endpoint."""

    has_checkpoint = False

    def __init__(self, app: Any, known: Collection[object] = (), problem: str | None = None) -> None:
        self.app = app
        layers = app_layers(app)
        self._endpoint = Endpoint(name_of(app), ANYTHING, None, layers=layers, opaque=True, problem=problem)
        self._endpoint.hidden, self._endpoint.code = hidden_behind(app), (app,)
        # With no routes to list, a missing rule is no more than a closed door.
        self._endpoint.optional = problem is None

    def endpoints(self) -> Iterable[Endpoint]:
        return [self._endpoint]

    def match(self, scope: Scope, hops: Hops) -> RouteMatch:
        return RouteMatch(self._endpoint, {}, below_root(scope))


def unseen_annotation(app: object, known: Collection[object] = ()) -> str | None:
    """The problem, if an opaque app holds annotated routes: a rule for it would override their guards."""
    for inner in _apps_within(app):
        if any(getattr(inner, "router", inner) is other for other in known) or own_middleware(inner):
            continue
        try:
            endpoints = list(adapter_for(str(framework_of(inner)))(inner, known).endpoints())
        except ConfigurationError:
            continue
        for endpoint in endpoints:
            for annotation in (annotation for layer in endpoint.layers for annotation in layer):
                if isinstance(annotation, Requires) or annotation == authenticated:
                    return (
                        f"cannot be seen into, so the {annotation} on {endpoint.name} would be ignored. "
                        "Wrap that inner app in an HAuthMiddleware of its own."
                    )
    return None


def _apps_within(app: object) -> Iterator[Any]:
    held, seen = [app], set()
    for _ in range(_SEARCH_DEPTH):
        deeper: list[object] = []
        for value in held[:_SEARCH_WIDTH]:
            if id(value) in seen or isinstance(value, MiddlewareBase | type) or inspect.ismodule(value):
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
        return []  # an annotation's own code leads to every router that was ever annotated
    names = names_in(function.__code__)
    named = [function.__globals__.get(name) for name in names]
    named += [vars(each).get(name) for each in named if type(each) is ModuleType for name in names]
    # By type alone, since any other question would wake a lazy object such as a framework's settings.
    return [each for each in named if callable(each) or type(each) in (dict, list, tuple)]
