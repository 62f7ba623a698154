"""What FastAPI adds to Starlette: included routers, typed parameters, frontends and OpenAPI.

Nothing here imports FastAPI. From 0.137 an included router stays one node among its parent's routes;
before, its routes were copied.
"""

from __future__ import annotations

import functools
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Final

from starlette.routing import Match, Router
from starlette.types import Scope

from ....annotations import Requires, flattened_routers, marks_on
from ...guards.endpoints import ANYTHING, Converter, Endpoint
from ...guards.index import ANY_SHAPE
from ...guards.policy import Policy
from ...routing.hidden import add_dependencies
from ...routing.layers import without_public
from .routes import Entry, Fallback, Place

TARGET: Final = "asgi_hauth.target"

EntryFor = Callable[[Any, Any, Place], Entry]


def is_fastapi(app: object) -> bool:
    return isinstance(app, getattr(sys.modules.get("fastapi.applications"), "FastAPI", ()))


def stock_dispatchers() -> list[object]:
    return [Router.app, _api_router().app] if _api_router() else [Router.app]


def version_attributes(router: Router) -> list[str]:
    return ["_routes_version"] if hasattr(router, "_routes_version") else []


def included_routers(router: Router) -> list[Router]:
    found = []
    for route in router.routes:
        if inner := getattr(route, "original_router", None):
            found += [inner, *included_routers(inner)]
    return found


def entries(router: Router, place: Place, entry_for: EntryFor) -> Iterator[Entry]:
    """The router's routes, in the order in which it tries them."""
    for route in router.routes:
        if not hasattr(route, "original_router"):
            yield entry_for(route, route, _with_forgotten_routers(route, router, place))
            continue
        contexts = {id(context): entry for context, entry in _included(route, place, entry_for)}
        routers = [route.original_router, *included_routers(route.original_router)]
        if all(entry.shape != ANY_SHAPE for entry in contexts.values()) and all(map(_is_stock, routers)):
            yield from contexts.values()
        else:
            yield Entry(ANY_SHAPE, functools.partial(_ask_included, route, contexts), None, False)


def frontends(
    router: Router, place: Place, prefix: str = "", depends: tuple[Any, ...] = ()
) -> list[Fallback]:
    """What `frontend()` serves where no route matches, the most specific first."""
    found = []
    for group in getattr(router, "_low_priority_routes", ()):
        for route in getattr(group, "routes", ()):
            path = (prefix + route.path).rstrip("/")
            endpoint = place.endpoint("frontend()", path + ANYTHING, frozenset(["GET", "HEAD"]), opaque=True)
            _read_dependencies(endpoint, (*depends, *getattr(group, "dependencies", ())))
            found.append(Fallback(path, endpoint, group))
        if not hasattr(group, "routes"):
            found.append(
                Fallback("", place.endpoint(type(group).__name__, ANYTHING, None, opaque=True), group)
            )
    for route in router.routes:
        if inner := getattr(route, "original_router", None):
            context = route.include_context  # type: ignore[attr-defined]
            below = (*depends, *context.dependencies)
            found += frontends(inner, place.within(inner), prefix + context.prefix, below)
    return sorted(found, key=lambda fallback: -len(fallback.prefix))


def chosen_frontends(router: Any, scope: Scope) -> object:
    """The group of frontends that the router will use. Releases differ on how they choose among several."""
    if not hasattr(router, "_match_low_priority"):
        return None
    _, _, route, context = router._match_low_priority({**scope, "fastapi": dict(scope.get("fastapi", {}))})
    return context.original_route if context else route


def read_dependant(endpoint: Endpoint, dependant: Any) -> None:
    if dependant:
        _read_dependants(endpoint, [dependant], dependant)


def _read_dependencies(endpoint: Endpoint, depends: Iterable[Any]) -> None:
    build = sys.modules["fastapi.dependencies.utils"].get_parameterless_sub_dependant
    _read_dependants(endpoint, [build(depends=each, path="") for each in depends])


def _read_dependants(endpoint: Endpoint, pending: list[Any], handler: object = None) -> None:
    """Notes how the handler and its dependencies take their arguments, and the dependencies' marks."""
    converters: dict[str, dict[object, Converter]] = {}
    elsewhere: set[str] = set()
    calls: list[object] = []
    while pending:
        each = pending.pop()
        pending += each.dependencies
        for field in each.path_params:
            info = field.field_info
            alias = _alias(field)
            if info.annotation is not str or info.metadata:
                key = id(field) if info.metadata else repr(info.annotation)
                converters.setdefault(alias, {})[key] = functools.partial(_validated, field)
            if alias != field.name:
                elsewhere.add(field.name)
        for field in (*each.query_params, *each.header_params, *each.cookie_params, *each.body_params):
            elsewhere |= {field.name, _alias(field)}
        if each is not handler and each.call is not None:
            calls.append(each.call)
    endpoint.converters = {name: tuple(by_type.values()) for name, by_type in converters.items()}
    endpoint.elsewhere = frozenset(elsewhere)
    add_dependencies(endpoint, calls)


