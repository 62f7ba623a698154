"""Django: asks its URL resolver, and confirms the answer just before the view runs."""

import re
import sys
from collections.abc import Collection, Iterable, Iterator
from itertools import takewhile
from typing import Any, NamedTuple, cast

from django.core import signals
from django.core.handlers.asgi import get_script_prefix
from django.http import HttpResponse
from django.urls import Resolver404, URLResolver, get_resolver
from django.urls.converters import IntConverter, UUIDConverter
from django.urls.resolvers import RegexPattern, RoutePattern
from django.views import View
from starlette.types import ASGIApp, Scope

from ...annotations import annotations_on
from ...errors import Denied, Unavailable
from ..guards.endpoints import ANYTHING, Endpoint, RouteMatch
from ..guards.policy import Policy
from ..guards.templates import REGEX_TOKEN, param_text
from ..refusals import refusal_in, status_of
from ..request import STATE_KEY, states_in
from ..routing.adapter import Adapter, Hops
from ..routing.hidden import hidden_behind
from ..routing.layers import handler_layers, name_of, own_layer
from ..routing.views import ClassView

_PARAM = re.compile(r"<(?:[^>:]+:)?([^>]+)>")
_KINDS: dict[type, str] = {IntConverter: "int", UUIDConverter: "uuid"}
_NAMED_GROUP = re.compile(r"\(\?P<(\w+)>(.*)\)", re.S)
_LITERAL = re.compile(r"\\[^\w{}]|[^\\\[(){}|?*+^$]")
_QUANTIFIERS = ("?", "*", "+", "{")

# The includes that lead to a view, and then its own pattern.
Chain = tuple[Any, ...]


class ParsedPattern(NamedTuple):
    """A framework's pattern, or the start of it, as a path template."""

    template: str
    is_whole: bool
    """False if the template stops at something that it cannot say."""
    is_exact: bool = False
    """Whether it matches no other spelling, as it would with a bare dot or an optional final slash."""
    is_closed: bool = False
    """Whether nothing may follow it."""


class DjangoAdapter(Adapter):
    """Reads the URLconf behind an ASGIHandler."""

    def __init__(self, app: Any, known: Collection[object] = ()) -> None:
        self.app = app
        self._targets: dict[Chain, Endpoint | ClassView] = {}

    def endpoints(self) -> Iterator[Endpoint]:
        for chain in _chains(get_resolver().url_patterns):
            target = self._target(chain)
            yield from target.endpoints if isinstance(target, ClassView) else [target]

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        if scope["type"] != "http":
            raise LookupError("Django serves no WebSockets")
        path = scope["path"].removeprefix(get_script_prefix(scope))
        try:
            return self.match_resolved(get_resolver().resolve(path), scope["method"], path)
        except Resolver404:
            return None

    def attach(self, policy: Policy, inner: ASGIApp) -> None:
        handler = self.app
        if _refuse not in handler._exception_middleware:
            handler._exception_middleware.append(_refuse)
            # Last, so that it sees what middleware has made of the URLconf, the language and the path.
            handler._view_middleware.append(self._checkpoint)

    @staticmethod
    def hear_errors() -> None:
        signals.got_request_exception.connect(_note_error)

    async def _checkpoint(self, request: Any, *_: object) -> Any:
        for state in states_in(request.scope, self.app):
            adapter = cast(DjangoAdapter, state.enforcer.adapter)
            match = adapter.match_resolved(request.resolver_match, request.method, request.path_info)
            try:
                await state.confirm(match, {**request.scope, "method": request.method})
            except (Denied, Unavailable) as refusal:
                return _refuse(request, refusal)
        return None

    def match_resolved(self, resolved: Any, method: str, path: str) -> RouteMatch | None:
        target = self._target(tuple(resolved.tried[-1]))
        endpoint = target.endpoint_for(method) if isinstance(target, ClassView) else target
        return RouteMatch(endpoint, resolved.kwargs, () if endpoint.exact else (path,)) if endpoint else None

    def _target(self, chain: Chain) -> Endpoint | ClassView:
        if chain not in self._targets:
            self._targets[chain] = _read(chain)
        return self._targets[chain]


