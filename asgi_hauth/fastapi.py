"""Makes an `identify` of a FastAPI app's own sign-in dependency."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack
from typing import Annotated, Any, NoReturn, get_args, get_origin

from fastapi import FastAPI, params, routing
from fastapi.dependencies import utils
from fastapi.dependencies.models import Dependant
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from starlette.applications import Starlette
from starlette.exceptions import HTTPException, WebSocketException
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.requests import HTTPConnection, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket

from .core.subjects import Principal, User
from .errors import ConfigurationError, Denied, Unavailable, shown
from .http.identity import Identify, as_user
from .http.refusals import Answered
from .http.request import RequestState, state_in
from .http.routing.entrance import STATE_KEY

__all__ = ["identify_by"]

# Starlette gives these to the handler of last resort, which answers for a crash.
_CRASH_KEYS = (500, Exception)


def identify_by(dependency: Any, *, to_user: Callable[[Any], User | None] | None = None) -> Identify:
    """An `identify` that runs this dependency, given as a callable, a `Depends` or an `Annotated` alias.

    `to_user` maps its result to a user, and by default reads `.id`. A handler that takes the dependency
    runs it again, and the request is refused if that names another user.
    """
    if not (to_user is None or callable(to_user)):
        raise ConfigurationError(f"to_user is a function of the dependency's result, not {shown(to_user)}.")
    identify = _DependencyIdentify(_as_depends(dependency), to_user or _read_id)
    _watch_dependencies()
    return identify


class _DependencyIdentify:
    """Solves one dependency ahead of the route, as FastAPI would for that route."""

    def __init__(self, depends: params.Depends, to_user: Callable[[Any], object]) -> None:
        self.dependency = depends.dependency
        self._depends = depends
        self._to_user = to_user
        self._by_path_params: dict[tuple[str, ...], Dependant] = {}
        parts = list(_flattened(self._dependant(())))
        if fields := [field.name for part in parts for field in part.body_params]:
            raise ConfigurationError(
                f"The dependency takes {fields[0]!r} from the body, which is not read until the request has "
                "been let in. Sign in by a header, a cookie or the query string."
            )
        takes_websocket = any(part.websocket_param_name for part in parts)
        self._needs_request = any(part.request_param_name for part in parts) and not takes_websocket

    async def __call__(self, connection: HTTPConnection) -> User | None:
        state = state_in(connection.scope)
        apps = _apps_on_the_way(state, connection.scope)
        scope = _as_routed(state, connection.scope, apps)
        app = next((each for each in reversed(apps) if isinstance(each, FastAPI)), None)
        try:
            return await self._solve(scope, app)
        except (Denied, Unavailable):
            raise
        except Exception as error:
            if answer := _answer_to(error, scope, app):
                raise Answered(f"the dependency raised {type(error).__name__}", answer) from None
            raise

    def user_in(self, result: object) -> User | None:
        if result is None or result is False or getattr(result, "is_authenticated", None) is False:
            return None
        return as_user(self._to_user(result))

    async def _solve(self, scope: Scope, app: FastAPI | None) -> User | None:
        # Closed before the handler starts, so that a long response holds no second session.
        async with AsyncExitStack() as request_stack, AsyncExitStack() as function_stack:
            stacks = {"fastapi_inner_astack": request_stack, "fastapi_function_astack": function_stack}
            solved = await _solve_unwatched(
                request=self._connection({**scope, **stacks}),
                dependant=self._dependant(tuple(scope["path_params"])),
                dependency_overrides_provider=app,
                async_exit_stack=request_stack,
                embed_body_fields=False,
            )
            if solved.errors and scope["type"] == "websocket":
                raise WebSocketRequestValidationError(solved.errors)
            if solved.errors:
                raise RequestValidationError(solved.errors)
            # While its session is still open.
            return self.user_in(solved.values["result"])
        raise Denied("a dependency with yield swallowed the error of signing in")

    def _connection(self, scope: Scope) -> Request | WebSocket:
        if scope["type"] == "http":
            return Request(scope, _refuse_to_receive)
        if not self._needs_request:
            return WebSocket(scope, _refuse_to_receive, _refuse_to_send)
        # FastAPI's security schemes take only a Request, and the handshake is one.
        scheme = "https" if scope.get("scheme") == "wss" else "http"
        return Request({**scope, "type": "http", "method": "GET", "scheme": scheme}, _refuse_to_receive)

    def _dependant(self, path_params: tuple[str, ...]) -> Dependant:
        """FastAPI takes a plain argument from the path if the route has it, and otherwise from the query."""
        if path_params not in self._by_path_params:

            def receiver(result: Any = self._depends) -> None:
                """Stands where a handler would, so that an override of the dependency itself counts."""

            path = "".join(f"/{{{name}}}" for name in path_params)
            self._by_path_params[path_params] = utils.get_dependant(path=path, call=receiver)
        return self._by_path_params[path_params]


def _as_depends(dependency: Any) -> params.Depends:
    given = getattr(dependency, "__value__", dependency)  # of a `type` statement
    if get_origin(given) is Annotated:
        markers = [each for each in get_args(given) if isinstance(each, params.Depends)]
        given = markers[-1] if markers else None
    depends = given if isinstance(given, params.Depends) else params.Depends(given)
    if not callable(depends.dependency):
        raise ConfigurationError(
            f"identify_by() takes a dependency, as in identify_by(current_user), not {shown(dependency)}."
        )
    if getattr(depends, "scopes", None):
        # A handler's own run of the dependency, without these scopes, could then pass for ours.
        raise ConfigurationError(
            "identify_by() takes no scopes. Pass a function that has this Security() as an argument."
        )
    return depends


def _read_id(result: Any) -> object:
    if isinstance(result, Principal):
        return result
    # A bare string is not taken for an id: it may be a token that nothing has verified.
    if not hasattr(result, "id"):
        raise ConfigurationError(
            f"The dependency returned a {type(result).__name__}, which has no id. "
            "Pass identify_by() a to_user= that gives the user's id."
        )
    return result.id


def _flattened(dependant: Dependant) -> Iterator[Dependant]:
    yield dependant
    for each in dependant.dependencies:
        yield from _flattened(each)


def _apps_on_the_way(state: RequestState, scope: Scope) -> list[Starlette]:
    """From the one that we guard to the one that has the route."""
    ahead = [node.app for node, *_ in state.hops]
    return [
        app for app in (state.enforcer.adapter.app, scope.get("app"), *ahead) if isinstance(app, Starlette)
    ]


def _as_routed(state: RequestState, scope: Scope, apps: list[Starlette]) -> Scope:
    """A copy of the scope, with what the app and its routers have yet to add."""
    scope.setdefault("state", {})  # so that the copy shares it
    match = state.destination or state.match
    routed = {**scope, "path_params": dict(match.params) if match else {}}
    if apps:
        routed["app"] = apps[-1]
    return routed


def _answer_to(error: Exception, routed: Scope, app: FastAPI | None) -> ASGIApp | None:
    """What the app's exception handlers make of the error, if any is meant for it."""
    registered = (app or _stock_app()).exception_handlers
    handlers = {key: handler for key, handler in registered.items() if key not in _CRASH_KEYS}
    is_stock = isinstance(error, HTTPException | WebSocketException)
    if not (is_stock or handlers.keys() & type(error).__mro__):
        return None

    async def fail(scope: Scope, receive: Receive, send: Send) -> None:
        raise error

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        await ExceptionMiddleware(fail, handlers)(routed, receive, send)

    return answer


