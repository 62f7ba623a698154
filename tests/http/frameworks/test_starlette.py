import asyncio
import random
import re

import pytest
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import PlainTextResponse
from starlette.routing import Host, Match, Mount, Route, Router
from starlette.staticfiles import StaticFiles

from asgi_hauth import HAuthMiddleware, authenticated, public, requires

from ..apps import hidden
from ..client import (
    ADMIN,
    ANYONE,
    KEEPERS,
    PREFLIGHT,
    SOUTH,
    USERS,
    allowed,
    call,
    guarded,
    identify,
    started,
    startup_error,
    status,
)
from ..pages import ADMINISTER, VIEW, Rewrite, any_path, one_route, page


def ours(authz, **options):
    return Middleware(HAuthMiddleware, authorizer=authz, identify=identify, **options)


CORS = Middleware(CORSMiddleware, allow_origins=["https://app.test"], allow_methods=["*"])


async def test_without_a_route_the_app_answers_as_it_would(authz):
    app = guarded(one_route("/w/{id}", VIEW), authz, rules={"/{path:path}": authenticated})
    assert [await status(app, request) for request in ("/none", "POST /w/1", "/w/1/")] == [404, 405, 307]


async def test_we_pick_the_route_that_the_router_picks(authz):
    """Each route requires a sku of its own name, so what is checked tells which one we picked."""
    rng = random.Random(1)
    parts = ["a", "b", "7", "{p%d}", "{p%d:int}", "{p%d:path}", "x{p%d}", ""]
    real_check, checked, served = authz.check, [], 0

    async def check(user, action, obj):
        checked.append(action)
        return await real_check(user, action, obj)

    authz.check = check
    actions = [
        "grant",
        "administer",
        "branch.view",
        "branch.edit",
        "warehouse.view",
        "sku.view",
        "folder.view",
    ]

    def route(depth):
        words = [rng.choice(parts) for _ in range(rng.randint(1, 3))]
        path = "".join("/" + word.replace("%d", f"{depth}{index}") for index, word in enumerate(words))
        if depth < 2 and rng.random() < 0.15:
            return Mount(path, routes=[route(depth + 1) for _ in range(5)])
        action = rng.choice(actions)
        return Route(path, page(requires("root", action), text=action), methods=[rng.choice(["GET", "POST"])])

    for _ in range(12):
        app = guarded(Starlette(routes=[route(0) for _ in range(25)]), authz)
        for _ in range(150):
            path = "".join("/" + rng.choice(["a", "b", "7", "x7", ""]) for _ in range(rng.randint(1, 4)))
            root = rng.choice(["", "", "/a", "/api"])
            checked.clear()
            path = rng.choice(["", root]) + path + rng.choice(["", "", "", "\n"])
            reply = await call(app, f"{rng.choice(['GET', 'POST'])} {path}", "admin", root_path=root)
            assert checked == ([reply.text] if reply.status == 200 else []), path
            served += reply.status == 200
    assert served > 500


async def test_hosts_are_followed_with_their_parameters(authz):
    routes = [
        Host("{branch_id:int}.app.test", Router([Route("/w/{warehouse_id}", page(VIEW))])),
        Route("/w/{id}", page(public)),
    ]
    app = guarded(Starlette(routes=routes), authz)
    assert await allowed(app, "/w/1", headers={"host": "5.app.test:8000"}) == KEEPERS
    assert await allowed(app, "/w/1", headers={"host": "4.app.test"}) == set()
    assert await allowed(app, "/w/1") == ANYONE


@pytest.mark.parametrize("mounted", [False, True])
async def test_routes_changed_after_startup_are_guarded_at_once(authz, mounted, caplog):
    router = Router([Route(f"/r{number}", page(public)) for number in range(10)])
    app = guarded(Starlette(routes=[Mount("", router)]) if mounted else router, authz)
    async with started(app):
        router.add_route("/late", page())
        assert await allowed(app, "/late") == set()
        assert "GET /late has no annotation and no rule" in caplog.text
        router.routes[3] = Route("/r3", page(ADMINISTER))
        assert await allowed(app, "/r3") == ADMIN
        router.routes = [Route("/{any}", page(authenticated)), *router.routes]
        assert await allowed(app, "/r5") == USERS


async def test_a_route_added_while_a_request_waits_is_not_run_unchecked(authz):
    inner, waiting, go_on = one_route("/x", authenticated), asyncio.Event(), asyncio.Event()

    async def slowly(connection):
        waiting.set()
        await go_on.wait()
        return "nobody"

    app = guarded(inner, authz, identify=slowly)
    request = asyncio.ensure_future(status(app, "/x"))
    await waiting.wait()
    inner.routes.insert(0, Route("/x", page(ADMINISTER)))
    assert await status(app, "/other") == 404  # reads the new routes before the first request goes on
    go_on.set()
    assert await request == 403


