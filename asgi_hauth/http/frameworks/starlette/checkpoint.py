"""Confirms, just before a Starlette router dispatches, that the request is still the one we let in."""

from typing import Any

from starlette.datastructures import Headers
from starlette.routing import Router
from starlette.types import ASGIApp, Receive, Scope, Send

from ...guards.endpoints import RouteMatch
from ...refusals import refusal_in, unreadable
from ...request import STATE_KEY, RequestState
from ...routing.adapter import Hops
from ...routing.wrappers import unwrap


class Checkpoint:
    """Middleware inside ours can rewrite the path or the method, and routes can change while we wait."""

    def __init__(self, app: ASGIApp, router: Router) -> None:
        self.app = app
        self._router = router

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        state: RequestState | None = scope.get(STATE_KEY)
        try:
            each = state
            while each:
                for node, index, path, root_path, method in each.hops:
                    if node.router is not self._router:
                        continue
                    same_path = path == scope["path"] and root_path == scope.get("root_path")
                    same_request = same_path and method == scope.get("method") and not each.undecided
                    same_routes = index is node.index and node.routes_by_path and node.is_fresh()
                    if same_request and same_routes:
                        break
                    if answer := await _decide_again(each, node, scope):
                        await answer(scope, receive, send)
                        return
                    break
                each = each.outer
            await self.app(scope, receive, send)
        except Exception as error:
            # Answered here, a refusal passes the app's middleware and never reaches its 500 handler.
            refusal = refusal_in(error)
            if state is None or refusal is None or state.started:
                raise
            await state.answer(refusal, scope, receive, send, ())


async def _decide_again(state: RequestState, node: Any, scope: Scope) -> ASGIApp | None:
    """Raises if the request may not go on. Returns the answer to a preflight that must stop here."""
    depth = [each for each, *_ in state.hops].index(node)
    while True:
        hops: Hops = []
        try:
            match: RouteMatch | None = node.match(scope, hops, entering=False)
        except Exception as error:
            raise unreadable(error) from error
        state.hops[depth:] = hops
        index, inner_nodes = node.index, [each for each, *_ in hops[1:]]
        if match and state.undecided and scope.get("method") == "OPTIONS":
            if inner_nodes and inner_nodes[0].has_checkpoint and not match.endpoint.behind_wrapper:
                return None
            if match.endpoint.cors:
                return match.endpoint.cors.preflight_response(Headers(scope=scope))
        await state.confirm(match, scope)
        if index is node.index and node.is_fresh():
            return None


def install_checkpoint(router: Router) -> None:
    wrappers = unwrap(router.middleware_stack).wrappers
    if any(isinstance(wrapper, Checkpoint) for wrapper in wrappers):
        return
    if wrappers and getattr(wrappers[-1], "app", None) == router.app:
        wrappers[-1].app = Checkpoint(router.app, router)
    else:
        router.middleware_stack = Checkpoint(router.middleware_stack, router)
