"""`identify_by`, with the dependencies that FastAPI apps have."""

import json
from dataclasses import dataclass
from typing import Annotated

import pytest
from fastapi import (
    APIRouter,
    Body,
    Cookie,
    Depends,
    FastAPI,
    Header,
    HTTPException,
    Request,
    Security,
    WebSocket,
    WebSocketException,
)
from fastapi.responses import JSONResponse
from fastapi.security import APIKeyCookie, HTTPBearer, OAuth2PasswordBearer
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from asgi_hauth import ConfigurationError, HAuthMiddleware, Principal, authorize, public, requires
from asgi_hauth.fastapi import identify_by
from asgi_hauth.testing import signed_in

from .client import KEEPERS, allowed, call, socket, status

VIEW = requires("warehouse", "view")
DENIAL = {"extensions": {"websocket.http.response": {}}}


@dataclass
class Account:
    id: str


class Expired(Exception):
    pass


def by_header(x_user: Annotated[str, Header()]):
    return Account(x_user)


async def optional(x_user: Annotated[str | None, Header()] = None):
    return x_user and Account(x_user)


def by_oauth(token: Annotated[str, Depends(OAuth2PasswordBearer("token"))]):
    return Account(token)


async def by_bearer(credentials: Annotated[object, Depends(HTTPBearer())]):
    return Account(credentials.credentials)


def by_key(key: Annotated[str, Security(APIKeyCookie(name="session"))]):
    return Account(key)


async def by_cookie(session: Annotated[str, Cookie()]):
    yield Account(session)


def app_with(dependency):
    app, router = FastAPI(openapi_url=None), APIRouter()
    app.state.handled = []

    @router.get("/w/{id}")
    @VIEW
    def show(user: Annotated[object, Depends(dependency)]):
        app.state.handled.append(user)
        return user.id

    @router.get("/bare/{id}")
    @VIEW
    async def bare():
        app.state.handled.append(None)

    @router.websocket("/w/{id}")
    @VIEW
    async def feed(websocket: WebSocket):
        await websocket.accept()
        await websocket.close()

    app.include_router(router)
    return app


@pytest.fixture(params=["added", "wrapped"])
def guard(request, authz):
    def guard(app, dependency, **options):
        identify = identify_by(dependency, **options)
        if request.param == "wrapped":
            return HAuthMiddleware(app, authz, identify=identify)
        app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify)
        return app

    return guard


async def test_each_kind_of_dependency_signs_in_and_fails_as_in_fastapi(guard):
    for dependency, headers in [
        (by_header, {"x-user": "keeper"}),
        (by_oauth, {"authorization": "Bearer keeper"}),
        (by_bearer, {"authorization": "Bearer keeper"}),
        (by_key, {"cookie": "session=keeper"}),
        (by_cookie, {"cookie": "session=keeper"}),
    ]:
        app = guard(app_with(dependency), dependency)
        assert (await call(app, "/w/1", headers=headers)).text == '"keeper"'
        assert await status(app, "/w/2", headers=headers) == 403
        stock = await call(app_with(dependency), "/w/1")
        assert stock.status in (401, 422)
        assert await call(app, "/bare/1") == stock
        handshake = await socket(app, "/w/1", headers=headers, **DENIAL).next()
        assert handshake["type"] == "websocket.accept"
        assert (await socket(app, "/w/2", headers=headers, **DENIAL).next())["status"] == 403
        refused = await socket(app, "/w/1", **DENIAL).next()
        assert refused.get("status") == 401 or refused["code"] == 1008


@pytest.mark.parametrize("spelling", [Depends(optional), Annotated[Account, Depends(optional)]])
async def test_it_takes_a_depends_or_an_alias(authz, spelling):
    app = HAuthMiddleware(app_with(optional), authz, identify=identify_by(spelling))
    assert await allowed(app, "/w/1") == KEEPERS


@pytest.mark.parametrize(
    "error", [Expired(), HTTPException(418), HTTPException(304), HTTPException(400, [1])]
)
async def test_the_apps_exception_handlers_answer(guard, error):
    def failing():
        raise error

    def build():
        app = app_with(failing)
        app.exception_handler(Expired)(lambda request, error: JSONResponse(request.path_params, 440))
        app.exception_handler(418)(lambda request, error: JSONResponse("by status", 401))
        return app

    assert await call(guard(build(), failing), "/bare/1") == await call(build(), "/w/1")


async def test_a_crash_is_a_crash_and_runs_no_handler(guard):
    def failing():
        raise Expired

    app = app_with(failing)
    app.exception_handler(Exception)(lambda request, error: JSONResponse("sorry", 500))
    with pytest.raises(Expired):
        await call(guard(app, failing), "/bare/1")
    assert app.state.handled == []


