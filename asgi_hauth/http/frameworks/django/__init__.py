"""Django: asks its URL resolver, and confirms the answer just before the view runs."""

import sys
from collections.abc import Collection, Iterator
from typing import Any, cast

from django.core import signals
from django.core.handlers.asgi import get_script_prefix
from django.http import HttpResponse
from django.urls import Resolver404, get_resolver
from starlette.types import ASGIApp, Scope

from ....errors import Denied, Unavailable
from ...guards.endpoints import Endpoint, RouteMatch
from ...guards.policy import Policy
from ...refusals import refusal_in, status_of
from ...request import states_in
from ...routing.adapter import Adapter, Hops
from ...routing.entrance import STATE_KEY, Entrance, install_door
from .urlconf import Urlconf


class DjangoAdapter(Adapter):
    """Reads the URLconf behind an ASGIHandler, or behind the resolver itself."""

    def __init__(self, app: Any, known: Collection[object] = ()) -> None:
        self.app = app
        self._urlconf = Urlconf()

    @staticmethod
    def view_middleware(app: object) -> list[object]:
        # Under ASGI, the handler wraps each one's `process_view`.
        methods = (getattr(each, "func", each) for each in getattr(app, "_view_middleware", None) or ())
        return [getattr(method, "__self__", None) for method in methods]

    def endpoints(self) -> Iterator[Endpoint]:
        return self._urlconf.endpoints()

    def match(self, scope: Scope, hops: Hops) -> RouteMatch | None:
        if scope["type"] != "http":
            raise LookupError("Django serves no WebSockets")
        path = scope["path"].removeprefix(get_script_prefix(scope))
        try:
            return self._urlconf.match(get_resolver().resolve(path), scope["method"], path)
        except Resolver404:
            return None

    def match_resolved(self, request: Any) -> RouteMatch | None:
        """For a request whose view Django has chosen."""
        return self._urlconf.match(request.resolver_match, request.method, request.path_info)

    def attach(self, policy: Policy, inner: ASGIApp, entrance: Entrance) -> None:
        handler = self.app
        if _refuse not in handler._exception_middleware:
            handler._exception_middleware.append(_refuse)
            # Last, so that it sees what middleware has made of the URLconf, the language and the path.
            handler._view_middleware.append(self._checkpoint)

    @staticmethod
    def watch_entry(app: Any, entry: object, entrance: Entrance) -> None:
        install_door(app, "handle", entrance)

    @staticmethod
    def hear_errors() -> None:
        signals.got_request_exception.connect(_note_error)

    async def _checkpoint(self, request: Any, *_: object) -> Any:
        for state in states_in(request.scope, self.app):
            adapter = cast(DjangoAdapter, state.enforcer.adapter)
            match = adapter.match_resolved(request)
            try:
                await state.confirm(match, {**request.scope, "method": request.method})
            except (Denied, Unavailable) as refusal:
                return _refuse(request, refusal)
        return None


ADAPTER: type[Adapter] = DjangoAdapter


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
