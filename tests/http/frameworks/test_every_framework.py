"""One suite, on every framework, by annotation and by rule, in every placement."""

import json
import random
import re

import pytest

from ..apps import PLAIN, SETUPS, build
from ..client import (
    ANYONE,
    KEEPERS,
    NORTH,
    SOUTH,
    USERS,
    Connection,
    allowed,
    call,
    scope_for,
    socket,
    started,
)
from ..world import NORTH_TICKET, SOUTH_TICKET

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
WITH_SOCKETS = [setup for setup in SETUPS if not setup.startswith("django")]

WHO_GETS_IN = {
    "/health": ANYONE,
    "/public/a/b.txt": ANYONE,
    "/me": USERS,
    "/w/1": KEEPERS,
    "/w/3": NORTH,
    "/w/99": {"admin"},
    "POST /w/1": SOUTH,
    "/s/007": SOUTH,
    "/s/7": NORTH,
    "/s/a b.c:д": SOUTH,
    "/n/8": SOUTH,
    f"/t/{SOUTH_TICKET}": SOUTH,
    "/b/5/w/1": KEEPERS,
    "/b/4/w/1": set(),
    "/b/5/w/99": {"admin"},
    "/b/99/w/1": set(),
}


@pytest.mark.parametrize("setup", SETUPS)
async def test_requests_follow_the_grants(setup, authz):
    app, handlers = build(setup, authz)
    async with started(app):
        assert {request: await allowed(app, request) for request in WHO_GETS_IN} == WHO_GETS_IN
        for user in ("u+1@example.com", "idp/é 42"):
            assert (await call(app, "/w/1", user)).text == "1"
        expected = 403 if setup.endswith("hidden") else 404
        assert (await call(app, "/nowhere", "admin")).status == expected
    assert not handlers.wrongly_ran


@pytest.mark.parametrize("setup", SETUPS)
async def test_every_denial_is_the_same_403(setup, authz, caplog):
    app, _ = build(setup, authz)
    assert await allowed(app, "/ask", query_string=b"w=1") == KEEPERS
    assert await allowed(app, "/delegate", users=["keeper", "south"]) == {"south"}
    replies = [
        await call(app, "/w/3", "keeper"),
        await call(app, "/w/99", "keeper"),
        await call(app, "/me"),
        await call(app, "/ask", "keeper", query_string=b"w=3"),
        await call(app, "/delegate", "keeper"),
    ]
    assert all(reply == replies[0] for reply in replies)
    assert replies[0].headers["content-type"] == "application/problem+json"
    assert json.loads(replies[0].text) == {
        "type": "about:blank",
        "title": "Forbidden",
        "status": 403,
        "detail": "Forbidden",
    }
    if not setup.endswith("hidden"):
        assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize("setup", SETUPS)
async def test_without_the_database_the_answer_is_503(setup, unreachable):
    app, handlers = build(setup, unreachable)
    async with started(app):
        assert (await call(app, "/health")).status == 200
        for path in ("/w/1", "/ask", "/delegate"):
            reply = await call(app, path, "admin", query_string=b"w=1")
            assert (reply.status, reply.headers["retry-after"]) == (503, "1")
    assert "GET /w/{id:int}" not in handlers.ran


@pytest.mark.parametrize("setup", WITH_SOCKETS)
async def test_a_socket_is_refused_before_accept_and_closed_when_access_is_lost(setup, authz, temp):
    app, handlers = build(setup, authz)
    assert [message["type"] for message in await socket(app, "/feed/3", temp).finish()] == ["websocket.close"]
    start, _ = await socket(app, "/feed/3", temp, extensions={"websocket.http.response": {}}).finish()
    assert (start["type"], start["status"]) == ("websocket.http.response.start", 403)

    feed = socket(app, "/feed/1", temp)
    assert (await feed.next())["type"] == "websocket.accept"
    await feed.to_app.put({"type": "websocket.receive", "text": "before"})
    assert (await feed.next())["text"] == "before"
    await authz.revoke(temp, "warehouse-keeper", "warehouse:1")
    await feed.to_app.put({"type": "websocket.receive", "text": "after"})
    assert [(message["type"], message["code"]) for message in await feed.finish()] == [
        ("websocket.close", 1008)
    ]
    assert handlers.ran == ["before"]
    assert handlers.stream_ended.is_set()


