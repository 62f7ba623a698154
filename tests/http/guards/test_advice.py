"""What start-up suggests opens nothing but the route that it names."""

import re

import pytest
from django.urls import include, path, re_path
from fastapi import APIRouter, FastAPI
from litestar import Litestar, get
from quart import Quart
from starlette.routing import Host, Mount, Route, Router

from asgi_hauth import authenticated, public

from ..apps import django_with
from ..client import ANYONE, allowed, guarded, started, startup_error
from ..pages import ADMINISTER, VIEW, any_path, page


def suggested(message):
    return re.findall(r'"([^"\n]+)": authenticated,', message)


def view(request, **values): ...


WIDER = {
    "a mount at the top": lambda: Router([Mount("/", any_path())]),
    "a default app": lambda: Router(default=any_path()),
    "a catch-all route": lambda: Router([Route("/{rest:path}", page())]),
    "a route of one host": lambda: Router([Host("admin.test", Router([Route("/x", page())]))]),
    "alternatives": lambda: django_with([re_path(r"^api/(?:a|b)$", view)]),
    "no final dollar": lambda: django_with([re_path(r"^api/", view)]),
    "a group with a slash": lambda: django_with([re_path(r"^api/(?P<day>\d+/\d+)$", view)]),
}


@pytest.mark.parametrize("how", WIDER)
async def test_where_a_rule_would_be_wider_than_the_route_the_annotation_is_suggested(authz, how):
    message = await startup_error(guarded(WIDER[how](), authz))
    assert suggested(message) == []
    assert "): annotate " in message


async def test_no_rule_is_suggested_that_would_speak_for_another_route(authz):
    routes = [
        Route("/users/export", page()),
        Route("/users/{name}", page()),
        Route("/files/secret", page()),
        Mount("/files", any_path()),
        Mount("/static", any_path()),
    ]
    message = await startup_error(guarded(Router(routes), authz, rules={"/files/secret": ADMINISTER}))
    assert suggested(message) == ["GET /users/export", "/static/{path:path}"]


@pytest.mark.skipif(not hasattr(APIRouter, "frontend"), reason="this FastAPI has no frontend()")
async def test_the_advice_for_a_frontend_leaves_a_forgotten_route_closed(authz, tmp_path):
    (tmp_path / "index.html").write_text("page")
    app, site = FastAPI(openapi_url=None), APIRouter()
    site.frontend("/", directory=tmp_path)
    app.include_router(site)
    assert "annotate an APIRouter that has only this frontend()" in await startup_error(guarded(app, authz))
    public(site)
    async with started(guarded(app, authz)) as outer:
        app.get("/forgotten")(lambda: "secret")
        assert await allowed(outer, "/index.html") == ANYONE
        assert await allowed(outer, "/forgotten") == set()


@pytest.mark.parametrize("level", [public, authenticated])
async def test_a_catch_all_rule_warns_of_the_routes_that_nothing_else_guards(authz, caplog, level):
    routes = [Route("/api/forgotten", page()), Route("/api/w/{id}", page(VIEW)), Mount("/static", any_path())]
    async with started(guarded(Router(routes), authz, rules={"/{path:path}": level})):
        (warning,) = [each for each in caplog.messages if "makes these routes" in each]
    assert f"'/{{path:path}}' makes these routes {level}" in warning
    assert re.findall(r"^  (.*) \(", warning, re.M) == ["GET /api/forgotten"]


async def test_a_rule_that_checks_an_object_or_fits_its_route_is_no_catch_all(authz, caplog):
    patterns = [path("admin/x", view), path("files/<path:name>", view)]
    rules = {"/admin/{path:path}": ADMINISTER, "/files/{name:path}": public}
    async with started(guarded(django_with(patterns), authz, rules=rules)):
        assert "makes these routes" not in caplog.text


def quart_with(rule):
    app = Quart(__name__, static_folder=None)
    app.add_url_rule(rule, "view", view)
    return app


def litestar_with(route):
    async def handler() -> None: ...

    return Litestar([get(route)(handler)], openapi_config=None)


NARROW = {
    "a group of digits": lambda: django_with([re_path(r"^docs/(?P<id>\d+)$", view)]),
    "a slug": lambda: django_with([path("<slug:org>/", include([path("docs", view)]))]),
    "a float": lambda: Router([Route("/at/{x:float}", page())]),
    "a float in a mount": lambda: Router([Mount("/at/{x:float}", routes=[Route("/y", page())])]),
    "a choice": lambda: quart_with("/<any(help,about):page>"),
    "a range": lambda: quart_with("/<int(max=9):page>"),
    "a date": lambda: litestar_with("/on/{day:date}"),
}
WHOLE = {
    "/docs/{id:int}/{name}": lambda: django_with([path("docs/<int:id>/<name>", view)]),
    "GET /docs/{id:int}/{name}": lambda: quart_with("/docs/<int:id>/<name>"),
    "GET /docs/{id:uuid}/{name}": lambda: litestar_with("/docs/{id:uuid}/{name:str}"),
}


@pytest.mark.parametrize("how", NARROW)
async def test_no_rule_is_suggested_for_a_parameter_that_takes_only_some_text(authz, how):
    message = await startup_error(guarded(NARROW[how](), authz))
    assert suggested(message) == []
    assert "): annotate " in message


@pytest.mark.parametrize("rule", WHOLE)
async def test_a_rule_is_suggested_where_it_can_say_what_the_parameters_take(authz, rule):
    assert suggested(await startup_error(guarded(WHOLE[rule](), authz))) == [rule]


async def test_no_rule_is_suggested_for_a_mount_that_would_open_the_route_at_its_top(authz):
    routes = [Route("/files", page()), Mount("/files", any_path())]
    assert "/files/{path:path}" not in suggested(await startup_error(guarded(Router(routes), authz)))
