"""What REST framework adds to Django: actions, generic views, `@api_view` and format suffixes.

Nothing here imports it.
"""

import sys
from collections.abc import Collection
from typing import Any, Final

from django.views import View

from ....annotations import public
from ...guards.endpoints import Endpoint, Layer
from ...routing.layers import closed_over, definitions, handler_layers, name_of, unwrapped, without_public
from ...routing.views import ClassView, reached_from

_ACTIONS: Final = ("list", "create", "retrieve", "update", "partial_update", "destroy")


def is_api_view(cls: type) -> bool:
    return issubclass(cls, getattr(sys.modules.get("rest_framework.views"), "APIView", ()))


def is_suffix_converter(converter: object) -> bool:
    return type(converter).__module__ == "rest_framework.urlpatterns"


def suffix_param(endpoint: Endpoint) -> str | None:
    """The parameter that takes the `json` of `/docs/1.json`, if the path has one."""
    name: str | None = sys.modules["rest_framework.settings"].api_settings.FORMAT_SUFFIX_KWARG
    return name if name and endpoint.path.endswith(f".{{{name}}}") else None


def read_view(view: Any, cls: type, allowed: Collection[str], base: Endpoint) -> ClassView:
    """`allowed` holds the verbs that the view will dispatch, in lower case."""
    actions = _generic_actions(cls) | dict(getattr(view, "actions", None) or {})
    if "get" in getattr(view, "actions", ()):
        actions.setdefault("head", actions["get"])
    if function := _decorated_function(cls):
        base.layers = (*handler_layers(function), *base.layers)
    extra: list[Any] = getattr(cls, "get_extra_actions", list)()
    others = [*_ACTIONS, *View.http_method_names, *(name for each in extra for name in each.mapping.values())]
    target = ClassView(base, cls, allowed, "dispatch", View, actions, others)
    if len(definitions(cls, "options")) == 2 and "options" not in actions:  # its own and Django's
        _guard_metadata(target)
    if function:
        for endpoint in target.endpoints:
            endpoint.name = endpoint.name.replace(name_of(cls), name_of(function))
    return target


def _generic_actions(cls: type) -> dict[str, str]:
    """A generic view's `get` does nothing but call `list` or `retrieve`, so that is its handler."""
    actions: dict[str, str] = {}
    for verb in View.http_method_names:
        found = definitions(cls, verb)
        if found and all(_is_generic(each) for each in found):
            action = next((name for name in reached_from(cls, [verb]) if name in _ACTIONS), None)
            actions |= {verb: action} if action else {}
    return actions


def _is_generic(method: object) -> bool:
    is_bare = len(list(unwrapped(method))) == 1 and not any(handler_layers(method))
    return is_bare and getattr(method, "__module__", "") == "rest_framework.generics"


def _decorated_function(cls: type) -> object:
    """The function under `@api_view`."""
    for method in vars(cls).values():
        if getattr(method, "__qualname__", "") == "api_view.<locals>.decorator.<locals>.handler":
            return closed_over(method).get("func")
    return None


def _guard_metadata(target: ClassView) -> None:
    """The stock OPTIONS loads the object and tells whether it exists, so it needs what reading does."""
    options = target.endpoint_for("OPTIONS")
    if options is None or options.methods != frozenset(["OPTIONS"]):
        return
    others = [each for each in target.endpoints if each.methods and each is not options]
    reading = [each for each in others if "GET" in (each.methods or ())]
    needed = _required_by(reading) or _required_by(others)
    if not needed and others and all(public in each.layers[0] for each in others):
        needed = (public,)
    options.layers = (options.layers[0], needed, *options.layers[1:])
    options.optional = True


def _required_by(endpoints: list[Endpoint]) -> Layer:
    """What their methods ask for, beyond what the class does."""
    return tuple(each for endpoint in endpoints for each in without_public(endpoint.layers[0]))
