"""Brings a request that was sent straight to the app, as an in-process call is, back to the middleware."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, Final

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ...errors import Denied, Unavailable

STATE_KEY: Final = "asgi_hauth.request"


@dataclass(eq=False)
class Entrance:
    """One middleware, as the hooks inside its app know it."""

    guard: Callable[[ASGIApp, object], ASGIApp]
    """Takes a hook and the app or router that it is in, and puts the middleware in front of it."""
    is_serving: bool = False
    """Whether its lifespan is running."""
    door: Door | None = None


class Entrances:
    """The middlewares that guard one app or router."""

    def __init__(self) -> None:
        self._known: list[Entrance] = []

    def add(self, entrance: Entrance) -> None:
        # A test suite wraps one app many times, and the wrappers that it is done with must not pile up.
        others = [each for each in self._known if each.is_serving and each is not entrance]
        self._known = [*others, entrance]

    def before(self, hook: ASGIApp, place: object) -> ASGIApp:
        """The hook behind each middleware that is serving, or else behind the newest."""
        for entrance in [each for each in self._known if each.is_serving] or self._known[-1:]:
            hook = entrance.guard(hook, place)
        return hook


class Door:
    """Stands at the start of an app, where the checkpoint is too deep inside to take a request over."""

    def __init__(self, app: ASGIApp, owner: object) -> None:
        self.app = app
        self._owner = owner
        self.entrances = Entrances()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_decided = scope["type"] == "lifespan"
        state = scope.get(STATE_KEY)
        while state:
            if state.enforcer.entrance.door is self and not state.entered:
                # Only once, so that a copy of this scope is a new request.
                state.entered = is_decided = True
            state = state.outer
        if is_decided:
            await self.app(scope, receive, send)
        else:
            await self.entrances.before(self, self._owner)(dict(scope), receive, send)

    async def admit(self, scope: Scope) -> None:
        """Decides a request that the app has dispatched past the door. Raises if it is refused."""
        statuses: list[int | None] = []
        is_let_in = False

        async def let_in(decided: Scope, receive: Receive, send: Send) -> None:
            nonlocal is_let_in
            scope[STATE_KEY], is_let_in = decided[STATE_KEY], True

        async def receive() -> Message:
            return await asyncio.Future[Message]()  # no body, and no disconnect

        async def send(message: Message) -> None:
            statuses.append(message.get("status"))

        await self.entrances.before(let_in, self._owner)(dict(scope), receive, send)
        if HTTPStatus.SERVICE_UNAVAILABLE in statuses:
            raise Unavailable(HTTPStatus.SERVICE_UNAVAILABLE.phrase)
        if not is_let_in:
            raise Denied(HTTPStatus.FORBIDDEN.phrase)


def install_door(app: Any, attribute: str, entrance: Entrance) -> None:
    """`attribute` names the ASGI callable through which the app passes every request."""
    # A door that has since been replaced stays away: it would stand before the middleware that replaced it.
    door = entrance.door or getattr(app, attribute)
    while not (door is None or door is app or isinstance(door, Door)):
        door = getattr(door, "__dict__", {}).get("app") if not inspect.ismethod(door) else None
    if not isinstance(door, Door):
        door = Door(getattr(app, attribute), app)
        setattr(app, attribute, door)
    entrance.door = door
    door.entrances.add(entrance)
