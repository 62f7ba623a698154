"""Asks the authorizer whether a user meets a request's requirements."""

import asyncio
import time
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import TypeVar

from ..authorizer import Authorizer
from ..core.subjects import User
from ..errors import Denied, InvalidInput, Unavailable, shown
from ..model import ROOT
from .guards.policy import Policy
from .guards.route_guard import Check, Requirements
from .identity import Identify
from .refusals import Responder
from .routing.adapter import Adapter
from .routing.entrance import Entrance

_Answer = TypeVar("_Answer")


@dataclass(slots=True)
class Enforcer:
    """What one middleware needs to decide requests, worked out before the first."""

    authorizer: Authorizer
    identify: Identify | None
    responder: Responder
    policy: Policy
    adapter: Adapter
    entrance: Entrance

    async def check(self, user: User | None, requirements: Requirements | Check) -> Requirements | None:
        """Raises unless the user meets them. Returns those that a stream may have to meet again."""
        if isinstance(requirements, tuple):
            action, obj = requirements
            if not await self.authorizer.check(user, action, obj):
                raise lacking(action, obj)
            return None
        authorizer, started = self.authorizer, time.monotonic()
        for action, obj in requirements.checks:
            if not await self._in_time(authorizer.check(user, action, obj), started):
                raise lacking(action, obj)
        for outer, inner in requirements.nestings:
            try:
                below = await self._in_time(authorizer.path(inner), started)
                if below and outer in below:
                    continue
                above = await self._in_time(authorizer.path(outer), started)
            except InvalidInput as error:
                raise Denied(f"the path names no object: {error}") from None
            if below is None:
                asked = [(action, ROOT) for action in requirements.root_actions]
                is_true = all(await self._in_time(authorizer.check_many(user, asked), started))
            else:
                is_true = above is not None and above[0] in below
            if not is_true:
                raise Denied(f"the path is not true: {shown(inner)} does not lie under {shown(outer)}")
        return requirements

    def _in_time(self, call: Awaitable[_Answer], started: float) -> Awaitable[_Answer]:
        """Each call has the whole timeout to itself, and the request must not wait for their sum."""
        timeout, spent = self.authorizer.timeout, time.monotonic() - started
        # A timer costs more than a warm check, so it is set only once the request has had to wait.
        return call if spent < timeout / 20 else _within(call, timeout - spent)


async def _within(call: Awaitable[_Answer], seconds: float) -> _Answer:
    try:
        async with asyncio.timeout(seconds):
            return await call
    except TimeoutError:
        raise Unavailable("The request's checks together took longer than the timeout.") from None


def lacking(action: str, obj: object) -> Denied:
    return Denied(f"no grant gives {shown(action)} on {shown(obj)}")