@functools.cache
def _stock_app() -> FastAPI:
    return FastAPI()


async def _refuse_to_receive() -> NoReturn:
    raise ConfigurationError(
        "The dependency of identify_by() tried to read the body or a message, which are not read until the "
        "request has been let in. Sign in by a header, a cookie or the query string."
    )


async def _refuse_to_send(message: Message) -> NoReturn:
    if message["type"] == "websocket.close":
        raise WebSocketException(message["code"], message.get("reason"))
    raise ConfigurationError(
        "The dependency of identify_by() may close a WebSocket, but not accept or use it."
    )


_solve_unwatched = utils.solve_dependencies


@functools.cache
def _watch_dependencies() -> None:
    """FastAPI has no hook for a dependency's result, so this wraps the function that works them out."""
    for module in (routing, utils):  # the first calls it for a handler, and the second for each dependency
        vars(module)["solve_dependencies"] = _watched(vars(module)["solve_dependencies"])


def _watched(solve: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(solve)
    async def solve_dependencies(*, request: Any, dependant: Dependant, **others: Any) -> Any:
        solved = await solve(request=request, dependant=dependant, **others)
        if dependant.dependencies and request is not None:
            await _confirm_user(request.scope, dependant, solved.values)
        return solved

    return solve_dependencies


async def _confirm_user(scope: Scope, receiver: Dependant, arguments: dict[str, Any]) -> None:
    """Raises before a handler or a dependency is handed another user than the one who is checked."""
    state: RequestState | None = scope.get(STATE_KEY)
    while state:
        identify = state.enforcer.identify
        if isinstance(identify, _DependencyIdentify):
            for each in receiver.dependencies:
                if each.call == identify.dependency and each.name in arguments:
                    await state.confirm_user(identify.user_in(arguments[each.name]), scope)
        state = state.outer
