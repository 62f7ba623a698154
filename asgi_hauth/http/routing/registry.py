"""Recognizes the frameworks and loads their adapters. It imports none that the app has not imported."""

import importlib
import inspect
import sys
from typing import Any, Final

from ...annotations import annotations_on
from .adapter import Adapter

# Each adapter in `frameworks/`, with the module and the class of its apps.
_APP_CLASSES: Final = (
    ("litestar", "litestar.app", "Litestar"),
    ("starlette", "starlette.applications", "Starlette"),
    ("starlette", "starlette.routing", "Router"),
    ("quart", "quart.app", "Quart"),
    ("django", "django.core.handlers.asgi", "ASGIHandler"),
)
_PACKAGES: Final = {"fastapi", "ninja", *(name for name, _, _ in _APP_CLASSES)}
_ROUTING_ATTRIBUTES: Final = (
    *("routes", "path_regex", "original_router", "view_functions", "ownership_layers"),
    *("_middleware_chain", "url_patterns", "lookup_str", "default_router", "path_operations", "operations"),
)
_ROUTE_LISTS: Final = "routes", "deferred_functions", "url_patterns", "path_operations"


def framework_of(app: object) -> str | None:
    # An app of a framework that nobody has imported cannot exist.
    for framework, module, name in _APP_CLASSES:
        if isinstance(app, getattr(sys.modules.get(module), name, ())):
            # Django's static files handler is an ASGIHandler only by name: it wraps the real one.
            return None if framework == "django" and "application" in vars(app) else framework
    return None


def adapter_for(framework: str) -> type[Adapter]:
    adapter: type[Adapter] = importlib.import_module(f"..frameworks.{framework}", __package__).ADAPTER
    return adapter


def adapters_in_use() -> list[type[Adapter]]:
    names = dict.fromkeys(name for name, module, _ in _APP_CLASSES if module in sys.modules)
    return [adapter_for(name) for name in names]


def is_routing_object(value: object) -> bool:
    """Whether it is an app, a router or a route of one of the frameworks."""
    if not _is_of_a_framework(type(value)):
        return False
    return any(inspect.getattr_static(value, name, None) is not None for name in _ROUTING_ATTRIBUTES)


def is_stock(value: object) -> bool:
    """Whether its class is a framework's own, and no subclass from elsewhere."""
    return type(value).__module__.partition(".")[0] in _PACKAGES


def is_empty_router(router: Any) -> bool:
    """Whether an annotation on this routing object has no route to guard."""
    return bool(annotations_on(router)) and _has_no_routes(router)


def _has_no_routes(router: Any) -> bool:
    if not all(_has_no_routes(child) for _, child, *_ in getattr(router, "_routers", ())):
        return False
    lists = (getattr(router, name, None) for name in _ROUTE_LISTS)
    return any(all(map(_includes_nothing, each)) for each in lists if isinstance(each, list | dict))


def _includes_nothing(route: Any) -> bool:
    is_include = hasattr(route, "original_router") or hasattr(type(route), "url_patterns")
    return is_include and _has_no_routes(getattr(route, "original_router", route))


def overridden_in(app: object) -> list[object]:
    """The dependencies that a FastAPI app holds only to run others in their place."""
    return list(getattr(app, "dependency_overrides", ())) if framework_of(app) else []


def routes_kept_elsewhere(value: object) -> list[object]:
    """Django's handlers, for WSGI as for ASGI, find their routes through the settings."""
    if isinstance(value, getattr(sys.modules.get("django.core.handlers.base"), "BaseHandler", ())):
        return list(importlib.import_module("django.urls").get_resolver().url_patterns)
    is_resolver = hasattr(type(value), "url_patterns")
    return list(getattr(value, "url_patterns", ())) if is_resolver else []


def _is_of_a_framework(cls: type) -> bool:
    return any(str(base.__module__).partition(".")[0] in _PACKAGES for base in cls.__mro__)


def function_in(handler: object) -> object:
    """The function that a framework's handler object holds, as Litestar's do, or None."""
    return getattr(handler, "_fn", None) if hasattr(type(handler), "ownership_layers") else None
