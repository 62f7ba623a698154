"""Each annotation is claimed by a guard, fails start-up, or gets a warning, whatever library holds it."""

import gc
import weakref

import pytest
import sqladmin
import sqlalchemy
import strawberry
from channels.generic.websocket import AsyncWebsocketConsumer
from channels.routing import ProtocolTypeRouter, URLRouter
from django.core.handlers.wsgi import WSGIHandler
from django.urls import path
from fastapi import APIRouter, FastAPI
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route, Router
from strawberry.asgi import GraphQL
from strawberry.fastapi import GraphQLRouter

from asgi_hauth import HAuthMiddleware, authenticated, public
from asgi_hauth.annotations import live_marks

from ..apps import FRAMEWORKS, Handlers, django_with
from ..client import (
    ADMIN,
    ANYONE,
    KEEPERS,
    allowed,
    guarded,
    identify,
    socket,
    started,
    startup_error,
    status,
)
from ..pages import ADMINISTER, VIEW, one_route, page

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:starlette.middleware.wsgi")
QUERY = {"query_string": b"query={payroll}"}


def resolver(*marks):
    def payroll() -> str:
        return "figures"

    for mark in marks:
        mark(payroll)
    return payroll


def schema_of(payroll):
    return strawberry.Schema(strawberry.type(type("Query", (), {"payroll": strawberry.field(payroll)})))


def with_graphql(payroll, level):
    app = FastAPI()
    app.include_router(level(GraphQLRouter(schema_of(payroll))), prefix="/graphql")
    app.add_route("/health", page())
    return public(app)


def warned(caplog):
    return "\n".join(each for each in caplog.messages if "No route of this app leads" in each)


async def test_an_annotated_resolver_fails_start_up_and_closes_only_its_own_routes(authz):
    message = await startup_error(guarded(with_graphql(resolver(ADMINISTER), authenticated), authz))
    assert f"{ADMINISTER} on {__name__}.resolver.<locals>.payroll ({__file__}:" in message
    assert "authorize()" in message
    without_lifespan = guarded(with_graphql(resolver(ADMINISTER), authenticated), authz)
    assert await allowed(without_lifespan, "/graphql", **QUERY) == set()
    assert await allowed(without_lifespan, "/health") == ANYONE


@pytest.mark.parametrize("mark", [ADMINISTER, authenticated, public])
@pytest.mark.parametrize("by_rule", [False, True])
async def test_an_annotation_that_the_routes_guards_imply_is_claimed(authz, caplog, mark, by_rule):
    if by_rule:
        mounted = Router([Mount("/graphql", GraphQL(schema_of(resolver(mark))))])
        app = guarded(mounted, authz, rules={"/graphql/{path:path}": ADMINISTER})
    else:
        app = guarded(with_graphql(resolver(mark), ADMINISTER), authz)
    async with started(app):
        assert await allowed(app, "/graphql/" if by_rule else "/graphql", **QUERY) == ADMIN
    assert "payroll" not in warned(caplog)


async def test_an_annotation_must_be_implied_by_every_route_that_holds_it(authz):
    schema = schema_of(resolver(ADMINISTER))
    routes = [ADMINISTER(Mount("/admin", GraphQL(schema))), authenticated(Mount("/all", GraphQL(schema)))]
    message = await startup_error(guarded(Router(routes), authz))
    assert ("/all/" in message, "/admin/" in message) == (True, False)


async def test_a_handler_that_one_route_claims_is_still_caught_as_a_resolver(authz):
    payroll = resolver(ADMINISTER)
    app = with_graphql(payroll, authenticated)
    app.get("/payroll")(payroll)
    assert "would be ignored" in await startup_error(guarded(app, authz))


async def test_a_route_that_is_added_late_is_accounted_for(authz):
    app = Starlette()
    async with started(guarded(app, authz)) as outer:
        app.mount("/graphql", authenticated(GraphQL(schema_of(resolver(ADMINISTER)))))
        assert await allowed(outer, "/graphql/", **QUERY) == set()


class Base(DeclarativeBase): ...


class Row(Base):
    __tablename__ = "rows"
    id: Mapped[int] = mapped_column(primary_key=True)


async def test_an_annotated_hook_of_an_admin_fails_start_up(authz):
    class Rows(sqladmin.ModelView, model=Row):
        @sqladmin.action("export")
        async def export(self, request): ...

        @ADMINISTER
        async def on_model_delete(self, model, request): ...

    app = authenticated(Starlette())
    sqladmin.Admin(app, sqlalchemy.create_engine("sqlite://")).add_view(Rows)
    assert "Rows.on_model_delete" in await startup_error(guarded(app, authz))


async def test_an_annotated_consumer_fails_start_up_and_is_refused(authz):
    class Feed(AsyncWebsocketConsumer):
        @VIEW
        async def connect(self):
            await self.accept()

    router = URLRouter([path("feed/<int:id>", Feed.as_asgi())])
    app = guarded(router, authz, rules={"/feed/{id:int}": authenticated})
    assert [each["type"] for each in await socket(app, "/feed/1", "nobody").finish()] == ["websocket.close"]
    assert "Feed.connect" in await startup_error(app)


async def test_an_annotated_view_behind_wsgi_fails_start_up(authz):
    from starlette.middleware.wsgi import WSGIMiddleware

    django_with([path("w/<int:id>", VIEW(lambda request, id: None))])
    app = Router([authenticated(Mount("/old", WSGIMiddleware(WSGIHandler())))])
    assert f"{VIEW} on" in await startup_error(guarded(app, authz))