def document(app: Any, prefix: str, endpoints: Callable[[], Iterable[Endpoint]], policy: Policy) -> None:
    """Has the app's OpenAPI schema show the 403 and the required actions of each guarded operation."""
    build = getattr(app.openapi, "undocumented", app.openapi)

    def openapi() -> Any:
        schema = build()
        guards: dict[tuple[str, str], list[Requires]] = {}
        for endpoint in endpoints():
            path = re.sub(r":\w+}", "}", endpoint.path.removeprefix(prefix))
            for finding in policy.findings(endpoint):
                if finding.plan.is_public:
                    continue
                required = [mark for mark in finding.plan.guards if isinstance(mark, Requires)]
                for method in finding.methods:
                    guards.setdefault((path, method.lower()), required)
        for (path, method), required in guards.items():
            if operation := schema.get("paths", {}).get(path, {}).get(method):
                _describe(operation, required)
        return schema

    openapi.undocumented = build  # type: ignore[attr-defined]
    app.openapi = openapi


def _describe(operation: dict[str, Any], required: list[Requires]) -> None:
    needs = " and ".join(f"`{mark.action}` on the {mark.entity}" for mark in required) or "a signed-in user"
    problem = {"title": {"type": "string"}, "type": {"type": "string"}, "status": {"type": "integer"}}
    operation.setdefault("responses", {}).setdefault(
        "403",
        {
            "description": f"Forbidden. Requires {needs}.",
            "content": {"application/problem+json": {"schema": {"type": "object", "properties": problem}}},
        },
    )
    if required:
        operation["x-hauth-requires"] = [{"entity": mark.entity, "action": mark.action} for mark in required]


def _api_router() -> Any:
    return getattr(sys.modules.get("fastapi.routing"), "APIRouter", None)


def _is_stock(router: Any) -> bool:
    return getattr(router.matches, "__func__", None) is _api_router().matches


def _included(node: Any, place: Place, entry_for: EntryFor) -> Iterator[tuple[Any, Entry]]:
    place = place.within(node.original_router)
    for context in node.effective_candidates():
        if hasattr(context, "original_router"):
            yield from _included(context, place, entry_for)
        else:
            yield context, entry_for(context.original_route, context.starlette_route or context, place)


def _ask_included(node: Any, contexts: dict[int, Entry], scope: Scope) -> tuple[Match, Scope]:
    """Matches as the included router does, for one with routes that decide for themselves."""
    scope = {**scope, "fastapi": dict(scope.get("fastapi", {}))}
    match, child = node.matches(scope)
    if match is not Match.FULL:
        return match, child
    context = None
    while context is None:
        _, child, node, context = node._match(scope)
    return match, {**child, TARGET: contexts[id(context)].target}


def _with_forgotten_routers(route: Any, parent: Router, place: Place) -> Place:
    """Gives a copied route the marks of the routers that it was copied from, known by its handler."""
    if not (flattened_routers and hasattr(route, "endpoint")):
        return place

    def is_copy(copy: Any, original: Any) -> bool:
        return (
            getattr(copy, "endpoint", None) is getattr(original, "endpoint", copy)
            and getattr(copy, "methods", None) == getattr(original, "methods", None)
            and copy.path.endswith(original.path)
        )

    by_depth: dict[int, tuple[Any, ...]] = {}
    for router in flattened_routers:
        for original in router.routes if router is not parent else ():
            if is_copy(route, original):
                # A handler that is routed twice may be public in only one of the two places.
                is_sure = sum(is_copy(other, original) for other in parent.routes) == 1
                marks = marks_on(router) if is_sure else without_public(marks_on(router))
                by_depth[len(original.path)] = by_depth.get(len(original.path), ()) + marks
    return replace(place, layers=(*(by_depth[depth] for depth in sorted(by_depth)), *place.layers))


def _alias(field: Any) -> str:
    alias: str = getattr(field, "validation_alias", None) or field.alias
    return alias


def _validated(field: Any, value: object) -> object:
    converted, errors = field.validate(value, {}, loc=())
    if errors:
        raise ValueError(errors)
    return converted
