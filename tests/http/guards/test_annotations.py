import functools
import inspect

import pytest
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint, WebSocketEndpoint
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route, Router, WebSocketRoute

from asgi_hauth import ConfigurationError, authenticated, public, requires, while_allowed

from ..client import ADMIN, ANYONE, KEEPERS, SOUTH, USERS, allowed, guarded, socket, startup_error, status
from ..pages import ADMINISTER, VIEW, one_route, page
from ..world import SOUTH_TICKET

CREATE = requires("warehouse", "create")
BRANCH = requires("branch", "view")


def test_an_annotation_returns_the_very_function():
    handler = page()
    signature = inspect.signature(handler)
    assert VIEW(public(handler)) is handler
    assert inspect.signature(handler) == signature


def test_misuse_is_an_error():
    with pytest.raises(ConfigurationError, match="takes names"):
        requires("warehouse", ["view", "edit"])
    with pytest.raises(ConfigurationError, match="True or False"):
        requires("warehouse", "view", nested="no")
    with pytest.raises(ConfigurationError, match="give its path a rule"):
        public(Starlette().url_path_for)


@pytest.mark.parametrize(
    ("route", "marks", "path", "expected"),
    [
        ("/w/{id}", [VIEW], "/w/1", KEEPERS),
        ("/w/{wid}", [requires("warehouse", "view", param="wid")], "/w/1", KEEPERS),
        ("/w/{warehouse_id}/{id}", [VIEW], "/w/1/3", KEEPERS),
        ("/w/{id}", [VIEW, CREATE], "/w/1", SOUTH),
        ("/w/{id}", [VIEW, ADMINISTER], "/w/1", ADMIN),
        ("/w/{id}", [VIEW, public], "/w/1", KEEPERS),
        ("/w/{id}", [authenticated, VIEW], "/w/1", KEEPERS),
        ("/w/{id:float}", [VIEW], "/w/1", set()),
        ("/b/{id}", [requires("branch", "warehouse.create")], "/b/5", SOUTH),
        ("/x", [public, authenticated], "/x", USERS),
        ("/x", [authenticated, public], "/x", USERS),
        # Nested paths
        ("/b/{branch_id}/w/{warehouse_id}", [BRANCH], "/b/5/w/1", SOUTH),
        ("/b/{branch_id}/w/{warehouse_id}", [BRANCH], "/b/5/w/3", set()),
        ("/b/{branch_id}/w/{warehouse_id}", [BRANCH], "/b/5/w/99", ADMIN),
        ("/b/{branch_id}/w/{warehouse_id}", [ADMINISTER], "/b/5/w/3", set()),
        ("/b/{branch_id}/w/{warehouse_id}", [requires("branch", "view", nested=False)], "/b/5/w/3", SOUTH),
        ("/b/{branch_id}/w/{wid}", [requires("warehouse", "view", param="wid")], "/b/4/w/1", set()),
        ("/w/{warehouse_id}/b/{branch_id}", [BRANCH], "/w/3/b/5", set()),
        ("/b/{branch_id}/s/{sku_id}", [BRANCH], "/b/5/s/8", SOUTH),
        ("/b/{branch_id}/s/{sku_id}", [BRANCH], "/b/5/s/7", set()),
        ("/b/{branch_id}/t/{ticket_id}", [BRANCH], f"/b/5/t/{SOUTH_TICKET.upper()}", SOUTH),
        ("/d/{department_id}/w/{warehouse_id}", [VIEW], "/d/41/w/1", KEEPERS),
        ("/f/{top}/{folder_id}", [requires("folder", "view", param="top")], "/f/1/2", SOUTH),
        ("/f/{top}/{folder_id}", [requires("folder", "view", param="top")], "/f/2/1", set()),
        ("/f/{top}/{folder_id}", [requires("folder", "view", param="top")], "/f/3/2", set()),
        ("/w/{warehouse_id}/to/{to}", [VIEW, requires("warehouse", "view", param="to")], "/w/1/to/2", SOUTH),
    ],
)
async def test_who_gets_in(authz, route, marks, path, expected):
    assert await allowed(guarded(one_route(route, *marks), authz), path) == expected


@pytest.mark.parametrize(
    ("route", "marks", "message"),
    [
        ("/w/{id:int}", [], '"GET /w/{id:int}": authenticated,'),
        ("/w/{wid}", [VIEW], 'no path parameter "warehouse_id". Pass param="wid"'),
        ("/w", [VIEW], "call authorize()"),
        ("/w/{id}/{line}", [VIEW], 'no path parameter "warehouse_id"'),
        ("/w/{id}", [VIEW, BRANCH], "no path parameter"),
        ("/w/{id}", [requires("warehouse", "view", param="wid")], 'no path parameter "wid"'),
        ("/w/{id}", [requires("warehose", "view")], "Did you mean 'warehouse'?"),
        ("/w/{id}", [requires("warehouse", "veiw")], "Did you mean 'view'?"),
        ("/w/{id}", [requires("warehouse", "administer")], "nobody can hold"),
        ("/w/{id}", [requires("root", "grant", param="id")], "'root' has no id"),
        ("/w/{id}", [while_allowed], "no annotation and no rule"),
        ("/w/{id}", [public, while_allowed], "no access to watch"),
    ],
)
async def test_an_unclear_route_fails_startup_and_without_a_lifespan_stays_closed(
    authz, route, marks, message
):
    app = guarded(one_route(route, *marks), authz)
    assert message in await startup_error(app)
    path = "/".join("1" if "{" in part else part for part in route.split("/"))
    assert await status(app, path, "admin") == 403