@pytest.mark.parametrize("where", ["app", "wrapper", "router", "mount", "closure"])
async def test_middleware_inside_ours_cannot_reroute_past_a_guard(authz, where):
    routes = [
        Route("/w/{id}", page(VIEW)),
        Route("/x", page(public)),
        Route("/x", page(ADMINISTER), methods=["DELETE"]),
    ]
    rewrite = Middleware(Rewrite)
    app = {
        "app": lambda: Starlette(routes=routes, middleware=[ours(authz), rewrite]),
        "wrapper": lambda: guarded(Rewrite(Starlette(routes=routes)), authz),
        "router": lambda: Router(routes, middleware=[ours(authz), rewrite]),
        "mount": lambda: guarded(Router([Mount("", routes=routes, middleware=[rewrite])]), authz),
        "closure": lambda: Starlette(routes=routes, middleware=[ours(authz), Middleware(hidden), rewrite]),
    }[where]()
    async with started(app):
        assert await allowed(app, "/x", headers={"x-path": "/w/1"}) == KEEPERS
        assert await allowed(app, "/w/1", headers={"x-path": "/w/2"}) == SOUTH
        assert await allowed(app, "/x", headers={"x-method": "DELETE"}) == ADMIN
        assert await status(app, "/none", headers={"x-path": "/w/1"}) in (403, 404)


async def test_routes_that_match_in_their_own_way_are_asked(authz):
    class Beta(Route):
        def matches(self, scope):
            if (b"x-beta", b"1") not in scope["headers"]:
                return Match.NONE, {}
            return super().matches({**scope, "path": "/beta"})

    any_case = Route("/admin", page(ADMINISTER))
    any_case.path_regex = re.compile(any_case.path_regex.pattern, re.I)
    filler = [Route(f"/r{number}", page(public)) for number in range(5)]
    routes = [Beta("/beta", page(authenticated)), any_case, *filler, Route("/{any}", page(public))]
    app = guarded(Starlette(routes=routes), authz)
    assert await allowed(app, "/r1") == ANYONE
    assert await allowed(app, "/r1", headers={"x-beta": "1"}) == USERS
    assert await allowed(app, "/ADMIN") == ADMIN


async def test_a_router_that_dispatches_in_its_own_way_fails_startup(authz):
    class Lenient(Router):
        async def app(self, scope, receive, send):
            await super().app({**scope, "path": scope.get("path", "").lower()}, receive, send)

    assert "overrides app()" in await startup_error(guarded(Lenient(), authz))


async def test_a_routers_default_app_is_a_handler_like_any_other(authz):
    def router():
        return Router([Route("/x", page(public))], default=any_path())

    assert "/{path:path} (tests.http.pages.any_path" in await startup_error(guarded(router(), authz))
    app = guarded(router(), authz, rules={"/{path:path}": authenticated})
    assert await allowed(app, "/other") == USERS
    assert [await status(app, request) for request in ("/x/", "POST /x")] == [307, 405]


async def test_a_mount_that_we_cannot_see_into_needs_a_rule(authz, tmp_path):
    (tmp_path / "private").mkdir()
    (tmp_path / "open").mkdir()
    for name in ("private/a.txt", "open/a b.txt"):
        (tmp_path / name).write_text("ok")

    def app(rules):
        return guarded(
            Starlette(routes=[Mount("/files", StaticFiles(directory=tmp_path))]), authz, rules=rules
        )

    assert '"/files/{path:path}": authenticated' in await startup_error(app({"/health": public}))
    async with started(app({"/files/private/{p:path}": ADMINISTER, "/files/{p:path}": public})) as files:
        assert await allowed(files, "/files/open/a b.txt") == ANYONE
        assert await allowed(files, "/api/files/private/a.txt", root_path="/api") == ADMIN
        for path in ("/files/open/../private/a.txt", "/files//private/a.txt", "/files/./private/a.txt"):
            assert await allowed(files, path) == set()
    assert await allowed(app({"/files/open/{p:path}": public}), "/files/private/a.txt") == set()


