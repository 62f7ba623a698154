import pytest
from litestar import Controller, Litestar, Router, asgi, get, post, route
from litestar.config.cors import CORSConfig
from litestar.di import Provide
from litestar.handlers import WebsocketListener
from litestar.middleware import AbstractAuthenticationMiddleware, AuthenticationResult, DefineMiddleware
from litestar.types import Receive, Scope, Send

from asgi_hauth import HAuthMiddleware, authenticated, public, requires
from asgi_hauth.http.report import route_report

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
    socket,
    started,
    startup_error,
    status,
)
from ..pages import ADMINISTER, VIEW, Rewrite, any_path

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(params=["outside", "inside"])
def serve(request, authz):
    def serve(*handlers, rules=None, **options):
        options = {"openapi_config": None, "logging_config": None, **options}
        if request.param == "outside":
            return guarded(Litestar(handlers, **options), authz, rules=rules)
        ours = DefineMiddleware(HAuthMiddleware, authorizer=authz, identify=identify, rules=rules)
        return Litestar(handlers, middleware=[ours], **options)

    return serve


def handler(*marks):
    async def function() -> str:
        return "ok"

    for mark in marks:
        mark(function)
    return function


async def test_handlers_controllers_and_routers_add_up(serve):
    @VIEW
    class Warehouse(Controller):
        path = "/w/{id:int}"

        @get()
        async def show(self) -> str:
            return "ok"

        @requires("warehouse", "create")
        @post()
        async def copy(self) -> str:
            return "ok"

    users = Router("/u", route_handlers=[get("/me")(handler()), public(get("/login")(handler()))])
    admin = ADMINISTER(Router("/admin", route_handlers=[Router("/deep", route_handlers=[Warehouse])]))
    app = serve(
        Warehouse, authenticated(users), admin, get(["/a/{id:int}", "/b/{warehouse_id:int}"])(handler(VIEW))
    )
    expected = {
        "/w/1": KEEPERS,
        "POST /w/1": SOUTH,
        "/admin/deep/w/1": ADMIN,
        "/u/me": USERS,
        "/u/login": ANYONE,
        "/a/1": KEEPERS,
        "/b/1": KEEPERS,
    }
    async with started(app):
        assert {request: await allowed(app, request) for request in expected} == expected
        assert await status(app, "OPTIONS /w/1") == 204
    assert {record.problem for record in route_report(app)} == {None}


async def test_startup_lists_every_unguarded_handler(serve):
    class Open(Controller):
        @public
        @get("/open")
        async def show(self) -> str:
            return "ok"

    child = type("Child", (Open,), {"path": "/child"})
    message = await startup_error(serve(get("/a/{id:uuid}")(handler()), post("/b")(handler()), Open, child))
    for line in ('"GET /a/{id:uuid}"', '"POST /b"', '"GET /child/open"'):
        assert line in message
    assert '"GET /open"' not in message


async def test_a_handler_registered_late_is_closed(serve):
    app = serve(get("/a")(handler(public)))
    async with started(app):
        (app if isinstance(app, Litestar) else app.app).register(get("/late")(handler()))
        assert await allowed(app, "/late") == set()


async def test_a_conversion_in_the_signature_is_checked_too(serve):
    async def number(sku_id: int) -> int:
        return sku_id

    @get("/direct/{sku_id:str}")
    @requires("sku", "view")
    async def direct(sku_id: int) -> int:
        return sku_id

    @get("/provided/{sku_id:str}", dependencies={"key": Provide(number)})
    @requires("sku", "view")
    async def provided(key: int) -> int:
        return key

    app = serve(direct, provided)
    for prefix in ("/direct", "/provided"):
        assert await allowed(app, f"{prefix}/8") == SOUTH
        assert (await call(app, f"{prefix}/7.0", "admin")).text == "7"
        assert await allowed(app, f"{prefix}/7.0") == ADMIN


async def test_a_mount_is_guarded_by_rules(serve):
    @asgi("/m", is_mount=True, copy_scope=False)
    async def mounted(scope: Scope, receive: Receive, send: Send) -> None:
        await any_path()(scope, receive, send)

    assert '"/m/{path:path}"' in await startup_error(serve(mounted))
    app = serve(mounted, rules={"/m/w/{id}": VIEW, "/m/{path:path}": public})
    assert await allowed(app, "/m/w/1") == await allowed(app, "/m//w/1/") == KEEPERS
    assert await allowed(app, "/m/other") == ANYONE
    assert await allowed(app, "/mw/1") == await allowed(app, "/m/x/../w/1") == set()


async def test_rules_can_divide_a_path_parameter(serve):
    rules = {"/files/private/{path:path}": ADMINISTER, "/files/{path:path}": public}
    app = serve(get("/files/{rest:path}")(handler()), rules=rules)
    assert await allowed(app, "/files/open/a") == ANYONE
    assert await allowed(app, "/files//private/a") == ADMIN


