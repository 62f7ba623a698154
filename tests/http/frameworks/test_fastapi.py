from typing import Annotated

import pytest
from fastapi import APIRouter, Depends, FastAPI, Path, Query, Request
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from pydantic import AfterValidator
from starlette.routing import Match

from asgi_hauth import HAuthMiddleware, authenticated, public, requires, user_of

from ..client import (
    ADMIN,
    ANYONE,
    KEEPERS,
    NORTH,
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
from ..pages import ADMINISTER, VIEW, page

SKU = requires("sku", "view")
HAS_TREE = hasattr(APIRouter(), "_routes_version")


def api(**options):
    return FastAPI(openapi_url=None, **options)


def operation(*marks):
    async def handler():
        return "ok"

    for mark in marks:
        mark(handler)
    return handler


async def test_an_annotation_works_on_either_side_of_the_route_decorator(authz):
    app = api()

    @VIEW
    @app.get("/above/{id}")
    async def above(id: int): ...

    @app.get("/below/{id}")
    @VIEW
    def below(id: int): ...

    app = guarded(app, authz)
    assert await allowed(app, "/above/1") == await allowed(app, "/below/1") == KEEPERS
    assert await status(app, "HEAD /above/1") == 405


async def test_one_annotation_covers_a_router_under_each_of_its_prefixes(authz):
    inner, outer, users, app = APIRouter(prefix="/w/{warehouse_id}"), APIRouter(), APIRouter(), api()
    inner.get("/plain")(operation())
    inner.get("/open")(operation(public))
    inner.add_route("/w/{warehouse_id}/starlette", page())
    outer.include_router(VIEW(inner))
    users.get("/me")(operation())
    users.get("/login")(operation(public))
    app.include_router(outer, prefix="/v1")
    app.include_router(outer, prefix="/b/{branch_id}")
    app.include_router(users)
    authenticated(users)
    expected = {
        "/v1/w/1/plain": KEEPERS,
        "/v1/w/1/open": KEEPERS,
        "/v1/w/1/starlette": KEEPERS,
        "/b/5/w/1/plain": KEEPERS,
        "/b/4/w/1/plain": set(),
        "/me": USERS,
        "/login": ANYONE,
    }
    async with started(guarded(app, authz)) as app:
        assert {path: await allowed(app, path) for path in expected} == expected


async def test_a_public_router_does_not_open_its_handler_elsewhere(authz):
    router, app, handler = public(APIRouter()), api(), operation()
    router.get("/x")(handler)
    app.include_router(router)
    app.get("/admin/x")(handler)
    assert await allowed(guarded(app, authz), "/admin/x") == set()


async def test_requires_on_a_dependency_counts(authz):
    app = authenticated(api())
    app.get("/w/{id}", dependencies=[Depends(operation(VIEW))])(operation())
    assert await allowed(guarded(app, authz), "/w/1") == KEEPERS


async def test_a_route_added_late_to_an_included_router_is_closed(authz):
    router, app = APIRouter(), api()
    app.include_router(router)
    async with started(guarded(app, authz)) as served:
        router.get("/late")(operation())
        app.get("/later")(operation(ADMINISTER))
        assert await status(served, "/late", "admin") == (403 if HAS_TREE else 404)
        assert await allowed(served, "/later") == ADMIN


async def test_a_route_class_that_matches_by_header_is_asked(authz):
    class Beta(APIRoute):
        def matches(self, scope):
            return super().matches(scope) if (b"x-beta", b"1") in scope["headers"] else (Match.NONE, {})

    beta, outer, app = APIRouter(route_class=Beta), APIRouter(), api()
    beta.get("/w/{id}")(operation(public))
    outer.include_router(beta)
    outer.get("/w/{id}")(operation(VIEW))
    app.include_router(outer, prefix="/v1")
    app = guarded(app, authz)
    assert await allowed(app, "/v1/w/1") == KEEPERS
    assert await allowed(app, "/v1/w/1", headers={"x-beta": "1"}) == ANYONE


@pytest.mark.filterwarnings("ignore:The `root_path` parameter")
async def test_the_apps_own_root_path_is_honoured_from_outside(authz):
    app = api(root_path="/api")
    app.get("/w/{id}")(operation(VIEW))
    app.get("/api/w/{id}")(operation(ADMINISTER))
    assert await allowed(guarded(app, authz), "/api/w/1") == KEEPERS


async def test_every_conversion_of_an_id_is_checked(authz):
    app = api()

    async def number(sku_id: int): ...

    @app.get("/dependency/{sku_id}", dependencies=[Depends(number)])
    @SKU
    async def by_dependency(sku_id: str): ...

    @app.get("/validator/{sku_id}")
    @SKU
    async def by_validator(sku_id: Annotated[str, AfterValidator(lambda text: text.lstrip("0"))]): ...

    @app.get("/alias/{sku_id}")
    @SKU
    async def by_alias(key: Annotated[int, Path(alias="sku_id")]): ...

    app = guarded(app, authz)
    for prefix in ("/dependency", "/validator", "/alias"):
        assert await allowed(app, f"{prefix}/7") == NORTH
        assert await allowed(app, f"{prefix}/8") == SOUTH
        assert await allowed(app, f"{prefix}/007") == ADMIN


async def test_a_rule_that_would_miss_a_conversion_fails_startup(authz):
    app = api()

    @app.get("/s/{number}")
    async def show(number: int): ...

    assert "not one whole parameter" in await startup_error(
        guarded(app, authz, rules={"/s/{sku_id:path}": SKU})
    )
    assert await allowed(guarded(app, authz, rules={"/s/{sku_id}": SKU}), "/s/007") == ADMIN


async def test_an_id_that_the_handler_would_take_from_the_query_fails_startup(authz):
    sub, app = api(), api()

    @sub.get("/stock")
    @VIEW
    async def stock(warehouse_id: int): ...  # FastAPI does not see a mount's parameters

    app.mount("/w/{warehouse_id}", sub)
    assert "from elsewhere in the request" in await startup_error(guarded(app, authz))


async def test_a_frontend_needs_a_rule(authz, tmp_path):
    (tmp_path / "index.html").write_text("ok")
    router, app = APIRouter(), api()
    app.get("/app/w/{id}")(operation(VIEW))
    if hasattr(app, "frontend"):
        app.frontend("/site", directory=tmp_path)
        router.frontend("/admin", directory=tmp_path)
        app.include_router(ADMINISTER(router), prefix="/app")
    else:  # how it was done before there was frontend()
        app.mount("/app/admin", ADMINISTER(StaticFiles(directory=tmp_path)))
        app.mount("/site", StaticFiles(directory=tmp_path))
    assert "/site/{path:path} (" in await startup_error(guarded(app, authz))
    async with started(guarded(app, authz, rules={"GET /{path:path}": public})) as served:
        assert await allowed(served, "/site/index.html") == ANYONE
        assert await allowed(served, "/app/admin/index.html") == ADMIN
        assert await allowed(served, "/app/w/1") == KEEPERS
        assert await status(served, "/none") == 404


async def test_of_two_frontends_the_one_that_serves_is_the_one_checked(authz, tmp_path):
    (tmp_path / "open").mkdir()
    (tmp_path / "open/a.txt").write_text("secret")
    (tmp_path / "assets").mkdir()
    (tmp_path / "assets/a.txt").write_text("ok")
    secret, assets, app = APIRouter(), APIRouter(), api()
    if hasattr(app, "frontend"):
        secret.frontend("/", directory=tmp_path)
        assets.frontend("/open", directory=tmp_path / "assets")
        app.include_router(ADMINISTER(secret))
        app.include_router(public(assets))
    else:
        app.mount("/", ADMINISTER(StaticFiles(directory=tmp_path)))
    app = guarded(app, authz)
    is_secret = (await call(app, "/open/a.txt", "admin")).text == "secret"
    assert await allowed(app, "/open/a.txt") == (ADMIN if is_secret else ANYONE)


@pytest.mark.parametrize("is_added", [False, True])
async def test_openapi_shows_the_403_and_the_required_action(authz, is_added):
    router, app = APIRouter(), FastAPI()
    router.post("/w/{id:int}")(operation(VIEW))
    app.include_router(router, prefix="/v1")
    app.get("/me")(operation())
    app.get("/health")(operation(public))
    options = {"identify": identify, "rules": {"/me": authenticated, "GET /{path:path}": public}}
    if is_added:
        app.add_middleware(HAuthMiddleware, authorizer=authz, **options)
    async with started(app if is_added else guarded(app, authz, **options)):
        paths = app.openapi()["paths"]
    assert "`view` on the warehouse" in paths["/v1/w/{id}"]["post"]["responses"]["403"]["description"]
    assert paths["/v1/w/{id}"]["post"]["x-hauth-requires"] == [{"entity": "warehouse", "action": "view"}]
    assert "signed-in user" in paths["/me"]["get"]["responses"]["403"]["description"]
    assert "403" not in paths["/health"]["get"]["responses"]


async def test_an_app_that_authenticated_in_a_dependency_does_it_once(authz):
    bearer, verified, app = HTTPBearer(auto_error=False), [], api()

    async def identify(connection):
        credentials = await bearer(connection)
        verified.append(credentials)
        return credentials and credentials.credentials

    async def current_user(request: Request, _=Depends(bearer)):  # noqa: B008
        return await user_of(request)

    @app.get("/w/{id}")
    @VIEW
    async def show(user: Annotated[str, Depends(current_user)]):
        return user

    app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify, challenge="Bearer")
    assert (await call(app, "/w/1", headers={"authorization": "Bearer keeper"})).text == '"keeper"'
    assert len(verified) == 1
    assert await status(app, "/w/1") == 401


