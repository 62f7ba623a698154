"""Confirms, just before a Starlette router dispatches, that the request is still the one we let in."""

from __future__ import annotations

from typing import Any

from starlette.datastructures import Headers
from starlette.routing import Router
from starlette.types import ASGIApp, Receive, Scope, Send

from ...guards.endpoints import Found, Trail
from ...refusals import refusal_in, unreadable
from ...request import VISIT, Visit
from ...routing.wrappers import unwrap


class Checkpoint:
    """Middleware inside ours can rewrite the path or the method, and routes can change while we wait."""

    def __init__(self, app: ASGIApp, router: Router) -> None:
        self.app = app
        self._router = router

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        visit: Visit | None = scope.get(VISIT)
        if visit is None:
            await self.app(scope, receive, send)
            return
        try:
            each: Visit | None = visit
            while each:
                for level, index, path, root_path, method in each.trail:
                    if level.router is not self._router:
                        continue
                    is_same = (
                        path == scope["path"]
                        and root_path == scope.get("root_path")
                        and method == scope.get("method")
                        and level.routes_by_path
                        and not each.undecided
                        and index is level.index
                        and level.is_fresh()
                    )
                    if not is_same and (answer := await _decide_again(each, level, scope)):
                        await answer(scope, receive, send)
                        return
                    break
                each = each.outer
            await self.app(scope, receive, send)
        except Exception as error:
            # Answered here, a refusal passes the app's middleware and never reaches its 500 handler.
            refusal = refusal_in(error)
            if refusal is None or visit.started:
                raise
            await visit.answer(refusal, scope, receive, send)


async def _decide_again(visit: Visit, level: Any, scope: Scope) -> ASGIApp | None:
    """Raises if the request may not go on. Returns the answer to a preflight that must stop here."""
    depth = next(index for index, stop in enumerate(visit.trail) if stop[0] is level)
    while True:
        trail: Trail = []
        try:
            found: Found | None = level.find(scope, trail, entering=False)
        except Exception as error:
            raise unreadable(error) from error
        visit.trail[depth:] = trail
        if found and visit.undecided and scope.get("method") == "OPTIONS":
            if len(trail) > 1 and trail[1][0].has_checkpoint and not found[0].behind_wrapper:
                return None
            if found[0].cors:
                return found[0].cors.preflight_response(Headers(scope=scope))
        await visit.confirm(found, scope)
        if trail[0][1] is level.index and level.is_fresh():
            return None


def install_checkpoint(router: Router) -> None:
    wrappers = unwrap(router.middleware_stack).wrappers
    if any(isinstance(wrapper, Checkpoint) for wrapper in wrappers):
        return
    if wrappers and getattr(wrappers[-1], "app", None) == router.app:
        wrappers[-1].app = Checkpoint(router.app, router)
    else:
        router.middleware_stack = Checkpoint(router.middleware_stack, router)