async def test_a_listener_class_is_guarded(serve):
    @authenticated
    class Feed(WebsocketListener):
        path = "/feed/{id:int}"

        @VIEW
        async def on_receive(self, data: str) -> str:
            return data

    app = serve(Feed)
    assert (await socket(app, "/feed/3", "keeper").next())["type"] == "websocket.close"
    feed = socket(app, "/feed/1", "keeper")
    await feed.to_app.put({"type": "websocket.disconnect", "code": 1000})
    assert (await feed.finish())[0]["type"] == "websocket.accept"


async def test_a_preflight_is_answered_by_litestar_or_refused(serve):
    def options_handler():
        return route("/w/{id:int}", http_method=["POST", "OPTIONS"])(handler(VIEW))

    app = serve(options_handler(), cors_config=CORSConfig(allow_origins=["https://app.test"]))
    assert await status(app, "OPTIONS /w/1", headers=PREFLIGHT) == 204
    assert await status(app, "OPTIONS /w/1") == 403
    assert await status(serve(options_handler()), "OPTIONS /w/1", headers=PREFLIGHT) == 403


@pytest.mark.parametrize("order", ["wrapper", "around", "before", "after"])
async def test_middleware_cannot_switch_to_another_handler_unchecked(authz, order):
    ours = DefineMiddleware(HAuthMiddleware, authorizer=authz, identify=identify)
    middleware = {"wrapper": [], "around": [Rewrite], "before": [Rewrite, ours], "after": [ours, Rewrite]}[
        order
    ]
    handlers = [
        get("/x")(handler(public)),
        post("/x")(handler(ADMINISTER)),
        get("/w/{id:int}")(handler(VIEW)),
    ]
    app = Litestar(handlers, middleware=middleware, openapi_config=None, logging_config=None)
    if order == "wrapper":
        app = guarded(Rewrite(app), authz)
        assert await allowed(app, "/x", headers={"x-path": "/w/1"}) == KEEPERS
    elif order == "around":
        app = guarded(app, authz)
    assert await allowed(app, "/x", headers={"x-method": "POST"}) == ADMIN


async def test_inside_the_app_the_default_identity_is_litestars_user(authz):
    class SignIn(AbstractAuthenticationMiddleware):
        async def authenticate_request(self, connection):
            return AuthenticationResult(user=identify(connection), auth=None)

    middleware = [SignIn, DefineMiddleware(HAuthMiddleware, authorizer=authz)]
    app = Litestar([get("/w/{id:int}")(handler(VIEW))], middleware=middleware, logging_config=None)
    assert await allowed(app, "/w/1") == KEEPERS


async def test_the_middleware_on_one_handler_alone_fails_startup(authz):
    ours = DefineMiddleware(HAuthMiddleware, authorizer=authz)
    app = Litestar(
        [get("/a", middleware=[ours])(handler(public)), get("/b")(handler(ADMINISTER))], logging_config=None
    )
    assert "leaves the other routes open" in await startup_error(app)


def plain_app(*handlers):
    return Litestar(list(handlers), openapi_config=None, logging_config=None)


def text_at(path, *marks):
    async def handler() -> str:
        return "ok"

    for mark in marks:
        mark(handler)
    return get(path)(handler)


async def test_a_routers_mark_does_not_become_its_handlers_own(authz):
    inner = authenticated(Router("/in", route_handlers=[text_at("/me"), text_at("/login", public)]))
    handlers = [inner, text_at("/own", authenticated), text_at("/open")]
    outer = public(Router("/", route_handlers=handlers))
    closed = authenticated(Router("/c", route_handlers=[public(text_at("/login"))]))
    app = guarded(plain_app(outer, closed), authz)
    expected = {"/in/me": USERS, "/in/login": ANYONE, "/own": USERS, "/open": ANYONE, "/c/login": ANYONE}
    assert {path: await allowed(app, path) for path in expected} == expected


async def test_a_marked_router_does_not_excuse_a_hidden_requires(authz):
    hidden = text_at("/", ADMINISTER).fn

    @get("/x")
    async def wrapper() -> str:
        return await hidden()

    app = plain_app(authenticated(Router("/", route_handlers=[wrapper])))
    assert "would be ignored" in await startup_error(guarded(app, authz))


async def test_an_override_keeps_the_mark_in_either_decorator_order(authz):
    def handler(path, below=lambda function: function):
        async def show(self) -> str:
            return "ok"

        return get(path)(below(show))

    class Base(Controller):
        one, two = handler("/one", ADMINISTER), ADMINISTER(handler("/two"))

    @authenticated
    class Child(Base):
        one, two = handler("/one"), handler("/two")

    app = guarded(plain_app(Child), authz)
    assert await allowed(app, "/one") == await allowed(app, "/two") == ADMIN


async def test_a_requires_on_a_dependency_counts(authz):
    @ADMINISTER
    async def secret() -> str:
        return "secret"

    @get("/x", dependencies={"value": Provide(secret)})
    @authenticated
    async def show(value: str) -> str:
        return value

    assert await allowed(guarded(plain_app(show), authz), "/x") == ADMIN


async def test_the_middleware_on_a_router_is_told_where_to_go(authz):
    middleware = [DefineMiddleware(HAuthMiddleware, authorizer=authz)]
    app = plain_app(Router("/", route_handlers=[text_at("/x", public)], middleware=middleware))
    assert "Give it to the app" in await startup_error(app)