@pytest.mark.parametrize("setup", SETUPS)
async def test_an_event_stream_ends_when_access_is_lost(setup, authz, temp, monkeypatch):
    monkeypatch.setattr("asgi_hauth.http.streams.GRACE_SECONDS", 0.05)
    app, _ = build(setup, authz)
    stream = Connection(app, scope_for("http", "/events/1", temp, method="GET"))
    await stream.until(lambda message: message.get("body"))
    await authz.revoke(temp, "warehouse-keeper", "warehouse:1")
    already_sent = stream.from_app.qsize()
    messages = await stream.finish()
    assert messages[-1] == {"type": "http.response.body", "body": b"", "more_body": False}
    assert len(messages) <= already_sent + 1


REAL_IDS = {
    "id": ["1", "3"],
    "warehouse_id": ["1", "3"],
    "branch_id": ["4", "5"],
    "ticket_id": [SOUTH_TICKET, NORTH_TICKET],
    "sku_id": ["7", "8", "007", "+7", "7.0", "8.json", "a b.c:д", NORTH_TICKET, NORTH_TICKET.upper()],
    "sku_id:int": ["7", "8", "007"],
    "sku_id:uuid": [NORTH_TICKET, NORTH_TICKET.upper()],
    "rest": ["a", "w/3"],
}
SPELLINGS = [
    *[
        "0{}",
        "+{}",
        "{}.0",
        "0_{}",
        "{}_0",
        " {}",
        "{} ",
        "{}\n",
        "-{}",
        "0-{}",
        "{}e0",
        "{};x",
        "{}?",
        "%3{}",
    ],
    *["{{{}}}", "urn:uuid:{}", "٧", "３", "abc", "\x00", "", "..", "99", str(2**63), "9" * 5000],
]
TWISTS = [
    lambda path: path.replace("-", ""),
    lambda path: path + "/",
    lambda path: path + "\n",
    lambda path: path + " ",
    lambda path: path[1:],
    lambda path: "/" + path,
    lambda path: "//".join(path.rsplit("/", 1)),
    lambda path: "\\".join(path.rsplit("/", 1)),
    lambda path: path[:2].upper() + path[2:],
    lambda path: "http://h" + path,
    lambda path: "/api" + path,
    lambda path: "/api" + path[1:],
    lambda path: "/public/api" + path,
    lambda path: "/public/.." + path,
    lambda path: "/public/%2e%2e" + path,
    lambda path: "/." + path,
]


def random_request(rng):
    """Mostly right, since a request that is wrong in every way reaches no handler."""

    def sometimes(usual, others):
        return rng.choice(others) if rng.random() < 0.3 else usual

    def an_id(match):
        return sometimes("{}", SPELLINGS).format(
            rng.choice(REAL_IDS.get(match[0][1:-1]) or REAL_IDS[match[1]])
        )

    method, template = rng.choice([key for key in PLAIN if "{" in key]).split()
    path = re.sub(r"{(\w+)[:\w]*}", an_id, template)
    root_path = sometimes("", ["/api", "/api", "/api", "/api/", "/", "/w"])
    path = sometimes(root_path, [""]) + sometimes(str, TWISTS)(sometimes(str, TWISTS)(path))
    method = sometimes(method, [method, "HEAD", "get", "post", "POST", "OPTIONS", "WEBSOCKET", "DISPATCH"])
    return {"path": path, "method": method, "root_path": root_path}


@pytest.mark.parametrize("setup", SETUPS)
async def test_a_handler_runs_only_for_a_user_who_holds_the_action_on_the_object_it_gets(setup, authz):
    app, handlers = build(setup, authz)
    rng = random.Random(setup)
    for _ in range(350):
        request, user = random_request(rng), rng.choice([None, "keeper", "south", "south", "north", "both"])
        scope = scope_for("http", user=user, **request)
        start, *_ = await Connection(app, scope).finish()
        assert not handlers.wrongly_ran, request
        assert start["status"] < 500, request
    assert len({key for key in handlers.ran if "id" in key}) >= 6
