"""A request with no user gets in where a row is open to ANYONE, and nowhere else."""

import pytest
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route, WebSocketRoute

from asgi_hauth import authenticated, authorize, public, requires, while_allowed

from .. import projects
from .client import guarded, socket, started, status
from .pages import page

VIEW = requires("project", "view")


@pytest.fixture
async def authz(db, authorizers):
    await db.execute(projects.TABLES)
    authorizer = authorizers(projects.MODEL)
    await authorizer.install()
    return authorizer


def careless(handler):
    async def wrapper(request):
        return await handler(request)

    return wrapper


async def test_no_user_gets_in_only_where_the_check_allows(authz):
    @public
    async def asks(request):
        await authorize(request, "view", ("project", request.path_params["id"]))
        return PlainTextResponse("ok")

    routes = [
        Route("/p/{id}", page(VIEW)),
        Route("/edit/{id}", page(requires("project", "edit"))),
        Route("/o/{org_id}/p/{project_id}", page(VIEW)),
        Route("/asks/{id}", asks),
        Route("/both/{id}", page(VIEW, authenticated)),
        authenticated(Route("/outer/{id}", page(VIEW))),
        authenticated(Route("/opened/{id}", page(VIEW, public))),
        Route("/behind/{id}", VIEW(careless(page(authenticated)))),
        Route("/me", page(authenticated)),
    ]
    opened = ["/p/3", "/o/2/p/3", "/asks/3", "/opened/3"]
    for_users = ["/both/3", "/outer/3", "/behind/3", "/me"]
    closed = ["/p/1", "/p/99", "/p/x", "/edit/3", "/o/1/p/3", "/asks/1", "/opened/1"]
    async with started(guarded(Starlette(routes=routes), authz, challenge="Bearer")) as app:
        for paths, expected in (opened, [200, 200]), (for_users, [401, 200]), (closed, [401, 403]):
            got = {path: [await status(app, path, user) for user in (None, "nobody")] for path in paths}
            assert got == dict.fromkeys(paths, expected)


@pytest.mark.parametrize(
    ("user", "key", "change"),
    [
        (None, 3, "UPDATE projects SET visibility = NULL"),
        ("olga", 1, "UPDATE projects SET owner_id = NULL"),
        ("max", 1, "DELETE FROM memberships"),
        ("max", 1, "UPDATE projects SET visibility = 'private'"),
        ("tim", 1, "UPDATE projects SET deleted_at = now()"),
    ],
)
async def test_a_stream_ends_when_the_applications_own_data_ends_its_access(authz, db, user, key, change):
    @VIEW
    @while_allowed
    async def feed(websocket):
        await websocket.accept()
        await websocket.receive()

    connection = socket(
        guarded(Starlette(routes=[WebSocketRoute("/p/{id}", feed)]), authz), f"/p/{key}", user
    )
    assert (await connection.next())["type"] == "websocket.accept"
    await db.execute(change)
    assert (await connection.next())["code"] == 1008
    await connection.finish()