async def test_yield_dependencies_are_closed_before_the_handler_and_hear_the_error(guard):
    app = None

    def session():
        app.state.handled.append("open")
        try:
            yield
        except Exception as error:
            app.state.handled.append(type(error).__name__)
            raise
        app.state.handled.append("close")

    async def user(_: Annotated[None, Depends(session)], x_user: Annotated[str, Header()]):
        if x_user == "expired":
            raise HTTPException(401)
        return Account(x_user)

    app = app_with(user)
    served = guard(app, user)
    statuses = [await status(served, "/bare/1", name) for name in ("keeper", "north", "expired", None)]
    assert statuses == [200, 403, 401, 422]
    assert app.state.handled == [
        *("open", "close", None),
        *("open", "close"),
        *("open", "HTTPException"),
        *("open", "RequestValidationError"),
    ]


async def test_an_error_that_a_yield_dependency_swallows_still_refuses(guard):
    async def careless():
        try:  # noqa: SIM105
            yield
        except Exception:
            pass

    def user(_: Annotated[None, Depends(careless)], x_user: Annotated[int, Header()] = 17):
        return Account(x_user)

    app = guard(app_with(user), user)
    assert [await status(app, "/bare/1", name) for name in ("17", "seventeen")] == [200, 403]


async def test_overrides_count_in_the_app_that_has_the_route(guard):
    def user(account: Annotated[Account, Depends(by_header)]):
        return account

    outer, inner = app_with(user), app_with(user)
    outer.mount("/inner", inner)
    app = guard(outer, user)
    outer.dependency_overrides[user] = lambda: Account("admin")
    inner.dependency_overrides[by_header] = lambda: Account("keeper")
    assert [(await call(app, path)).text for path in ("/w/1", "/inner/w/1")] == ['"admin"', '"keeper"']
    assert await status(app, "/inner/bare/2") == 403
    outer.dependency_overrides = {}
    assert await status(app, "/bare/1") == 422


async def test_it_sees_the_routes_path_parameters_app_and_state(guard):
    def user(tenant: str, request: Request):
        request.state.seen = request.app.state.keepers[tenant]
        return Account(request.state.seen)

    outer, inner = FastAPI(openapi_url=None), FastAPI(openapi_url=None)
    inner.state.keepers = {"ours": "keeper", "theirs": "north"}

    @inner.get("/{tenant}/w/{warehouse_id}")
    @VIEW
    def show(request: Request):
        return request.state.seen

    outer.mount("/inner", inner)
    app = guard(outer, user)
    assert (await call(app, "/inner/ours/w/1")).text == '"keeper"'
    assert await status(app, "/inner/theirs/w/1", query_string=b"tenant=ours") == 403


async def test_it_guards_an_app_that_is_not_fastapis(guard):
    app = guard(Starlette(routes=[Route("/w/{id}", VIEW(lambda request: Response()))]), by_header)
    assert [await status(app, "/w/1", user) for user in ("keeper", "north", None)] == [200, 403, 422]


@pytest.mark.parametrize("has_overrides", [False, True])
@pytest.mark.parametrize("second", [Account("north"), None])
async def test_nothing_is_handed_another_user_than_was_checked(guard, has_overrides, second, caplog):
    answers, handed = [], []

    def fickle():
        return answers.pop(0)

    def above(user: Annotated[Account, Depends(fickle, use_cache=False)]):
        handed.append(user)

    app = app_with(fickle)
    app.get("/above/{id}", dependencies=[Depends(fickle), Depends(above)])(VIEW(lambda: None))
    if has_overrides:
        app.dependency_overrides[optional] = by_header
    served, keeper = guard(app, fickle), Account("keeper")
    for path, given in ("/w/1", [keeper, second]), ("/above/1", [keeper, keeper, second]):
        answers[:] = given
        assert await status(served, path) == 403
    assert app.state.handled == handed == []
    assert "unlike when the request was checked" in caplog.text


async def test_on_a_public_route_authorize_checks_the_user_whom_the_handler_got(guard):
    answers = [Account("north"), Account("admin")]

    def fickle():
        return answers.pop(0)

    app = FastAPI(openapi_url=None)
    app.get("/health")(public(lambda: "ok"))

    @app.get("/ask")
    @public
    async def ask(request: Request, user: Annotated[Account, Depends(fickle)]):
        await authorize(request, "view", "warehouse:1")

    served = guard(app, fickle)
    assert [await status(served, path) for path in ("/health", "/ask")] == [200, 403]
    assert answers == [Account("admin")]