async def test_annotations_count_behind_middleware_around_a_mounted_app(authz):
    async def serves_itself(scope, receive, send):
        await PlainTextResponse("ok")(scope, receive, send)

    class Dispatcher(Rewrite):
        async def __call__(self, scope, receive, send):
            await (serves_itself if scope["method"] == "POST" else self.app)(scope, receive, send)

    routes = [
        Mount("/gzip", GZipMiddleware(one_route("/w/{id}", VIEW))),
        Mount("/mixed", Dispatcher(one_route("/w/{id}", VIEW))),
    ]
    async with started(guarded(Starlette(routes=routes), authz)) as app:
        assert await allowed(app, "/gzip/w/1") == await allowed(app, "/mixed/w/1") == KEEPERS
        assert await status(app, "/gzip/none") == 404
        assert await allowed(app, "POST /mixed/w/1") == await allowed(app, "POST /mixed/none") == set()

    around = guarded(Dispatcher(one_route("/w/{id}", VIEW)), authz, rules={"POST /hook": authenticated})
    assert [await status(around, request) for request in ("POST /w/1", "POST /none")] == [405, 404]
    assert await allowed(around, "POST /hook") == USERS


async def test_a_rule_for_a_path_that_only_middleware_serves_is_kept(authz, caplog):
    class Metrics(Rewrite):
        async def __call__(self, scope, receive, send):
            await (any_path() if scope.get("path") == "/metrics" else self.app)(scope, receive, send)

    middleware = [ours(authz, rules={"/metrics": ADMINISTER}), Middleware(Metrics)]
    async with started(Starlette(routes=[Route("/", page(public))], middleware=middleware)) as app:
        assert await allowed(app, "/metrics") == ADMIN
        assert await status(app, "/none") == 404
    assert "'/metrics' is the first match for no route" in caplog.text


async def test_annotations_that_a_rule_would_override_unseen_fail_startup(authz):
    rules = {"/{path:path}": authenticated}
    mounting = Starlette(routes=[Mount("/sub", hidden(one_route("/w/{id}", VIEW)))])
    for app in (mounting, hidden(one_route("/w/{id}", VIEW))):
        assert "would be ignored" in await startup_error(guarded(app, authz, rules=rules))


async def test_a_mounted_app_may_have_its_own_middleware(authz):
    added = Starlette(routes=[Route("/w/{id}", page())], middleware=[ours(authz, rules={"/w/{id}": VIEW})])
    wrapped = guarded(any_path(), authz, rules={"/w/{id}": VIEW})
    outer = Starlette(routes=[Mount("/added", added), Mount("/wrapped", wrapped)], middleware=[ours(authz)])
    async with started(outer) as app:
        assert await allowed(app, "/added/w/1") == await allowed(app, "/wrapped/w/1") == KEEPERS


async def test_a_middleware_inside_a_mount_knows_the_mounts_parameters(authz):
    mount = Mount("/b/{branch_id}", routes=[Route("/w/{warehouse_id}", page(VIEW))], middleware=[ours(authz)])
    app = Starlette(routes=[mount])
    assert await allowed(app, "/b/5/w/1") == KEEPERS
    assert await allowed(app, "/b/4/w/1") == set()


@pytest.mark.parametrize(
    "where", ["outside", "inside", "in the app", "on the mount", "in the mounted app", "nowhere"]
)
@pytest.mark.parametrize("methods", [["POST"], ["POST", "OPTIONS"]])
async def test_a_preflight_succeeds_wherever_cors_is_and_never_runs_a_handler(authz, where, methods):
    def cors(place):
        return [CORS] if where == place else []

    sub = Starlette(
        routes=[Route("/{id}", page(VIEW), methods=methods)], middleware=cors("in the mounted app")
    )
    routes = [Mount("/w", sub, middleware=cors("on the mount"))]
    if where == "in the app":
        app = guarded(Starlette(routes=routes, middleware=[CORS]), authz)
    else:
        app = Starlette(routes=routes, middleware=[*cors("outside"), ours(authz), *cors("inside")])
    reply = await call(app, "OPTIONS /w/1", headers=PREFLIGHT)
    if where == "nowhere":
        assert reply.status == (403 if "OPTIONS" in methods else 405)
    else:
        assert (reply.status, reply.headers["access-control-allow-origin"]) == (200, "https://app.test")
    assert reply.text != "ok"
    assert await status(app, "POST /w/1", headers=PREFLIGHT) == 403


async def test_a_preflight_for_an_app_that_we_cannot_see_into(authz):
    def with_cors(app):
        return CORS.cls(app, **CORS.kwargs)

    rules = {"/{path:path}": authenticated}
    for inner in (with_cors(any_path()), Router([Mount("/m", with_cors(any_path()))])):
        assert (
            await call(guarded(inner, authz, rules=rules), "OPTIONS /m/x", headers=PREFLIGHT)
        ).text == "OK"
    unchecked = Router(
        [Route("/m/x", page(), methods=["OPTIONS"])], middleware=[Middleware(hidden), ours(authz)]
    )
    for app in (
        guarded(any_path(), authz, rules=rules),
        guarded(Router([Mount("/m", any_path())]), authz),
        unchecked,
    ):
        assert await status(app, "OPTIONS /m/x", headers=PREFLIGHT) == 403
