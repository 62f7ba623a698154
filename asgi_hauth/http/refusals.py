"""The answers to a request that is not let in."""

import inspect
import json
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from http import HTTPStatus
from typing import Final, TypeAlias

from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..errors import ConfigurationError, Denied, Unavailable, shown
from .guards.policy import Misconfigured

logger: Final = logging.getLogger("asgi_hauth.http")

Refusal: TypeAlias = Denied | Unavailable
OnDenied: TypeAlias = Callable[[HTTPConnection, Denied], ASGIApp | Awaitable[ASGIApp]]
Pairs: TypeAlias = Iterable[tuple[bytes, bytes]]

_POLICY_VIOLATION: Final = 1008
_TRY_AGAIN_LATER: Final = 1013
_CONCEALED: Final = "_hauth_refusal"


class NoUser(Denied):
    """Nobody is signed in. With a challenge, 401."""


class Answered(Denied):
    """A refusal that brings its own response."""

    def __init__(self, reason: str, response: ASGIApp) -> None:
        super().__init__(reason)
        self.response = response


class Rejected(Answered):
    """`identify` chose the answer itself, by raising Starlette's HTTPException."""

    response: Response

    def __init__(self, cause: HTTPException) -> None:
        body = json.dumps({"detail": cause.detail})
        response = Response(body, cause.status_code, cause.headers, "application/json")
        super().__init__(f"identify answered {cause.status_code}", response)


def refusal_in(error: BaseException | None) -> Refusal | None:
    """The error as a refusal, looking into the groups in which task groups raise."""
    if isinstance(error, BaseExceptionGroup):
        found = [refusal_in(member) for member in error.exceptions]
        return found[0] if all(found) else None
    return getattr(error, _CONCEALED, error) if isinstance(error, Denied | Unavailable) else None


def concealed(refusal: Refusal) -> Refusal:
    """What to raise into the app's code, which may print it for the client. `refusal_in` undoes this."""
    is_the_apps_own = not type(refusal).__module__.startswith("asgi_hauth.")
    if is_the_apps_own:
        return refusal
    phrase = HTTPStatus(status_of(refusal)).phrase
    bland = Unavailable(phrase) if isinstance(refusal, Unavailable) else Denied(phrase)
    setattr(bland, _CONCEALED, refusal)
    return bland


def unreadable(error: Exception) -> Exception:
    """What to raise when a router fails on a path, as Starlette does on an id of 5,000 digits."""
    if isinstance(error, ConfigurationError):
        return Misconfigured(str(error))
    return Denied(f"the router cannot read the path: {type(error).__name__}")


def status_of(refusal: Refusal) -> int:
    return 503 if isinstance(refusal, Unavailable) else 403


def close_message(refusal: Refusal) -> Message:
    code = _TRY_AGAIN_LATER if isinstance(refusal, Unavailable) else _POLICY_VIOLATION
    return {"type": "websocket.close", "code": code, "reason": ""}


def log_refusal(refusal: Refusal, scope: Scope, user: str | None) -> None:
    if isinstance(refusal, Unavailable):
        level, verdict = logging.WARNING, "Could not decide"
    else:
        level, verdict = logging.ERROR if isinstance(refusal, Misconfigured) else logging.INFO, "Denied"
    if logger.isEnabledFor(level):
        request = shown(f"{scope.get('method', 'WEBSOCKET')} {scope['path']}")
        reason = "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(refusal)[:1000])
        logger.log(level, "%s %s for %s: %s", verdict, request, shown(user) if user else "no user", reason)


@dataclass(slots=True)
class Responder:
    """Sends the response for a refusal."""

    challenge: str | None
    on_denied: OnDenied | None

    async def send(self, refusal: Refusal, scope: Scope, receive: Receive, send: Send, cors: Pairs) -> None:
        is_socket = scope["type"] == "websocket"
        if is_socket and "websocket.http.response" not in (scope.get("extensions") or {}):
            await send(close_message(refusal))
            return

        async def relay(message: Message) -> None:
            kind = message["type"]
            if kind.endswith("http.response.start"):
                message = {**message, "headers": [*message.get("headers", ()), *cors]}
            elif kind.endswith("http.response.body"):
                # Optional in ASGI, but some test clients read it regardless.
                message = {"more_body": False, **message}
            if is_socket and kind.startswith("http."):
                message = {**message, "type": f"websocket.{kind}"}
            await send(message)

        response = await self._response(refusal, scope)
        await response(scope, receive, relay)

    def is_plain(self, refusal: Refusal) -> bool:
        """Whether it gets the plain 403, in whose place the app may send its own answer."""
        is_challenged = isinstance(refusal, NoUser) and self.challenge
        return not (is_challenged or isinstance(refusal, Unavailable | Answered))

    def stock_response(self, refusal: Refusal) -> Response:
        if isinstance(refusal, Unavailable):
            return _problem(HTTPStatus.SERVICE_UNAVAILABLE, {"Retry-After": "1"})
        if isinstance(refusal, NoUser) and self.challenge:
            return _problem(HTTPStatus.UNAUTHORIZED, {"WWW-Authenticate": self.challenge})
        return _problem(HTTPStatus.FORBIDDEN, {})

    async def _response(self, refusal: Refusal, scope: Scope) -> ASGIApp:
        if isinstance(refusal, Answered):
            return refusal.response
        if not (self.on_denied and isinstance(refusal, Denied) and self.is_plain(refusal)):
            return self.stock_response(refusal)
        response = self.on_denied(HTTPConnection(scope), refusal)
        return await response if inspect.isawaitable(response) else response


def _problem(status: HTTPStatus, headers: Mapping[str, str]) -> Response:
    # No reason is given: it could tell the client what exists. FastAPI's clients show `detail`.
    phrase = status.phrase
    body = json.dumps({"type": "about:blank", "title": phrase, "status": status.value, "detail": phrase})
    return Response(body, status.value, {"Cache-Control": "no-store", **headers}, "application/problem+json")
