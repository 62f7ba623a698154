"""Quart: builds the request as Quart will, and asks its URL map."""

import re
from collections.abc import Collection, Iterator
from typing import Any, cast

from quart import Quart, current_app, has_request_context, has_websocket_context, request, signals, websocket
from quart.views import MethodView, View, http_method_funcs
from starlette.types import ASGIApp, Scope
from werkzeug.exceptions import HTTPException
from werkzeug.routing import IntegerConverter, UUIDConverter

from ...annotations import annotations_on
from ...errors import Denied, Unavailable
from ..guards.endpoints import WEBSOCKET, Endpoint, RouteMatch
from ..guards.policy import Policy
from ..guards.templates import is_narrow_param, param_text
from ..refusals import refusal_in, status_of
from ..request import states_in
from ..routing.adapter import Adapter, Hops, MiddlewareBase
from ..routing.entrance import STATE_KEY, Entrance, install_door
from ..routing.hidden import hidden_behind
from ..routing.layers import class_layers, handler_layers, method_layer, name_of, own_layer, without_public
from ..routing.views import ClassView
from ..routing.wrappers import unwrap

_PARAM = re.compile(r"<(?:\w+(?:\(.*?\))?:)?(\w+)>")
_DOOR = "asgi_hauth.door"
_KINDS: dict[type, str] = {IntegerConverter: "int", UUIDConverter: "uuid"}


class QuartAdapter(Adapter):
    """Reads a Quart app."""

    def __init__(self, app: Quart, known: Collection[object] = ()) -> None:
        self.app: Any = app
        # By identity, since rules for different methods compare equal. Holding the rule keeps its id.
        self._targets: dict[int, tuple[object, object, Endpoint | ClassView]] = {}

    def endpoints(self) -> Iterator[Endpoint]:
        for rule in self.app.url_map.iter_rules():
            if rule.endpoint in self.app.view_functions:
                target = self._target(rule)
                yield from target.endpoints if isinstance(target, ClassView) else [target]

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        app = self.app
        if scope["type"] == "http":
            return self.match_connection(app.asgi_http_class(app, scope)._create_request_from_scope(None))
        return self.match_connection(app.asgi_websocket_class(app, scope)._create_websocket_from_scope(None))

    def match_connection(self, connection: Any) -> RouteMatch | None:
        try:
            rule, values = self.app.create_url_adapter(connection).match(return_rule=True)
        except HTTPException:
            return None
        if connection.method == "OPTIONS" and rule.provide_automatic_options:
            return None
        target = self._target(rule)
        endpoint = target.endpoint_for(connection.method) if isinstance(target, ClassView) else target
        return RouteMatch(endpoint, values) if endpoint else None

    def attach(self, policy: Policy, inner: ASGIApp, entrance: Entrance) -> None:
        app = self.app
        app.extensions[_DOOR] = entrance.door
        for hooks in (app.before_request_funcs[None], app.before_websocket_funcs[None]):
            if _checkpoint not in hooks:
                hooks.insert(0, _checkpoint)
        handlers = app.error_handler_spec[None][None]
        for error in (Denied, Unavailable):
            if not any(base in handlers for base in error.__mro__[: error.__mro__.index(Exception)]):
                handlers[error] = _refuse

    @staticmethod
    def watch_entry(app: Quart, entry: object, entrance: Entrance) -> None:
        # `app.asgi_app = HAuthMiddleware(app.asgi_app)` then replaces the door, and needs none.
        install_door(app, "asgi_app", entrance)

    @staticmethod
    def added_middleware(app: Quart) -> MiddlewareBase | None:
        return unwrap(app.asgi_app).hauth

    @staticmethod
    def hear_errors() -> None:
        signals.got_request_exception.connect(_note_error)
        signals.got_websocket_exception.connect(_note_error)

    def _target(self, rule: Any) -> Endpoint | ClassView:
        view = self.app.view_functions[rule.endpoint]
        _, last_view, target = self._targets.get(id(rule), (None, None, None))
        if target is None or last_view is not view:
            target = self._read(rule, view)
            self._targets[id(rule)] = rule, view, target
        return target

    def _read(self, rule: Any, view: Any) -> Endpoint | ClassView:
        def param(match: re.Match[str]) -> str:
            converter = rule._converters[match[1]]
            kind = "str" if getattr(converter, "signed", False) else _KINDS.get(type(converter), "str")
            return param_text(match[1], "." if not converter.part_isolating else "", kind)

        host = rule.host or rule.subdomain or ""
        names = _PARAM.findall(host + rule.rule)
        methods = {WEBSOCKET} if rule.websocket else set(rule.methods or ())
        parts = rule.endpoint.split(".")[:-1]
        blueprints = [self.app.blueprints.get(".".join(parts[:end])) for end in range(len(parts), 0, -1)]
        endpoint = Endpoint(
            name=name_of(view),
            path=_PARAM.sub(param, rule.rule),
            methods=frozenset(methods - ({"OPTIONS"} if rule.provide_automatic_options else set())) or None,
            params=(*names, *(name for name in rule.defaults or () if name not in names)),
            layers=tuple(annotations_on(holder) for holder in (*blueprints, self.app)),
            code=(view,),
            host=_PARAM.sub(param, host),
            is_narrow=any(map(_is_narrow, rule._converters.values())),
        )
        cls = getattr(view, "view_class", None)
        if cls is None:
            endpoint.layers = (*handler_layers(view), *endpoint.layers)
            endpoint.hidden = hidden_behind(view)
            return endpoint
        endpoint.layers = (own_layer(view), *endpoint.layers)
        endpoint.hidden = hidden_behind(view, besides=cls.__mro__)
        if issubclass(cls, MethodView) and not rule.websocket:
            return ClassView(endpoint, cls, http_method_funcs, "dispatch_request", MethodView)
        on_get = method_layer(cls, "get")
        # A plain View sends every method to `dispatch_request`, so its `get` cannot open the route.
        on_get = on_get if rule.websocket else without_public(on_get)
        on_methods = method_layer(cls, "dispatch_request") + on_get
        if not issubclass(cls, MethodView):
            endpoint.hidden += hidden_behind(cls)
        endpoint.name = name_of(cls if issubclass(cls, View) else view)
        endpoint.layers = (on_methods, *class_layers(cls), *endpoint.layers)
        return endpoint


ADAPTER: type[Adapter] = QuartAdapter


def _is_narrow(converter: Any) -> bool:
    if any(getattr(converter, option, None) for option in ("signed", "fixed_digits", "min", "max")):
        return True
    return is_narrow_param(converter.regex, _KINDS.get(type(converter), "str"))


def _connection() -> Any:
    return request if has_request_context() else websocket if has_websocket_context() else None


async def _checkpoint() -> None:
    connection, app = _connection(), current_app._get_current_object()  # type: ignore[attr-defined]
    if STATE_KEY not in connection.scope:  # a batch endpoint has called `full_dispatch_request`
        await app.extensions[_DOOR].admit(connection.scope)
    for state in states_in(connection.scope, app):
        adapter = cast(QuartAdapter, state.enforcer.adapter)
        await state.confirm(adapter.match_connection(connection), connection.scope)


async def _refuse(error: Denied | Unavailable) -> tuple[str, int]:
    """The middleware fills this answer in. Giving one keeps the refusal out of Quart's error log."""
    if state := _connection().scope.get(STATE_KEY):
        state.refusal = refusal_in(error)
    return "", status_of(error)


async def _note_error(sender: object, exception: BaseException, **_: object) -> None:
    if (connection := _connection()) and (state := connection.scope.get(STATE_KEY)):
        state.escaped = refusal_in(exception)