class Serving:
    """Middleware that answers one path itself."""

    def __init__(self, app, table):
        self.app, self.table = app, table

    async def __call__(self, scope, receive, send):
        is_mine = scope.get("path") in self.table
        await (await self.table[scope["path"]](None) if is_mine else self.app)(scope, receive, send)


@pytest.mark.parametrize("routes", [0, 1])
@pytest.mark.parametrize("is_added", [False, True])
async def test_an_annotation_outside_any_route_closes_the_whole_app(authz, routes, is_added):
    app = Starlette(routes=[Route("/x", page(ADMINISTER))][:routes])
    app.add_middleware(Serving, table={"/metrics": page(ADMINISTER)})
    if is_added:
        app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify)
    app = app if is_added else guarded(app, authz)
    assert await allowed(app, "/metrics") == await allowed(app, "/x") == set()
    assert "the app holds annotations that would be ignored" in await startup_error(app)


@pytest.mark.parametrize("level", [public, authenticated])
async def test_what_the_apps_state_holds_is_within_reach_of_every_route(authz, level):
    app = Starlette(routes=[Route("/a", page(authenticated)), Route("/b", page(level))])
    app.state.schema = schema_of(resolver(authenticated))
    assert await status(guarded(app, authz), "/b", "nobody") == (403 if level == public else 200)


async def test_an_annotation_that_no_route_leads_to_gets_one_warning(authz, caplog):
    @VIEW
    def forgotten(): ...

    for _ in range(2):
        async with started(guarded(one_route("/x", public), authz)):
            pass
    assert warned(caplog).count(f"{VIEW} on {__name__}.{forgotten.__qualname__}") == 1


@pytest.mark.parametrize("framework", [name for name in FRAMEWORKS if name != "plain"])
async def test_a_factorys_apps_start_without_a_warning(authz, caplog, framework):
    async with started(guarded(Router(), authz)):  # uses up the warning for what other tests have left
        caplog.clear()
    one_route("/w/{id}", VIEW)  # made, and never started
    for _ in range(2):
        async with started(guarded(FRAMEWORKS[framework](Handlers(authz, True)), authz)) as app:
            assert await allowed(app, "/w/1") == KEEPERS
    assert not warned(caplog)


def test_remembering_an_annotation_keeps_nothing_alive():
    handler = page(VIEW)
    gone, count = weakref.ref(handler), len(live_marks)
    del handler
    assert gone() is None
    assert len(live_marks) < count


@pytest.mark.parametrize("is_added", [False, True])
async def test_another_app_with_its_own_middleware_accounts_for_itself(authz, caplog, is_added):
    def another():
        app = with_graphql(resolver(ADMINISTER), ADMINISTER)
        if is_added:
            app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify)
        return app, (app if is_added else guarded(app, authz))

    (_, mounted), (neighbour, _) = another(), another()

    @public
    async def index(request):
        return PlainTextResponse(neighbour.url_path_for("handler"))

    gc.collect()
    async with started(guarded(Router([Route("/", index), Mount("/sub", mounted)]), authz)) as app:
        assert await allowed(app, "/") == ANYONE
        assert await allowed(app, "/sub/graphql", **QUERY) == ADMIN
    assert "payroll" not in warned(caplog)


async def test_code_that_is_held_but_never_run_is_no_fault(authz, caplog):
    class Reports:
        @VIEW
        async def show(self, id: int): ...

        @ADMINISTER
        async def behind_a_flag(self): ...

    elsewhere = page(ADMINISTER)
    app = FastAPI(openapi_url=None)
    app.get("/w/{id}")(Reports().show)
    app.get("/link")(public(lambda: elsewhere.__name__))
    app.include_router(ADMINISTER(APIRouter()))
    async with started(guarded(app, authz)) as outer:
        assert await allowed(outer, "/w/1") == KEEPERS
    assert "behind_a_flag" in warned(caplog)


async def test_a_method_that_is_looked_up_by_name_is_a_fault(authz):
    class Commands:
        @authenticated
        async def run(self, name: str):
            return getattr(self, name)()

        @ADMINISTER
        def purge(self): ...

    app = FastAPI(openapi_url=None)
    app.post("/{name}")(Commands().run)
    assert "Commands.purge" in await startup_error(guarded(app, authz))


class OwnGraphQL(GraphQL): ...


@pytest.mark.parametrize("is_mounted", [False, True])
@pytest.mark.parametrize("build", [OwnGraphQL, lambda schema: Serving(GraphQL(schema), {})])
async def test_a_routed_handler_is_caught_behind_the_apps_own_subclass_or_wrapper(authz, build, is_mounted):
    payroll, app = resolver(ADMINISTER), FastAPI(openapi_url=None)
    app.get("/payroll")(payroll)
    (app.mount if is_mounted else app.add_route)("/graphql", authenticated(build(schema_of(payroll))))
    assert "would be ignored" in await startup_error(guarded(app, authz))


async def test_without_lifespan_the_first_request_gives_the_warning(authz, caplog):
    class Feed(AsyncWebsocketConsumer):
        @VIEW
        async def connect(self): ...

    http = guarded(one_route("/x", public), authz)
    app = ProtocolTypeRouter({"http": http, "websocket": URLRouter([path("<int:id>", Feed.as_asgi())])})
    assert await allowed(app, "/x") == ANYONE
    assert warned(caplog).count(f"{Feed.__qualname__}.connect") == 1
