import asyncio
import itertools
import json

import pytest
from starlette.applications import Starlette
from starlette.responses import StreamingResponse
from starlette.routing import Route, WebSocketRoute

from asgi_hauth import (
    Denied,
    authenticated,
    authorize,
    while_allowed,
)

from .client import Connection, call, guarded, scope_for, socket
from .pages import VIEW, one_route


@pytest.fixture
def short_grace(monkeypatch):
    monkeypatch.setattr("asgi_hauth.http.streams.GRACE_SECONDS", 0.01)


async def test_an_idle_socket_is_closed_when_what_authorize_checked_is_lost(authz, temp, short_grace):
    @authenticated
    @while_allowed
    async def handler(websocket):
        await authorize(websocket, "view", "warehouse:1")
        await websocket.accept()
        await asyncio.Event().wait()

    feed = socket(guarded(Starlette(routes=[WebSocketRoute("/", handler)]), authz), "/", temp)
    assert (await feed.next())["type"] == "websocket.accept"
    await authz.revoke(temp, "warehouse-keeper", "warehouse:1")
    assert [message["code"] for message in await feed.finish()] == [1008]


@pytest.mark.parametrize("marks", [[], [while_allowed]])
async def test_a_download_is_cut_off_only_if_it_asks_and_never_looks_complete(
    authz, temp, short_grace, marks
):
    async def chunks():
        yield b"first"
        await authz.revoke(temp, "warehouse-keeper", "warehouse:1")
        yield b"second"

    async def handler(request):
        return StreamingResponse(chunks())

    app = guarded(Starlette(routes=[Route("/{id}", handler)]), authz, rules={"/{id}": [VIEW, *marks]})
    if not marks:
        assert (await call(app, "/1", temp)).text == "firstsecond"
        return
    download = Connection(app, scope_for("http", "/1", temp, method="GET"))
    with pytest.raises(Denied):
        await download.finish()
    await download.next()
    assert (await download.next())["body"] == b"first"
    assert download.from_app.empty()


async def test_a_watched_socket_loses_no_message_to_a_receive_that_times_out(authz):
    @VIEW
    @while_allowed
    async def handler(websocket):
        await websocket.accept()
        texts = []
        for patience in itertools.cycle(range(1, 6)):
            waiting = asyncio.ensure_future(websocket.receive_text())
            for _ in range(patience):
                await asyncio.sleep(0)
            if not waiting.cancel():
                texts.append(waiting.result())
            if "end" in texts:
                break
        await websocket.send_json(texts)

    feed = socket(guarded(Starlette(routes=[WebSocketRoute("/{id}", handler)]), authz), "/1", "keeper")
    texts = [*map(str, range(20)), "end"]
    for text in texts:
        await feed.to_app.put({"type": "websocket.receive", "text": text})
    assert json.loads((await feed.finish())[1]["text"]) == texts


async def test_a_watched_handler_that_keeps_its_access_is_left_alone(authz):
    assert (
        await call(guarded(one_route("/w/{id}", VIEW, while_allowed), authz), "/w/1", "keeper")
    ).text == "ok"
