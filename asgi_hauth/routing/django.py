"""Django: asks its URL resolver, and confirms the answer just before the view runs."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from django.core import signals
from django.core.handlers.asgi import get_script_prefix
from django.http import HttpResponse
from django.urls import Resolver404, URLResolver, get_resolver
from django.urls.converters import IntConverter, UUIDConverter
from django.urls.resolvers import RegexPattern, RoutePattern
from django.utils.regex_helper import normalize
from django.views import View
from starlette.types import Scope

from ..annotations import marks_on
from ..errors import Denied, Unavailable
from ..guarding.endpoints import ANYTHING, Endpoint, Found, Reader, Trail
from ..guarding.marks import (
    ClassView,
    class_layers,
    closed_over,
    handler_layers,
    hidden_by_decorator,
    marked_methods,
    name_of,
    own_marks,
)
from ..guarding.policy import Policy
from ..guarding.refusals import refusal_in, status_of
from ..guarding.templates import param_text
from ..guarding.visit import VISIT, visits_in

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
    endpoint = Endpoint(
        name=name_of(view),
        path="/" + "".join(_template(link.pattern) for link in chain),
        methods=None,
        params=(*captured, *(name for name in dict.fromkeys(defaults) if name not in captured)),
        layers=tuple(marks_on(link) for link in reversed(chain)),
        # A translated route changes with the language.
        exact=all(
            isinstance(link.pattern, RoutePattern) and type(link.pattern._route) is str for link in chain
        ),
    )
    cls: Any = getattr(view, "view_class", None) or getattr(view, "cls", None)
    if View in getattr(cls, "__mro__", ()):
        # `as_view` copies the attributes of `dispatch`, which would pass `public` down to subclasses.
        copied = own_marks(cls.dispatch)
        endpoint.layers = (tuple(mark for mark in own_marks(view) if mark not in copied), *endpoint.layers)
        verbs = getattr(view, "view_initkwargs", {}).get("http_method_names", cls.http_method_names)
        return ClassView(endpoint, cls, {*View.http_method_names, *verbs}, "dispatch", View)
    endpoint.layers = (*handler_layers(view), *endpoint.layers)
    endpoint.problem = hidden_by_decorator(view) or _hidden_class(view)
    return endpoint


def _hidden_class(view: Any) -> str | None:
    """Like `hidden_by_decorator`, for a decorator around `as_view()`."""
    for inner in closed_over(view):
        cls = getattr(inner, "view_class", None) if callable(inner) else None
        if isinstance(cls, type) and (any(class_layers(cls)) or marked_methods(cls)):
            return f"hides the annotations of {name_of(cls)}. Use functools.wraps in {name_of(view)}."
    return None


def _template(pattern: Any) -> str:
    def param(match: re.Match[str]) -> str:
        converter = pattern.converters[match[1]]
        return param_text(match[1], converter.regex, _KINDS.get(type(converter), "str"))

    if isinstance(pattern, RoutePattern):
        return _PARAM.sub(param, str(pattern))
    if not isinstance(pattern, RegexPattern):
        return ""  # the language prefix, which rules leave out
    try:
        text, _ = max(normalize(str(pattern)), key=lambda form: len(form[1]))
    except (NotImplementedError, ValueError):
        return ANYTHING[1:]
    return re.sub(r"%\((\w+)\)s", r"{\1}", text)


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
