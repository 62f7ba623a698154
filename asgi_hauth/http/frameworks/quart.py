"""Quart: builds the request as Quart will, and asks its URL map."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import Any

from quart import Quart, current_app, has_request_context, has_websocket_context, request, signals, websocket
from quart.views import MethodView, View, http_method_funcs
from starlette.types import Scope
from werkzeug.exceptions import HTTPException
from werkzeug.routing import IntegerConverter, UUIDConverter

from ...annotations import marks_on
from ...errors import Denied, Unavailable
from ..guards.endpoints import WEBSOCKET, Endpoint, Found, Reader, Trail
from ..guards.policy import Policy
from ..guards.templates import param_text
from ..refusals import refusal_in, status_of
from ..request import VISIT, visits_in
from ..routing.hidden import hidden_behind
from ..routing.layers import class_layers, handler_layers, method_marks, name_of, own_marks, without_public
from ..routing.views import ClassView
from ..routing.wrappers import Gatekeeper, unwrap

_PARAM = re.compile(r"<(?:\w+(?:\(.*?\))?:)?(\w+)>")
_KINDS: dict[type, str] = {IntegerConverter: "int", UUIDConverter: "uuid"}


class QuartReader(Reader):
    has_checkpoint = True

    def __init__(self, app: Quart, known: Collection[object] = ()) -> None:
        self.app = app
        # By identity, since rules for different methods compare equal. Holding the rule keeps its id.
        self._targets: dict[int, tuple[object, object, Endpoint | ClassView]] = {}

    def endpoints(self) -> Iterator[Endpoint]:
        for rule in self.app.url_map.iter_rules():
            if rule.endpoint in self.app.view_functions:
                target = self._target(rule)
                yield from target.endpoints if isinstance(target, ClassView) else [target]

    def find(self, scope: Scope, trail: Trail) -> Found | None:
        if scope["type"] == "http":
            return self.match(self.app.asgi_http_class(self.app, scope)._create_request_from_scope(None))
        return self.match(self.app.asgi_websocket_class(self.app, scope)._create_websocket_from_scope(None))

    def match(self, connection: Any) -> Found | None:
        try:
            rule, values = self.app.create_url_adapter(connection).match(return_rule=True)
        except HTTPException:
            return None
        if connection.method == "OPTIONS" and rule.provide_automatic_options:
            return None
        target = self._target(rule)
        endpoint = target.endpoint_for(connection.method) if isinstance(target, ClassView) else target
        return (endpoint, values, ()) if endpoint else None

    def attach(self, policy: Policy) -> None:
        app = self.app
        for hooks in (app.before_request_funcs[None], app.before_websocket_funcs[None]):
            if _checkpoint not in hooks:
                hooks.insert(0, _checkpoint)
        handlers = app.error_handler_spec[None][None]
        for error in (Denied, Unavailable):
            if not any(base in handlers for base in error.__mro__[: error.__mro__.index(Exception)]):
                handlers[error] = _refuse

    def _target(self, rule: Any) -> Endpoint | ClassView:
        view = self.app.view_functions[rule.endpoint]
        known = self._targets.get(id(rule))
        if known is None or known[1] is not view:
            known = self._targets[id(rule)] = rule, view, self._read(rule, view)
        return known[2]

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
            layers=tuple(marks_on(holder) for holder in (*blueprints, self.app)),
            host=_PARAM.sub(param, host),
        )
        cls = getattr(view, "view_class", None)
        if cls is None:
            endpoint.layers = (*handler_layers(view), *endpoint.layers)
            endpoint.hidden = hidden_behind(view)
            return endpoint
        endpoint.layers = (own_marks(view), *endpoint.layers)
        endpoint.hidden = hidden_behind(view, besides=cls.__mro__)
        if issubclass(cls, MethodView) and not rule.websocket:
            return ClassView(endpoint, cls, http_method_funcs, "dispatch_request", MethodView)
        on_get = method_marks(cls, "get")
        # A plain View sends every method to `dispatch_request`, so its `get` cannot open the route.
        on_methods = method_marks(cls, "dispatch_request") + (
            on_get if rule.websocket else without_public(on_get)
        )
        if not issubclass(cls, MethodView):
            endpoint.hidden += hidden_behind(cls)
        endpoint.name = name_of(cls if issubclass(cls, View) else view)
        endpoint.layers = (on_methods, *class_layers(cls), *endpoint.layers)
        return endpoint


reader = QuartReader


def added_middleware(app: Quart) -> Gatekeeper | None:
    return next((each for each in unwrap(app.asgi_app).wrappers if isinstance(each, Gatekeeper)), None)


def hear_errors() -> None:
    signals.got_request_exception.connect(_note_error)
    signals.got_websocket_exception.connect(_note_error)


def _connection() -> Any:
    return request if has_request_context() else websocket if has_websocket_context() else None


async def _checkpoint() -> None:
    connection = _connection()
    for visit in visits_in(connection.scope):
        reader = visit.gate.reader
        if isinstance(reader, QuartReader) and reader.app is current_app._get_current_object():  # type: ignore[attr-defined]
            await visit.confirm(reader.match(connection), connection.scope)


async def _refuse(error: Denied | Unavailable) -> tuple[str, int]:
    """The middleware fills this answer in. Giving one keeps the refusal out of Quart's error log."""
    if visit := _connection().scope.get(VISIT):
        visit.verdict = error
    return "", status_of(error)


async def _note_error(sender: object, exception: BaseException, **_: object) -> None:
    if (connection := _connection()) and (visit := connection.scope.get(VISIT)):
        visit.escaped = refusal_in(exception)
