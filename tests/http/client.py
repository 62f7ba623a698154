"""Speaks ASGI to an app directly, so that a test can send what HTTP clients would tidy up."""

import asyncio
import contextlib
from dataclasses import dataclass
from urllib.parse import quote, unquote

import pytest

from asgi_hauth import ConfigurationError, HAuthMiddleware

PREFLIGHT = {"origin": "https://app.test", "access-control-request-method": "POST"}


def identify(connection):
    user = connection.headers.get("x-user")
    return None if user is None else unquote(user)


def guarded(app, authz, **options):
    return HAuthMiddleware(app, authz, **{"identify": identify, **options})


def scope_for(kind, path, user=None, headers=(), **overrides):
    fields = {"host": "app.test", **({} if user is None else {"x-user": quote(user)}), **dict(headers)}
    return {
        "type": kind,
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "scheme": "http" if kind == "http" else "ws",
        "path": path,
        "raw_path": quote(path).encode(),
        "root_path": "",
        "query_string": b"",
        "headers": [(name.encode(), value.encode()) for name, value in fields.items()],
        "server": ("app.test", 80),
        "client": ("127.0.0.1", 1),
        **overrides,
    }


@dataclass
class Reply:
    status: int
    headers: dict
    text: str


class Connection:
    """A request in progress."""

    def __init__(self, app, scope):
        self.to_app, self.from_app = asyncio.Queue(), asyncio.Queue()
        self.to_app.put_nowait({"type": "http.request" if scope["type"] == "http" else "websocket.connect"})
        self.task = asyncio.ensure_future(app(scope, self.to_app.get, self._send))
        self._kind = scope["type"]

    async def _send(self, message):
        self.from_app.put_nowait(message)
        # As servers do, and Quart waits for it.
        if message["type"].endswith((".body", ".close")) and not message.get("more_body"):
            self.to_app.put_nowait({"type": f"{self._kind}.disconnect", "code": 1000})

    async def next(self):
        return await asyncio.wait_for(self.from_app.get(), 20)

    async def until(self, wanted):
        while not wanted(message := await self.next()):
            pass
        return message

    async def finish(self):
        await asyncio.wait_for(self.task, 20)
        return [self.from_app.get_nowait() for _ in range(self.from_app.qsize())]


async def call(app, request, user=None, headers=(), **overrides):
    """`request` is a path, or a method and a path."""
    method, path = request.split(" ", 1) if request.split(" ")[0].isalpha() else ("GET", request)
    scope = scope_for("http", path, user, headers, **{"method": method, **overrides})
    start, *body = await Connection(app, scope).finish()
    assert all(message["type"] == "http.response.body" for message in body)
    assert not body[-1].get("more_body")
    headers = {name.decode().lower(): value.decode() for name, value in start["headers"]}
    return Reply(start["status"], headers, b"".join(part.get("body", b"") for part in body).decode())


async def status(app, request, user=None, headers=(), **overrides):
    return (await call(app, request, user, headers, **overrides)).status


async def allowed(app, request, users=(None, "nobody", "keeper", "south", "north", "admin"), **overrides):
    """Who gets in. All the others must get 403."""
    statuses = {user: await status(app, request, user, **overrides) for user in users}
    assert set(statuses.values()) <= {200, 201, 403}, statuses
    return {user for user, code in statuses.items() if code != 403}


ADMIN = {"admin"}
SOUTH = {"south", "admin"}
NORTH = {"north", "admin"}
KEEPERS = {"keeper", "south", "admin"}
USERS = {"nobody", "keeper", "south", "north", "admin"}
ANYONE = {None, *USERS}


def socket(app, path, user=None, **overrides):
    return Connection(app, scope_for("websocket", path, user, subprotocols=[], **overrides))


@contextlib.asynccontextmanager
async def started(app):
    to_app, from_app = asyncio.Queue(), asyncio.Queue()
    scope = {"type": "lifespan", "asgi": {"version": "3.0"}, "state": {}}
    task = asyncio.ensure_future(app(scope, to_app.get, from_app.put))
    await to_app.put({"type": "lifespan.startup"})
    answer = await asyncio.wait_for(from_app.get(), 20)
    if answer["type"] == "lifespan.startup.failed":
        await asyncio.gather(task, return_exceptions=True)
        raise ConfigurationError(answer["message"])
    assert answer["type"] == "lifespan.startup.complete"
    try:
        yield app
    finally:
        await to_app.put({"type": "lifespan.shutdown"})
        await task
    assert from_app.get_nowait()["type"] == "lifespan.shutdown.complete"
    assert from_app.empty()


async def startup_error(app):
    with pytest.raises(ConfigurationError) as caught:
        async with started(app):
            pass
    return str(caught.value)