ADAPTER: type[Adapter] = DjangoAdapter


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
    parts = [_parse(link.pattern) for link in chain]
    whole = list(takewhile(lambda part: part.is_whole, parts))
    path = "/" + "".join(part.template for part in parts[: len(whole) + 1])
    is_whole = len(whole) == len(parts)
    is_partial = not (is_whole and parts[-1].is_closed)
    endpoint = Endpoint(
        name=name_of(view),
        path=path + ANYTHING[1:] if is_partial else path,
        methods=None,
        params=(*captured, *(name for name in dict.fromkeys(defaults) if name not in captured)),
        layers=tuple(annotations_on(link) for link in reversed(chain)),
        exact=not is_partial and all(part.is_exact for part in parts),
        partial=is_partial,
        stem=path if is_whole else "",
    )
    cls: Any = getattr(view, "view_class", None) or getattr(view, "cls", None)
    if View in getattr(cls, "__mro__", ()):
        # `as_view` copies the attributes of `dispatch`, which would pass `public` down to subclasses.
        endpoint.layers = (own_layer(view, besides=[cls.dispatch]), *endpoint.layers)
        endpoint.hidden = hidden_behind(view, besides=cls.__mro__)
        verbs = getattr(view, "view_initkwargs", {}).get("http_method_names", cls.http_method_names)
        return ClassView(endpoint, cls, {*View.http_method_names, *verbs}, "dispatch", View)
    endpoint.layers = (*handler_layers(view), *endpoint.layers)
    endpoint.hidden = hidden_behind(view)
    return endpoint


def _parse(pattern: Any) -> ParsedPattern:
    def param(match: re.Match[str]) -> str:
        converter = pattern.converters[match[1]]
        return param_text(match[1], converter.regex, _KINDS.get(type(converter), "str"))

    # A translated pattern is no plain string, and changes with the language.
    if isinstance(pattern, RoutePattern):
        is_exact = type(pattern._route) is str
        return ParsedPattern(_PARAM.sub(param, str(pattern)), True, is_exact, is_closed=True)
    if isinstance(pattern, RegexPattern):
        part = _parse_regex(str(pattern))
        return part._replace(is_exact=part.is_exact and type(pattern._regex) is str)
    return ParsedPattern("", True)  # the language prefix, which rules leave out


def _parse_regex(regex: str) -> ParsedPattern:
    parts = _top_level(regex)
    if "|" in parts:
        return ParsedPattern("", False)
    is_exact = parts[:1] in (["^"], [r"\A"])
    parts = parts[is_exact:]
    if is_closed := parts[-1:] in (["$"], [r"\Z"]):
        parts.pop()
    if parts[-2:] == ["/", "?"]:
        parts, is_exact = parts[:-2], False
    text = ""
    for part, following in zip(parts, [*parts[1:], ""], strict=False):
        group = _NAMED_GROUP.fullmatch(part)
        if following in _QUANTIFIERS or not (group or _LITERAL.fullmatch(part)):
            return ParsedPattern(text, False)
        text += param_text(group[1], group[2]) if group else part[-1]
        is_exact = is_exact and part != "."
    return ParsedPattern(text, True, is_exact, is_closed)


def _top_level(regex: str) -> list[str]:
    """The tokens, with each outermost group as one."""
    parts: list[str] = []
    depth = 0
    for token in REGEX_TOKEN.findall(regex):
        parts.append(parts.pop() + token if depth else token)
        depth += (token == "(") - (token == ")")
    return parts


def _refuse(request: Any, error: Exception) -> Any:
    """The middleware fills this answer in. Giving one keeps the refusal out of Django's error mail."""
    refusal, state = refusal_in(error), request.scope.get(STATE_KEY)
    if refusal is None or state is None:
        return None
    state.refusal = refusal
    return HttpResponse(status=status_of(refusal))


def _note_error(sender: object, request: object = None, **_: object) -> None:
    if state := getattr(request, "scope", {}).get(STATE_KEY):
        state.escaped = refusal_in(sys.exception())