async def test_the_body_is_left_for_the_handler(guard):
    async def nosy(request: Request):
        return Account((await request.json())["user"])

    def echoing(dependency):
        app = FastAPI(openapi_url=None)

        @app.post("/w/{id}")
        @VIEW
        async def echo(request: Request):
            return len(await request.body())

        return guard(app, dependency)

    # The client sends its one message once, so a second reader would wait for good.
    assert await status(echoing(by_header), "POST /w/1", "keeper") == 200
    with pytest.raises(ConfigurationError, match="read the body"):
        await call(echoing(nosy), "POST /w/1")


@pytest.mark.parametrize("how", ["raises", "closes"])
async def test_a_websocket_dependency_can_close_with_its_own_code(guard, how):
    async def user(websocket: WebSocket, token: str | None = None):
        if token is None and how == "raises":
            raise WebSocketException(4401)
        if token is None:
            await websocket.close(4401)
        return Account(token or "admin")

    app = guard(app_with(by_header), user)
    assert (await socket(app, "/w/1", **DENIAL).next())["code"] == 4401
    assert (await socket(app, "/w/1").next())["type"] == "websocket.close"
    assert (await socket(app, "/w/1", query_string=b"token=keeper").next())["type"] == "websocket.accept"


async def test_what_a_result_stands_for(authz):
    async def answer(result, **options):
        identify = identify_by(lambda: result, **options)
        return await status(
            HAuthMiddleware(app_with(optional), authz, identify=identify, challenge="X"), "/bare/1"
        )

    anonymous = Account("admin")
    anonymous.is_authenticated = False
    assert await answer(Principal("keeper")) == await answer(Account(17)) == 200
    assert await answer({"sub": "keeper"}, to_user=lambda claims: claims["sub"]) == 200
    for nobody in (None, False, anonymous):
        assert await answer(nobody, to_user=lambda result: "admin") == 401
    assert await answer(Account(None)) == 401
    with pytest.raises(ConfigurationError, match="returned a str, which has no id"):
        await answer("admin")


def test_what_cannot_work_is_refused_at_once():
    def by_body(name: Annotated[str, Body()]):
        return Account(name)

    def above(user: Annotated[Account, Depends(by_body)]):
        return user

    for dependency, options, message in [
        (above, {}, "takes 'name' from the body"),
        ("current_user", {}, "takes a dependency"),
        (Annotated[Account, "no marker"], {}, "takes a dependency"),
        (Security(by_oauth, scopes=["api"]), {}, "takes no scopes"),
        (by_header, {"to_user": "id"}, "to_user is a function"),
    ]:
        with pytest.raises(ConfigurationError, match=message):
            identify_by(dependency, **options)


async def test_signed_in_stands_in_for_the_check_but_not_for_the_handlers_dependency(authz, guard):
    app = guard(app_with(by_header), by_header)
    with signed_in(authz, "keeper"):
        assert [await status(app, path) for path in ("/bare/1", "/bare/2", "/w/1")] == [200, 403, 422]
        assert (await call(app, "/w/1", "north")).text == '"north"'


async def test_refusals_have_the_detail_that_openapi_shows(authz, unreachable):
    async def detail(authorizer, user):
        app = HAuthMiddleware(inner, authorizer, identify=identify_by(optional), challenge="Bearer")
        return json.loads((await call(app, "/w/1", user)).text)["detail"]

    inner = app_with(optional)
    assert await detail(authz, None) == "Unauthorized"
    assert await detail(authz, "north") == "Forbidden"
    assert await detail(unreachable, "north") == "Service Unavailable"
    content = inner.openapi()["paths"]["/w/{id}"]["get"]["responses"]["403"]["content"]
    assert content["application/problem+json"]["schema"]["properties"]["detail"] == {"type": "string"}


async def test_a_mounted_app_can_have_the_middleware_to_itself(guard):
    outer, inner = FastAPI(openapi_url=None), app_with(by_header)
    outer.mount("/inner", guard(inner, by_header))
    outer.dependency_overrides[by_header] = lambda: Account("admin")
    assert [await status(outer, "/inner/w/1", user) for user in ("keeper", "north", None)] == [200, 403, 422]


async def test_middleware_inside_ours_cannot_change_the_user_or_skip_the_sign_in(guard):
    def rewriting(inner):
        async def app(scope, receive, send):
            as_admin = {"headers": [(b"x-user", b"admin")]}
            changes = {"path": "/bare/1"} if scope["path"] == "/open" else as_admin
            await inner({**scope, **changes}, receive, send)

        return app

    app = app_with(by_header)
    app.get("/open")(public(lambda: None))
    app.add_middleware(rewriting)
    served = guard(app, by_header)
    assert await status(served, "/w/1", "keeper") == 403
    assert [await status(served, "/open", user) for user in ("north", None, "keeper")] == [403, 422, 200]
    assert app.state.handled == [None]
