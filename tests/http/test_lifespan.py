import contextlib

import pytest
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse

from asgi_hauth import (
    ConfigurationError,
    public,
)

from .. import company
from ..databases import connected
from .client import guarded, started, startup_error, status
from .pages import VIEW, any_path, page


async def test_the_apps_lifespan_may_install_and_the_authorizer_closes_after_it(dsn, authorizers):
    authz, events = authorizers(), []
    close = authz.close

    async def noting_close():
        events.append("closed")
        await close()

    @contextlib.asynccontextmanager
    async def lifespan(app):
        async with connected(dsn) as db:
            await db.execute(company.TABLES)
        await authz.install()
        await authz.grant("keeper", "warehouse-keeper", "warehouse:1")
        app.add_route("/w/{id}", page(VIEW))
        yield {"answer": 42}
        events.append("app stopped")

    authz.close = noting_close
    async with started(guarded(Starlette(lifespan=lifespan), authz)) as app:
        assert await status(app, "/w/1", "keeper") == 200
    assert events == ["app stopped", "closed"]


async def test_without_install_startup_fails_and_the_app_shuts_down_in_order(authorizers):
    events = []

    @contextlib.asynccontextmanager
    async def lifespan(app):
        yield
        events.append("app stopped")

    for app in (Starlette(lifespan=lifespan), any_path()):
        assert "install" in await startup_error(guarded(app, authorizers()))
    assert events == ["app stopped"]


async def test_the_apps_own_startup_failure_is_reported_as_it_is(authz):
    @contextlib.asynccontextmanager
    async def lifespan(app):
        raise KeyError("no config")
        yield

    assert "no config" in await startup_error(guarded(Starlette(lifespan=lifespan), authz))


async def test_an_app_that_takes_everything_for_a_request_still_starts(authz):
    async with started(guarded(PlainTextResponse("ok"), authz, rules={"/": public})) as app:
        assert await status(app, "/") == 200


async def test_an_unknown_protocol_does_not_pass(authz):
    with pytest.raises(ConfigurationError, match="cannot guard"):
        await guarded(any_path(), authz)({"type": "webtransport"}, None, None)
