"""Recognizes the frameworks and loads their adapters. It imports none that the app has not imported."""

import importlib
import inspect
import sys
from typing import Final

from .adapter import Adapter

# Each adapter in `frameworks/`, with the module and the class of its apps.
_APP_CLASSES: Final = (
    ("litestar", "litestar.app", "Litestar"),
    ("starlette", "starlette.applications", "Starlette"),
    ("starlette", "starlette.routing", "Router"),
    ("quart", "quart.app", "Quart"),
    ("django", "django.core.handlers.asgi", "ASGIHandler"),
)
_PACKAGES: Final = {"fastapi", *(name for name, _, _ in _APP_CLASSES)}
_ROUTING_ATTRIBUTES: Final = "routes", "path_regex", "view_functions", "ownership_layers", "_middleware_chain"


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
    if _PACKAGES.isdisjoint(base.__module__.partition(".")[0] for base in type(value).__mro__):
        return False
    return any(inspect.getattr_static(value, name, None) is not None for name in _ROUTING_ATTRIBUTES)


def function_in(handler: object) -> object:
    """The function that a framework's handler object holds, as Litestar's do, or None."""
    return getattr(handler, "_fn", None) if hasattr(type(handler), "ownership_layers") else None
