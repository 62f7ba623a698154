"""Django: asks its URL resolver, and confirms the answer just before the view runs."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Iterable, Iterator
from itertools import takewhile
from typing import Any

from django.core import signals
from django.core.handlers.asgi import get_script_prefix
from django.http import HttpResponse
from django.urls import Resolver404, URLResolver, get_resolver
from django.urls.converters import IntConverter, UUIDConverter
from django.urls.resolvers import RegexPattern, RoutePattern
from django.views import View
from starlette.types import Scope

from ...annotations import marks_on
from ...errors import Denied, Unavailable
from ..guards.endpoints import ANYTHING, Endpoint, Found, Reader, Trail
from ..guards.policy import Policy
from ..guards.templates import param_text
from ..refusals import refusal_in, status_of
from ..request import VISIT, visits_in
from ..routing.hidden import hidden_behind
from ..routing.layers import handler_layers, name_of, own_marks
from ..routing.regexes import Reading, read_regex
from ..routing.views import ClassView

_PARAM = re.compile(r"<(?:[^>:]+:)?([^>]+)>")
_KINDS: dict[type, str] = {IntConverter: "int", UUIDConverter: "uuid"}

# The includes that lead to a view, and then its own pattern.
Chain = tuple[Any, ...]


class DjangoReader(Reader):
    has_checkpoint = True

    def __init__(self, app: Any, known: Collection[object] = ()) -> None:
        self.app = app
        self._targets: dict[Chain, Endpoint | ClassView] = {}

    def endpoints(self) -> Iterator[Endpoint]:
        for chain in _chains(get_resolver().url_patterns):
            target = self._target(chain)
            yield from target.endpoints if isinstance(target, ClassView) else [target]

    def find(self, scope: Scope, trail: Trail) -> Found | None:
        if scope["type"] != "http":
            raise LookupError("Django serves no WebSockets")
        path = scope["path"].removeprefix(get_script_prefix(scope))
        try:
            return self._found(get_resolver().resolve(path), scope["method"], path)
        except Resolver404:
            return None

    def attach(self, policy: Policy) -> None:
        handler = self.app
        if _refuse not in handler._exception_middleware:
            handler._exception_middleware.append(_refuse)
            # Last, so that it sees what middleware has made of the URLconf, the language and the path.
            handler._view_middleware.append(self._checkpoint)

    async def _checkpoint(self, request: Any, *_: object) -> Any:
        for visit in visits_in(request.scope):
            reader = visit.gate.reader
            if isinstance(reader, DjangoReader) and reader.app is self.app:
                found = reader._found(request.resolver_match, request.method, request.path_info)
                try:
                    await visit.confirm(found, {**request.scope, "method": request.method})
                except (Denied, Unavailable) as refusal:
                    return _refuse(request, refusal)
        return None

    def _found(self, match: Any, method: str, path: str) -> Found | None:
        target = self._target(tuple(match.tried[-1]))
        endpoint = target.endpoint_for(method) if isinstance(target, ClassView) else target
        return (endpoint, match.kwargs, () if endpoint.exact else (path,)) if endpoint else None

    def _target(self, chain: Chain) -> Endpoint | ClassView:
        if chain not in self._targets:
            self._targets[chain] = _read(chain)
        return self._targets[chain]


reader = DjangoReader


def added_middleware(app: object) -> None:
    """Django takes no ASGI middleware."""


def hear_errors() -> None:
    signals.got_request_exception.connect(_note_error)


def _chains(patterns: Iterable[Any]) -> Iterator[Chain]:
    for pattern in patterns:
        if isinstance(pattern, URLResolver):
            yield from ((pattern, *rest) for rest in _chains(pattern.url_patterns))
        else:
            yield (pattern,)


def _read(chain: Chain) -> Endpoint | ClassView:
    view = chain[-1].callback
    captured = [name for link in chain for name in link.pattern.regex.groupindex]
    defaults = [name for link in chain for name in getattr(link, "default_kwargs", None) or {}]
    defaults += chain[-1].default_args
    readings = [_reading(link.pattern) for link in chain]
    whole = list(takewhile(lambda reading: reading.is_whole, readings))
    path = "/" + "".join(reading.template for reading in readings[: len(whole) + 1])
    is_whole = len(whole) == len(readings)
    is_partial = not (is_whole and readings[-1].is_closed)
    endpoint = Endpoint(
        name=name_of(view),
        path=path + ANYTHING[1:] if is_partial else path,
        methods=None,
        params=(*captured, *(name for name in dict.fromkeys(defaults) if name not in captured)),
        layers=tuple(marks_on(link) for link in reversed(chain)),
        exact=not is_partial and all(reading.is_exact for reading in readings),
        partial=is_partial,
        stem=path if is_whole else "",
    )
    cls: Any = getattr(view, "view_class", None) or getattr(view, "cls", None)
    if View in getattr(cls, "__mro__", ()):
        # `as_view` copies the attributes of `dispatch`, which would pass `public` down to subclasses.
        endpoint.layers = (own_marks(view, besides=[cls.dispatch]), *endpoint.layers)
        endpoint.hidden = hidden_behind(view, besides=cls.__mro__)
        verbs = getattr(view, "view_initkwargs", {}).get("http_method_names", cls.http_method_names)
        return ClassView(endpoint, cls, {*View.http_method_names, *verbs}, "dispatch", View)
    endpoint.layers = (*handler_layers(view), *endpoint.layers)
    endpoint.hidden = hidden_behind(view)
    return endpoint


def _reading(pattern: Any) -> Reading:
    def param(match: re.Match[str]) -> str:
        converter = pattern.converters[match[1]]
        return param_text(match[1], converter.regex, _KINDS.get(type(converter), "str"))

    # A translated pattern is no plain string, and changes with the language.
    if isinstance(pattern, RoutePattern):
        return Reading(_PARAM.sub(param, str(pattern)), True, type(pattern._route) is str, is_closed=True)
    if isinstance(pattern, RegexPattern):
        reading = read_regex(str(pattern))
        return reading._replace(is_exact=reading.is_exact and type(pattern._regex) is str)
    return Reading("", True)  # the language prefix, which rules leave out


def _refuse(request: Any, error: Exception) -> Any:
    """The middleware fills this answer in. Giving one keeps the refusal out of Django's error mail."""
    refusal, visit = refusal_in(error), request.scope.get(VISIT)
    if refusal is None or visit is None:
        return None
    visit.verdict = refusal
    return HttpResponse(status=status_of(refusal))


def _note_error(sender: object, request: object = None, **_: object) -> None:
    if visit := getattr(request, "scope", {}).get(VISIT):
        visit.escaped = refusal_in(sys.exception())
