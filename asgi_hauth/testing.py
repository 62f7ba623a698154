"""Tests an application's access rules against a table of users by requests."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager
from typing import Any, Final, TypeVar
from urllib.parse import quote, unquote

from starlette.types import ASGIApp, Message, Scope

from .authorizer import Authorizer, pinned
from .core.subjects import User, as_principal
from .errors import ConfigurationError, InvalidInput, shown
from .http.identity import standing_in
from .http.report import survey_app
from .http.startup import check_routes

__all__ = ["assert_access", "assert_guarded", "signed_in", "using"]

_User = TypeVar("_User")

_ACCEPTED: Final = 101
_ANSWER_SECONDS: Final = 30
# How long a handler may go on after its client has left.
_LINGER_SECONDS: Final = 1


def using(authorizer: Authorizer, connection: object) -> AbstractContextManager[None]:
    """Within the block, all reads and writes go through this connection's open transaction, uncached.

    That holds on every thread and event loop, so it covers an app behind a test client.
    """
    if not isinstance(authorizer, Authorizer):
        raise InvalidInput(f"using() takes the Authorizer itself, not {type(authorizer)}.")
    return pinned(authorizer, connection)


def signed_in(authorizer: Authorizer, user: User | None) -> AbstractContextManager[None]:
    """Within the block, every request that this authorizer guards is this user's, and `identify` is not run.

    That holds on every thread and event loop. The user None is someone who is not signed in.
    """
    if not isinstance(authorizer, Authorizer):
        raise InvalidInput(f"signed_in() takes the Authorizer itself, not {type(authorizer)}.")
    if user is not None:
        as_principal(user)  # refuses what names nobody
    return standing_in(authorizer, user)


def assert_guarded(app: object) -> None:
    """Raises AssertionError unless the app has an HAuthMiddleware, and routes that would pass start-up.

    Give it the very object that the server runs. It needs no database, and does not start the app.
    """
    __tracebackhide__ = True
    try:
        check_routes(survey_app(app))
    except ConfigurationError as error:
        raise AssertionError(str(error)) from None


async def assert_access(
    app: ASGIApp,
    users: Sequence[_User | None],
    expected: Mapping[str, Sequence[int]],
    *,
    sign_in: Callable[[_User], Mapping[str, str]],
    bodies: Mapping[str, object] | None = None,
    lifespan: bool = True,
) -> None:
    """Makes each request as each user, and raises AssertionError with a table of the differences.

    `expected` maps requests such as "GET /warehouses/1" to one status per user; an accepted
    "WEBSOCKET /feed" counts as 101. `sign_in` gives a user's headers, and the user None sends none.
    `bodies` maps requests to JSON. Handlers really run. Pass `lifespan=False` if the app is started.
    """
    __tracebackhide__ = True
    bodies = bodies or {}
    _validate(users, expected, bodies)
    got: dict[str, list[int]] = {}
    notes = []
    async with AsyncExitStack() as stack:
        state = await stack.enter_async_context(_running(app)) if lifespan else {}
        for request in expected:
            body = json.dumps(bodies[request]).encode() if request in bodies else b""
            for user in users:
                scope = _scope(request, {} if user is None else sign_in(user), body, state)
                status, error = await _ask(app, scope, body)
                got.setdefault(request, []).append(status)
                if error:
                    notes.append(f"{request} as {_name(user)} raised {error!r}")
    if any(list(expected[request]) != got[request] for request in expected):
        raise AssertionError("\n".join([_report(users, expected, got), *notes]))


def _validate(
    users: Sequence[object], expected: Mapping[str, Sequence[int]], bodies: Mapping[str, object]
) -> None:
    if isinstance(users, str) or not users or not expected:
        raise InvalidInput(
            "Give a list of users and at least one request: an empty table would prove nothing."
        )
    for request, statuses in expected.items():
        method, _, target = request.partition(" ")
        if not (method.isupper() and target.startswith("/")):
            raise InvalidInput(
                f'A request is a method and a path, as in "GET /health", not {shown(request)}.'
            )
        if not isinstance(statuses, list | tuple) or len(statuses) != len(users):
            raise InvalidInput(f"{request} needs a list of {len(users)} statuses, not {shown(statuses)}.")
    for request in bodies.keys() - expected.keys():
        raise InvalidInput(f"bodies has {shown(request)}, which is not among the requests.")


@asynccontextmanager
async def _running(app: ASGIApp) -> AsyncIterator[dict[str, Any]]:
    state: dict[str, Any] = {}
    events: asyncio.Queue[Message] = asyncio.Queue()
    answer: asyncio.Future[Message] = asyncio.get_running_loop().create_future()

    async def send(message: Message) -> None:
        if not answer.done():
            answer.set_result(message)

    events.put_nowait({"type": "lifespan.startup"})
    scope = {"type": "lifespan", "asgi": {"version": "3.0"}, "state": state}
    task = asyncio.ensure_future(app(scope, events.get, send))
    either: list[asyncio.Future[Any]] = [task, answer]
    await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
    if not answer.done() or answer.result()["type"] != "lifespan.startup.complete":
        task.cancel()
        (error,) = await asyncio.gather(task, return_exceptions=True)
        reason = answer.result().get("message") if answer.done() else repr(error)
        raise ConfigurationError(f"The app did not start. {reason}")
    try:
        yield state
    finally:
        events.put_nowait({"type": "lifespan.shutdown"})
        await task


def _scope(request: str, headers: Mapping[str, str], body: bytes, state: dict[str, Any]) -> Scope:
    method, _, target = request.partition(" ")
    path, _, query = target.partition("?")
    fields = {"host": "localhost"}
    if body:
        fields |= {"content-type": "application/json", "content-length": str(len(body))}
    fields |= {name.lower(): value for name, value in headers.items()}
    if method == "WEBSOCKET":
        kind = {
            "type": "websocket",
            "scheme": "ws",
            "subprotocols": [],
            "extensions": {"websocket.http.response": {}},
        }
    else:
        kind = {"type": "http", "scheme": "http", "method": method}
    return {
        **kind,
        "asgi": {"version": "3.0", "spec_version": "2.3"},
        "http_version": "1.1",
        "path": unquote(path),
        "raw_path": quote(path, safe="/%:@,+=").encode(),
        "root_path": "",
        "query_string": quote(query, safe="/%:@,+=&?").encode(),
        "headers": [(name.encode(), value.encode("latin-1")) for name, value in fields.items()],
        "server": ("localhost", 80),
        "client": ("127.0.0.1", 0),
        "state": dict(state),
    }


async def _ask(app: ASGIApp, scope: Scope, body: bytes) -> tuple[int, Exception | None]:
    """The status, and the error if that is a 500. The client leaves as soon as it has heard something."""
    is_socket = scope["type"] == "websocket"
    first: list[Message] = [
        {"type": "websocket.connect"} if is_socket else {"type": "http.request", "body": body}
    ]
    statuses: list[int] = []
    heard: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def receive() -> Message:
        if first:
            return first.pop()
        await asyncio.shield(heard)
        return {"type": f"{scope['type']}.disconnect", "code": 1000}

    async def send(message: Message) -> None:
        handshake = {"websocket.accept": _ACCEPTED, "websocket.close": 403}.get(message["type"])
        if status := message.get("status", handshake):
            statuses.append(status)
        if not heard.done() and (handshake or message["type"].endswith(".body")):
            heard.set_result(None)
        await asyncio.sleep(0)

    task = asyncio.ensure_future(app(scope, receive, send))
    try:
        await asyncio.wait([task, heard], timeout=_ANSWER_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait([task], timeout=_LINGER_SECONDS)
    finally:
        task.cancel()
        (outcome,) = await asyncio.gather(task, return_exceptions=True)
    status = statuses[0] if statuses else 500
    if isinstance(outcome, Exception):
        return status, outcome if status == 500 else None
    return status, None if statuses else TimeoutError("the app gave no answer")


def _report(
    users: Sequence[object], expected: Mapping[str, Sequence[int]], got: Mapping[str, list[int]]
) -> str:
    rows = [["", *map(_name, users)]]
    wrong = 0
    for request, statuses in expected.items():
        pairs = list(zip(got[request], statuses, strict=True))
        if differences := sum(actual != wanted for actual, wanted in pairs):
            wrong += differences
            cells = [
                f"{actual}" if actual == wanted else f"{actual}, not {wanted}" for actual, wanted in pairs
            ]
            rows.append([request, *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]
    return "\n".join([f"{wrong} of {len(users) * len(expected)} answers differ:", *lines])


def _name(user: object) -> str:
    return "(no user)" if user is None else str(user)