async def test_a_repeated_parameter_fails_startup(authz):
    app = Starlette(routes=[Mount("/a/{warehouse_id}", routes=[Route("/{warehouse_id}", page(VIEW))])])
    assert "'warehouse_id' repeats" in await startup_error(guarded(app, authz))


async def test_guards_add_up_and_the_nearest_level_wins(authz):
    warehouse = Router([Route("/open", page(public)), Route("/new", page(CREATE)), Route("/plain", page())])
    users = Router([Route("/open", page(public)), Route("/plain", page())])
    routes = [
        VIEW(Mount("/w/{warehouse_id}", warehouse)),
        Mount("/u", authenticated(users)),
        Route("/", page()),
    ]
    app = guarded(
        public(Starlette(routes=routes)), authz, rules={"/u/{p:path}": public, "/w/2/plain": ADMINISTER}
    )
    expected = {
        "/w/1/open": KEEPERS,
        "/w/1/new": SOUTH,
        "/w/1/plain": KEEPERS,
        "/w/2/plain": ADMIN,
        "/u/open": ANYONE,
        "/u/plain": USERS,
        "/": ANYONE,
    }
    assert {path: await allowed(app, path) for path in expected} == expected


def serve(cls, authz):
    return guarded(Starlette(routes=[Route("/w/{id}", cls)]), authz)


def method(*marks):
    async def handler(self, request):
        return PlainTextResponse("ok")

    return functools.reduce(lambda function, mark: mark(function), marks, handler)


async def test_each_method_of_a_class_has_its_own_guards(authz):
    @authenticated
    class Warehouse(HTTPEndpoint):
        get, post, put = method(VIEW), method(CREATE), method()
        helper = method()

    app = serve(Warehouse, authz)
    assert await allowed(app, "GET /w/1") == await allowed(app, "HEAD /w/1") == KEEPERS
    assert await allowed(app, "POST /w/1") == SOUTH
    assert await allowed(app, "PUT /w/1") == USERS
    assert await status(app, "DELETE /w/1") == 405
    assert await status(app, "get /w/1", "nobody") == 403
    assert await status(app, "HELPER /w/1", "admin") == 403


async def test_a_subclass_inherits_all_but_public(authz):
    @public
    class Open(HTTPEndpoint):
        get = method(public)

    @VIEW
    class Closed(HTTPEndpoint):
        get, post = method(), method(CREATE)

    assert await allowed(serve(Open, authz), "/w/1") == ANYONE
    assert "no annotation" in await startup_error(serve(type("Child", (Open,), {}), authz))
    child = serve(public(type("Child", (Closed,), {"post": method()})), authz)
    assert await allowed(child, "/w/1") == KEEPERS
    assert await allowed(child, "POST /w/1") == SOUTH


async def test_a_class_with_its_own_dispatch_is_guarded_for_every_method(authz):
    class Anything(HTTPEndpoint):
        get = method(public)

        async def dispatch(self):
            await PlainTextResponse("ok")(self.scope, self.receive, self.send)

    class Fallback(HTTPEndpoint):
        get, method_not_allowed = method(public), method()

    for cls in (Anything, Fallback):
        assert await allowed(serve(cls, authz), "DELETE /w/1") == set()
    assert await allowed(serve(VIEW(Anything), authz), "DELETE /w/1") == KEEPERS


async def test_an_annotation_that_would_be_ignored_fails_startup(authz):
    @authenticated
    class Warehouse(HTTPEndpoint):
        get, retrieve = method(), method(VIEW)

    def careless(handler):
        async def wrapper(request):
            return await handler(request)

        return wrapper

    assert "Warehouse.retrieve" in await startup_error(serve(Warehouse, authz))
    app = authenticated(Starlette(routes=[Route("/w/{id}", careless(page(VIEW)))]))
    assert "functools.wraps" in await startup_error(guarded(app, authz))


async def test_marks_are_seen_through_wrappers_partials_and_bound_methods(authz):
    @CREATE
    class Views:
        show = method(VIEW)

    @functools.wraps(inner := page(VIEW))
    async def wrapper(request):
        return await inner(request)

    assert await allowed(serve(wrapper, authz), "/w/1") == KEEPERS
    assert await allowed(serve(functools.partial(page(VIEW)), authz), "/w/1") == KEEPERS
    assert await allowed(serve(Views().show, authz), "/w/1") == SOUTH


async def test_a_mark_on_any_method_of_a_socket_class_guards_the_socket(authz):
    @authenticated
    class Feed(WebSocketEndpoint):
        @VIEW
        async def on_connect(self, websocket):
            await websocket.accept()

    app = guarded(Starlette(routes=[WebSocketRoute("/w/{id}", Feed)]), authz)
    assert (await socket(app, "/w/3", "keeper").next())["type"] == "websocket.close"
    feed = socket(app, "/w/1", "keeper")
    await feed.to_app.put({"type": "websocket.disconnect"})
    assert [message["type"] for message in await feed.finish()] == ["websocket.accept"]


async def test_a_grant_on_root_does_not_make_a_false_path_true(authz):
    app = guarded(one_route("/b/{branch_id}/w/{warehouse_id}", VIEW), authz)
    assert await status(app, "/b/5/w/1", "admin") == 200
    for path in ("/b/4/w/1", "/b/04/w/1", "/b/+4/w/1", "/b/abc/w/1", "/b/999/w/1", "/b/5/w/01"):
        assert await status(app, path, "admin") == 403, path
