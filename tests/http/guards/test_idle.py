"""An annotation on something that the app holds, but can never run, does not stop it from starting."""

import litestar
from django.urls import include, path
from fastapi import APIRouter, FastAPI

from asgi_hauth import authenticated, public

from ..apps import django_with
from ..client import ANYONE, allowed, guarded, started, status
from ..pages import ADMINISTER, page


async def test_a_controller_may_replace_or_remove_an_annotated_handler(authz):
    class Base(litestar.Controller):
        @litestar.get("/about")
        @authenticated
        async def about(self) -> None: ...

        @litestar.get("/purge")
        @ADMINISTER
        async def purge(self) -> None: ...

    class Site(Base):
        purge = None

        @litestar.get("/about")
        @public
        async def about(self) -> None: ...

    async with started(guarded(litestar.Litestar([Site], openapi_config=None), authz)) as app:
        assert await allowed(app, "/about") == ANYONE
        assert await status(app, "/purge") == 404


async def test_an_override_for_a_dependency_that_no_route_uses_is_no_fault(authz):
    app, sub = FastAPI(openapi_url=None), FastAPI(openapi_url=None)
    app.add_route("/x", page(public))
    app.mount("/sub", sub)
    for each in (app, sub):
        each.dependency_overrides[page(ADMINISTER)] = page()
    async with started(guarded(app, authz)) as outer:
        assert await allowed(outer, "/x") == ANYONE


async def test_an_annotated_router_may_include_only_empty_ones(authz):
    tools, app = ADMINISTER(APIRouter()), FastAPI(openapi_url=None)
    tools.include_router(APIRouter(), prefix="/debug")
    app.include_router(tools)
    django = django_with([ADMINISTER(path("tools/", include([path("debug/", include([]))])))])
    for each in (app, django):
        async with started(guarded(each, authz)) as outer:
            assert await status(outer, "/x") == 404