async def test_authenticated_on_a_dependency_counts(authz):
    @authenticated
    async def signed_in(): ...

    app = public(FastAPI(openapi_url=None))
    app.get("/x", dependencies=[Depends(signed_in)])(lambda: "ok")
    assert await allowed(guarded(app, authz), "/x") == USERS


@pytest.mark.skipif(not hasattr(APIRouter, "frontend"), reason="this FastAPI has no frontend()")
@pytest.mark.parametrize("place", ["app", "include", "router"])
async def test_a_requires_on_a_dependency_guards_a_frontend(authz, tmp_path, place):
    @ADMINISTER
    async def administrator(): ...

    def at(here):
        return [Depends(administrator)] if here == place else []

    (tmp_path / "a.txt").write_text("ok")
    app = authenticated(FastAPI(openapi_url=None, dependencies=at("app")))
    router = APIRouter(dependencies=at("router"))
    router.frontend("/ui", directory=tmp_path)
    app.include_router(router, dependencies=at("include"))
    assert await allowed(guarded(app, authz), "/ui/a.txt") == ADMIN


async def test_an_alias_cannot_take_a_mounts_checked_parameter_from_the_query(authz):
    inner, app = FastAPI(openapi_url=None), FastAPI(openapi_url=None)

    @inner.get("/x")
    @VIEW
    async def show(wid: int = Query(alias="warehouse_id")): ...

    app.mount("/w/{warehouse_id}", inner)
    assert "from elsewhere" in await startup_error(guarded(app, authz))
