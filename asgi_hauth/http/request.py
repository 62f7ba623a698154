"""One request on its way through the middleware: its user, what let it in, and how far its answer got."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Awaitable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, Final

from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.types import Message, Receive, Scope, Send

from ..core.subjects import User, user_id
from ..errors import ConfigurationError, Denied, shown
from .enforcer import Gate, lacking
from .guards.endpoints import Found, Trail
from .guards.policy import Misconfigured
from .guards.route_guard import Demand
from .identity import as_user
from .refusals import NoUser, Refusal, Rejected, close_message, log_refusal, refusal_in

VISIT: Final = "asgi_hauth.visit"

_UNKNOWN: Final[Any] = object()
# How frameworks close a WebSocket whose handler raised.
_CRASH_CODES: Final = (1011, 4500)
# An id this short is within the limit in any script.
_SURELY_SHORT: Final = 256

_identifying: ContextVar[Visit | None] = ContextVar("identifying", default=None)


class Visit:
    __slots__ = (
        "_failure",
        "_lock",
        "_replaced",
        "_user",
        "accepted",
        "demand",
        "escaped",
        "found",
        "gate",
        "outer",
        "receive",
        "scope",
        "server_send",
        "started",
        "trail",
        "undecided",
        "verdict",
        "watched",
    )

    def __init__(self, gate: Gate, scope: Scope, receive: Receive, send: Send) -> None:
        self.gate = gate
        self.scope = scope
        self.trail: Trail = []
        # The same request in another HAuthMiddleware, further out.
        self.outer: Visit | None = None
        # The endpoint that the request was let in to, and on what terms.
        self.found: Found | None = None
        self.demand: Demand | None = None
        # A preflight, passed on for CORS to answer. It is decided only if it gets to its router.
        self.undecided = False
        self.watched = self.started = self.accepted = self._replaced = False
        # What a 500 from the app would stand for, and what any answer of the app's must give way to.
        self.escaped: Refusal | None = None
        self.verdict: Refusal | None = None
        self.receive = receive
        self.server_send = send
        self._user: User | None = _UNKNOWN
        self._failure: Exception | None = None
        self._lock: asyncio.Lock | None = None

    async def user(self, scope: Scope) -> User | None:
        if self._user is _UNKNOWN and (pending := self._identify(scope)) is not None:
            await pending
        return self._user

    async def admit(self, found: Found, scope: Scope) -> None:
        """Returns if the request may reach the endpoint, and raises otherwise."""
        plan, demand = found[0].plan, None
        lone = plan.lone_check(found[1]) if plan else None
        if not (lone or (plan and plan.is_public)):
            demand = self.gate.policy.demand(found, scope)
        if lone or demand:
            if self._user is _UNKNOWN and (pending := self._identify(scope)) is not None:
                await pending
            if self._user is None:
                raise self.no_user(scope)
            if demand:
                await self.gate.require(self._user, demand)
                self.demand = demand
            elif lone and not await self.gate.authorizer.check(self._user, lone[0], lone[1]):
                raise lacking(*lone)
        self.found = found

    async def confirm(self, found: Found | None, scope: Scope) -> None:
        """At a checkpoint: decides again if middleware inside ours has sent the request elsewhere."""
        if found is None or found == self.found:
            return
        before = self.demand
        await self.admit(found, scope)
        self.undecided = False
        if self.demand is not before and self.demand and self.demand.watched and not self.watched:
            raise Misconfigured(
                f"{found[0].label()} has while_allowed, but other middleware routed the request to it. "
                "Put that middleware outside HAuthMiddleware."
            )

    def no_user(self, scope: Scope) -> NoUser:
        if self.gate.identify is None and "user" not in scope:
            return NoUser(
                'nothing set scope["user"]. Put the authentication middleware outside '
                "HAuthMiddleware, or pass identify=."
            )
        return NoUser("nobody is signed in")

    def send(self, message: Message) -> Awaitable[None]:
        """Passes the app's answer on, unless it is the framework's 500 for a refusal that escaped.

        It returns the server's own awaitable, which saves a coroutine for each message.
        """
        if self._replaced:
            return asyncio.sleep(0)
        if not self.started:
            kind, status = message["type"], message.get("status")
            if self.verdict or status == 500 or (status is None and message.get("code") in _CRASH_CODES):
                # Frameworks send it from their `except` block, so the cause is still in flight.
                cause = sys.exception()
                if refusal := self.verdict or (refusal_in(cause) if cause else self.escaped):
                    return self._replace(refusal, message.get("headers", ()))
            if status or kind == "websocket.close":
                self.started = True
            elif kind == "websocket.accept":
                self.accepted = True
        return self.server_send(message)

    async def async_send(self, message: Message) -> None:
        """For apps that insist on a coroutine function, as asgiref's adapters do."""
        await self.send(message)

    async def refuse(self, refusal: Refusal) -> bool:
        """Answers in the app's place. False if it is too late for that."""
        if not (self._replaced or self.started):
            await self._replace(refusal, ())
        return self._replaced

    async def _replace(self, refusal: Refusal, headers: Iterable[tuple[bytes, bytes]]) -> None:
        self._replaced = True
        # Without these, a browser would hide the refusal from the page that asked.
        cors = [pair for pair in headers if pair[0].lower().startswith((b"access-control-", b"vary"))]
        await self.answer(refusal, self.scope, self.receive, self.server_send, cors)

    async def answer(
        self, refusal: Refusal, scope: Scope, receive: Receive, send: Send, headers: Any = ()
    ) -> None:
        self.log(refusal)
        if self.accepted:
            await send(close_message(refusal))
        else:
            await self.gate.answers.send(refusal, scope, receive, send, headers)

    def log(self, refusal: Refusal) -> None:
        user = self._user
        log_refusal(refusal, self.scope, None if user is None or user is _UNKNOWN else user_id(user))

    def _identify(self, scope: Scope) -> Awaitable[None] | None:
        """Sets the user. An async `identify` leaves the rest of the work to be awaited."""
        if self._failure:
            raise self._failure
        if self._lock:
            return self._await_user(None, self._lock)
        try:
            identify = self.gate.identify
            value: Any = identify(HTTPConnection(scope)) if identify else scope.get("user")
            if type(value) is str and 0 < len(value) <= _SURELY_SHORT and value.isprintable():
                self._user = value
            elif hasattr(type(value), "__await__"):
                self._lock = asyncio.Lock()
                return self._await_user(value, self._lock)
            else:
                self._user = as_user(value)
        except Exception as error:
            self._failure = Rejected(error) if isinstance(error, HTTPException) else error
            raise self._failure from error.__cause__
        return None

    async def _await_user(self, pending: Awaitable[object] | None, lock: asyncio.Lock) -> None:
        if _identifying.get() is self and lock.locked():
            raise ConfigurationError("identify called user_of() or authorize(), which wait for identify.")
        async with lock:
            if pending is not None:
                token = _identifying.set(self)
                try:
                    self._user = as_user(await pending)
                except Exception as error:
                    self._failure = Rejected(error) if isinstance(error, HTTPException) else error
                finally:
                    _identifying.reset(token)
        if self._user is _UNKNOWN:
            raise self._failure or Denied("identify was cancelled")


def scope_of(connection: object) -> Scope:
    scope = getattr(connection, "scope", connection)
    if not isinstance(scope, Mapping):
        raise ConfigurationError(
            f"Pass the request, the WebSocket or the ASGI scope, not {shown(connection)}."
        )
    return scope  # type: ignore[return-value]


def visit_in(scope: Scope) -> Visit:
    visit: Visit | None = scope.get(VISIT)
    if visit is None:
        raise ConfigurationError(
            "This request has not passed through HAuthMiddleware. Wrap the app in it, or add it with "
            "add_middleware, outside any middleware that asks for the user."
        )
    return visit


def visits_in(scope: Scope) -> Iterator[Visit]:
    visit = scope.get(VISIT)
    while visit:
        yield visit
        visit = visit.outer
