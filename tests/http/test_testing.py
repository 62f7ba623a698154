import pytest
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from asgi_hauth import ConfigurationError, HAuthMiddleware, InvalidInput, public
from asgi_hauth.testing import assert_access, assert_guarded

from .apps import build
from .client import guarded
from .pages import VIEW, one_route, page

USERS = ["south", "keeper", None]


def sign_in(user):
    return {"X-User": user}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("framework", ["starlette", "litestar", "quart"])
async def test_a_true_table_passes(authz, framework, monkeypatch):
    monkeypatch.setattr("asgi_hauth.testing.client._LINGER_SECONDS", 0.1)
    app, handlers = build(f"{framework}-annotations-inside", authz, challenge="Bearer")
    table = {
        "GET /health": [200, 200, 200],
        "POST /w/1": [200, 403, 401],
        "GET /ask?w=2": [200, 403, 401],
        "GET /s/a b.c:д": [200, 403, 401],
        "GET /events/2": [200, 403, 401],
        "WEBSOCKET /feed/2": [101, 403, 401],
    }
    await assert_access(app, USERS, table, sign_in=sign_in)
    assert handlers.ran.count("POST /w/{id:int}") == 1


async def test_the_report_shows_the_rows_that_differ(authz):
    app, _ = build("starlette-rules-outside", authz)
    table = {"GET /health": [200, 200, 200], "GET /w/1": [200, 403, 403], "POST /w/1": [200, 403, 401]}
    with pytest.raises(AssertionError) as caught:
        await assert_access(app, USERS, table, sign_in=sign_in)
    assert str(caught.value).splitlines() == [
        "2 of 9 answers differ:",
        "           south  keeper        (no user)",
        "GET /w/1   200    200, not 403  403",
        "POST /w/1  200    403           403, not 401",
    ]


async def test_bodies_are_sent_and_crashes_are_named(authz):
    @public
    async def echo(request):
        return Response(status_code=(await request.json())["status"])

    app = guarded(Starlette(routes=[Route("/", echo, methods=["POST"])]), authz)
    await assert_access(app, [None], {"POST /": [201]}, sign_in=sign_in, bodies={"POST /": {"status": 201}})
    with pytest.raises(AssertionError, match=r"POST / as \(no user\) raised KeyError"):
        await assert_access(
            app, [None], {"POST /": [201]}, sign_in=sign_in, bodies={"POST /": {}}, lifespan=False
        )


async def test_an_unguarded_route_fails_the_table_even_if_it_is_not_listed(authz):
    with pytest.raises(ConfigurationError, match="GET /forgotten"):
        await assert_access(
            guarded(one_route("/forgotten"), authz), [None], {"GET /": [404]}, sign_in=sign_in
        )


@pytest.mark.parametrize(
    ("users", "table", "bodies"),
    [
        (USERS, {}, None),
        ([], {"GET /": []}, None),
        (USERS, {"GET /": [200]}, None),
        ([None], {"/": [200]}, None),
        ([None], {"GET /": [200]}, {"POST /": {}}),
    ],
)
async def test_a_malformed_table_is_an_error(users, table, bodies):
    with pytest.raises(InvalidInput):
        await assert_access(Starlette(), users, table, sign_in=sign_in, bodies=bodies)


async def test_an_app_that_is_rebuilt_without_its_middleware_is_caught_without_a_database(unreachable):
    app = one_route("/w/{id}", VIEW)
    app.add_middleware(HAuthMiddleware, authorizer=unreachable)
    assert_guarded(app)
    with pytest.raises(AssertionError, match="no HAuthMiddleware"):
        assert_guarded(Starlette(routes=app.routes))
    app.add_route("/forgotten", page())
    with pytest.raises(AssertionError, match="GET /forgotten"):
        assert_guarded(app)
