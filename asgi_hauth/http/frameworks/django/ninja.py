"""What django-ninja adds to Django: operations, routers and typed parameters. Nothing here imports it."""

import functools
import inspect
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ....annotations import annotations_on
from ....errors import Denied
from ...guards.endpoints import Endpoint, Layer
from ...routing.hidden import hidden_behind
from ...routing.layers import class_layers, closed_over, handler_layers, name_of, own_layer, unwrapped


class Operations:
    """The endpoints at one path of an API."""

    def __init__(self, view: object, path_view: Any, base: Endpoint) -> None:
        api = path_view.operations[0].api
        outer = (*_router_layers(api, path_view), *_layers_of(api), own_layer(view), *base.layers)
        base = replace(base, layers=outer, where_to_annotate="its operation, its Router or the NinjaAPI")
        self._other: Endpoint | None = None
        if hasattr(view, "__wrapped__"):
            # A decorator around the view runs for any method, and may answer by itself.
            base.hidden = hidden_behind(view)
            self._other = replace(base, optional=True, code=())
        self._by_method: dict[str, Endpoint] = {}
        self.endpoints: list[Endpoint] = []
        for operation in path_view.operations:
            methods = frozenset(operation.methods).difference(self._by_method)
            endpoint = _read(operation, replace(base, methods=methods))
            self._by_method |= dict.fromkeys(methods, endpoint)
            self.endpoints += [endpoint] if methods else []

    def endpoint_for(self, method: str) -> Endpoint | None:
        return self._by_method.get(method.upper(), self._other)


def operations_of(view: object, base: Endpoint) -> Operations | None:
    path_view = _path_view(view)
    return Operations(view, path_view, base) if path_view and path_view.operations else None


def operation_for(view: object, method: str) -> Any:
    """The operation that will serve the request. None for any other view."""
    operations = getattr(_path_view(view), "operations", ())
    return next((each for each in operations if method in each.methods), None)


def repeats(pattern: Any, previous: Any) -> bool:
    """An API has a pattern for each operation, and all those at one path lead to the same place."""
    path_view = _path_view(pattern.callback)
    if path_view is None or path_view is not _path_view(getattr(previous, "callback", None)):
        return False
    is_annotated = annotations_on(pattern) or own_layer(pattern.callback)
    return str(pattern.pattern) == str(previous.pattern) and not is_annotated


def as_page(view: object, endpoint: Endpoint) -> Endpoint:
    """Gives an API's annotations to its documentation pages. Any other view's endpoint is left as it is."""
    *outer, function = unwrapped(view)
    if getattr(function, "__module__", "") == "ninja.openapi.views":
        apis = [each.keywords.get("api") for each in outer if isinstance(each, functools.partial)]
        own, *rest = endpoint.layers
        endpoint.layers = (own, *(layer for api in apis for layer in _layers_of(api)), *rest)
        # The API's root exists to be reversed, and only ever answers 404.
        endpoint.optional = getattr(function, "__name__", "") == "default_home"
    return endpoint


def _path_view(view: object) -> Any:
    cls = getattr(sys.modules.get("ninja.operation"), "PathView", None)
    for part in unwrapped(view) if cls else ():
        is_ninjas = inspect.isfunction(part) and part.__globals__.get("__name__") == "ninja.operation"
        owner = closed_over(part).get("self") if is_ninjas else getattr(part, "__self__", None)  # type: ignore[arg-type]
        if cls and isinstance(owner, cls):
            return owner
    return None


def _layers_of(holder: object) -> tuple[Layer, ...]:
    return (annotations_on(holder), *class_layers(type(holder)))


def _router_layers(api: Any, path_view: Any) -> Iterator[Layer]:
    """Nearest first. Where the routers cannot be told, their annotations stay unclaimed and fail start-up."""
    if not hasattr(api, "_get_bound_routers"):
        return
    lineages = (each for _, router, *_ in api._router_registrations for each in _lineages(router))
    for bound, lineage in zip(api._get_bound_routers(), lineages, strict=False):
        if bound.template is lineage[0] and path_view in bound.path_operations.values():
            yield from (layer for router in lineage for layer in _layers_of(router))


def _lineages(router: Any) -> Iterator[tuple[Any, ...]]:
    """The router and each below it, with those above it, in the order in which the API binds them."""
    yield (router,)
    for _, child, *_ in router._routers:
        yield from ((*lineage, router) for lineage in _lineages(child))


def _read(operation: Any, endpoint: Endpoint) -> Endpoint:
    handler = operation.view_func
    endpoint.name, endpoint.code = name_of(handler), (handler, *operation.auth_callbacks)
    endpoint.layers = (*handler_layers(handler), *endpoint.layers)
    endpoint.hidden += hidden_behind(handler)
    elsewhere = set()
    for param in operation.signature.params:
        if param.source._param_source() != "path":
            elsewhere |= {param.name, param.alias}
        elif param.alias != param.name:
            elsewhere.add(param.name)
    endpoint.elsewhere = frozenset(elsewhere)
    if models := [model for model in operation.models if model.__ninja_param_source__ == "path"]:
        endpoint.convert_all = functools.partial(_converted, models, operation.api)
    return endpoint


def _converted(models: list[Any], api: object, params: Mapping[str, Any]) -> dict[str, object]:
    """The path's parameters as the operation will get them."""
    converted: dict[str, object] = {}
    for model in models:
        try:
            values = model.resolve(None, api, dict(params))
            converted |= {name: _field(values, path) for name, path in model.__ninja_flatten_map__.items()}
        except sys.modules["pydantic"].ValidationError:
            return {}
        except Exception as error:
            raise Denied(f"the path's parameters cannot be converted ahead of the view: {error!r}") from None
    return converted


def _field(value: Any, aliases: tuple[str, ...]) -> object:
    for alias in aliases:
        names = {field.alias or name: name for name, field in type(value).model_fields.items()}
        value = getattr(value, names[alias])
    return value
