"""Starts an app and makes requests of it, in process."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, Final
from urllib.parse import quote, unquote

from starlette.types import ASGIApp, Message, Scope

from ..errors import ConfigurationError

_ACCEPTED: Final = 101
_ANSWER_SECONDS: Final = 30
# How long a handler may go on after its client has left.
_LINGER_SECONDS: Final = 1


@asynccontextmanager
async def running(app: ASGIApp) -> AsyncIterator[dict[str, Any]]:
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


def scope_for(request: str, headers: Mapping[str, str], body: bytes, state: dict[str, Any]) -> Scope:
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


async def ask(app: ASGIApp, scope: Scope, body: bytes) -> tuple[int, Exception | None]:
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
