import re
import subprocess
import sys
from html import unescape

import pytest
from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.routing import Mount, Router

from asgi_hauth import ConfigurationError, HAuthMiddleware, public
from asgi_hauth.console import Console

from ..http.apps import django_with
from .servers import serving
from .site import TOKEN, Client, application, identify, text_of

KEEPER = {"subject": "keeper", "role": "warehouse-keeper"}


def in_fastapi(authz):
    app = FastAPI(openapi_url=None)
    app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify)
    app.mount("/access", Console(authz))
    return app


def beside(app, authz):
    """As docs/console.md has it for Litestar, Quart and Django."""
    guarded = HAuthMiddleware(app, authz, identify=identify)
    console = HAuthMiddleware(Router([Mount("/access", Console(authz))]), authz, identify=identify)

    async def site(scope, receive, send):
        path = scope.get("path", "").removeprefix(scope.get("root_path", ""))
        await (console if f"{path}/".startswith("/access/") else guarded)(scope, receive, send)

    return site


def app_of(framework):
    @public
    async def home() -> str:
        return "home"

    if framework == "litestar":
        from litestar import Litestar, get

        return Litestar([get("/")(home)], openapi_config=None, logging_config=None)
    if framework == "quart":
        from quart import Quart

        app = Quart(__name__, static_folder=None)
        app.get("/")(home)
        return app
    from django.http import HttpResponse
    from django.urls import path

    return django_with(lambda: [path("", public(lambda request: HttpResponse("home")))])


async def assert_console_works(app, base_url="http://erp.test/access/"):
    head = Client(app, "south-head", base_url)
    assert "Quay" in text_of(await head.get(base_url.removesuffix("/")))
    page = await head.submit("object?object=warehouse:1", **KEEPER)
    assert "keeper warehouse-keeper south-head" in text_of(page, "direct")
    assert (await Client(app, None, base_url).page("")).status_code == 403


@pytest.mark.parametrize("build", [application, in_fastapi])
async def test_start_up_needs_no_rule_for_the_console(app, authz, build):
    site = build(authz)
    async with serving(site):
        await assert_console_works(site)


@pytest.mark.parametrize("framework", ["litestar", "quart", "django"])
async def test_the_console_runs_beside_another_framework(app, authz, framework):
    site = beside(app_of(framework), authz)
    async with serving(site):
        await assert_console_works(site)
        assert (await Client(site, None).get("http://erp.test/")).text == "home"


async def test_links_hold_under_nested_prefixes_and_from_a_missing_page(app, authz):
    routes = [Mount("/t/{tenant}", routes=[Mount("/who may", Console(authz, home_link=("<Home>", "/")))])]
    site = HAuthMiddleware(Starlette(routes=routes), authz, identify=identify)
    base_url = "http://erp.test/t/7/who%20may/"
    await assert_console_works(site, base_url)
    head = Client(site, "south-head", base_url)
    for address in ("", "object?object=branch:5", "a/b/", "a%2Fb/c"):
        page = await head.get(address)
        assert '<a href="/">&lt;Home&gt;</a>' in page.text
        for link in set(re.findall(r'(?:href|src)="([^"#]+)"', page.text)) - {"/"}:
            assert (await head.get(page.url.join(unescape(link)))).status_code == 200, link


async def test_without_the_middleware_nothing_is_served_and_the_log_says_why(app, authz, caplog):
    page = await Client(Router([Mount("/access", Console(authz))]), "director").page("")
    assert (page.status_code, "South" in page.text) == (500, False)
    assert "has not passed through HAuthMiddleware" in caplog.text


async def test_a_form_sent_while_the_database_is_away_can_be_sent_again(head, authz, authorizers, tmp_path):
    away = Client(application(authorizers(database=f"postgresql:///x?host={tmp_path}")), "south-head")
    assert (await away.get("api/subtrees")).headers["retry-after"] == "1"
    assert "<form" not in (await away.submit("object?object=warehouse:1", csrf="0" * len(TOKEN))).text
    page = await away.submit("object?object=warehouse:1", **KEEPER)
    assert (page.status_code, str(tmp_path) in page.text) == (503, False)
    address = re.search(r'<form method="post" action="([^"]+)"', page.text)[1]
    await head.post(
        address, data=dict(re.findall(r'type="hidden" name="([^"]+)" value="([^"]*)"', page.text))
    )
    assert await authz.grants(subject="keeper")


async def test_wrong_arguments_are_named(authz):
    with pytest.raises(ConfigurationError, match="takes the Authorizer"):
        Console(authz.acting_as("director"))
    for link in ("/", ("Home",), ("", "/"), ("Home", "javascript:alert(1)")):
        with pytest.raises(ConfigurationError, match=r"home_link is \(text, href\)"):
            Console(authz, home_link=link)


def test_without_jinja_only_the_console_fails_and_names_its_extra():
    script = (
        "import sys; sys.modules['jinja2'] = None; import asgi_hauth; print('ok'); import asgi_hauth.console"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "ok\n"
    assert "asgi-hauth[console]" in done.stderr
