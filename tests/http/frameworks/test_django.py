import re
import subprocess
import sys
from pathlib import Path

import pytest
from asgiref.sync import async_to_sync
from django.conf.urls.i18n import i18n_patterns
from django.http import HttpResponse
from django.urls import include, path, re_path
from django.utils.decorators import method_decorator
from django.views import View
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_GET
from django.views.generic import FormView, RedirectView
from django.views.generic.edit import DeletionMixin
from starlette.routing import Mount, Router

from asgi_hauth import authenticated, authorize, public, requires

from ..apps import django_with, urlconf
from ..client import (
    ADMIN,
    ANYONE,
    KEEPERS,
    PREFLIGHT,
    SOUTH,
    USERS,
    allowed,
    guarded,
    started,
    startup_error,
    status,
)
from ..pages import ADMINISTER, VIEW

ROOT = Path(__file__).parents[3]


def view(*marks):
    def function(*_, **values):
        return HttpResponse("ok")

    for mark in marks:
        mark(function)
    return function


async def test_functions_classes_and_includes_add_up(authz):
    @method_decorator(VIEW, name="dispatch")
    class Warehouse(View):
        get, post = view(), view(requires("warehouse", "create"))

    class Plain(View):
        get = view()

    def ask(request):
        async_to_sync(authorize)(request, "view", "warehouse:1")
        return HttpResponse("ok")

    patterns = [
        path("above/<int:id>", VIEW(require_GET(view()))),
        path("below/<int:id>", require_GET(view(VIEW))),
        path("w/<int:id>", Warehouse.as_view()),
        path("plain", authenticated(Plain.as_view())),
        path("ask", authenticated(ask)),
        path("moved/<int:warehouse_id>", view(VIEW), {"warehouse_id": 1}),
        re_path(r"^re/(?P<warehouse_id>[0-9]+)/?$", view(VIEW)),
        ADMINISTER(path("admin/", include([path("open", view(public))]))),
        path("b/<int:branch_id>/", include([path("w/<int:warehouse_id>", view(VIEW))])),
    ]
    expected = {
        "/above/1": KEEPERS,
        "/below/1": KEEPERS,
        "HEAD /w/1": KEEPERS,
        "post /w/1": SOUTH,
        "/plain": USERS,
        "/ask": KEEPERS,
        "/moved/3": KEEPERS,
        "/re/1/": KEEPERS,
        "/admin/open": ADMIN,
        "/b/4/w/1": set(),
        "OPTIONS /plain": ANYONE,
    }
    async with started(guarded(django_with(patterns), authz)) as app:
        assert {request: await allowed(app, request) for request in expected} == expected
        assert await status(app, "DELETE /plain") == 405
        assert await status(app, "OPTIONS /below/1", headers=PREFLIGHT) == 403


async def test_startup_lists_unguarded_views(authz):
    class Open(View):
        get = view()

        @public
        def dispatch(self, request):
            return super().dispatch(request)

    def careless(inner):
        return lambda request: inner(request)

    patterns = [
        path("a/<slug:name>/<path:rest>", view()),
        re_path(r"^b/(?P<id>\d+)/$", view()),
        path("child", type("Child", (Open,), {}).as_view()),
        authenticated(
            path("hidden", careless(ADMINISTER(type("Secret", (View,), {"get": view()})).as_view()))
        ),
    ]
    message = await startup_error(guarded(django_with(patterns), authz))
    for line in ("/a/{name}/{rest:path} (", "/b/{id}/ (", '"GET /child"', "functools.wraps"):
        assert line in message


async def test_a_rule_holds_for_every_path_of_a_regular_expression(authz):
    patterns = [re_path(r"secret/?", view()), re_path(r"^w/(?P<pk>\d+)/$", view())]
    rules = {"/secret": ADMINISTER, "/w/{id}/": VIEW, "/{path:path}": public}
    async with started(guarded(django_with(patterns), authz, rules=rules)) as app:
        assert await allowed(app, "/secret/") == await allowed(app, "/top-secret") == ADMIN
        assert await allowed(app, "/w/1/") == KEEPERS


@pytest.mark.parametrize(
    ("regex", "url"),
    [
        (r"^internal/(?:dump|export)$", "/internal/dump"),
        (r"^export\.(?:csv|json)$", "/export.csv"),
        (r"^a$|^b$", "/b"),
        (r"^.*$", "/secret"),
        (r"^", "/secret"),
        (r"^(?P<rest>.*)$", "/a/b"),
    ],
)
async def test_a_regular_expression_is_opened_only_by_a_rule_for_its_real_path(authz, regex, url):
    django = django_with([path("", view()), re_path(regex, view())])
    assert await allowed(guarded(django, authz, rules={"/": public}), url) == set()
    django = django_with([path("", view()), re_path(regex, view())])
    rules = {"/": public, url: ADMINISTER, "/{path:path}": authenticated}
    async with started(guarded(django, authz, rules=rules)) as app:
        assert await allowed(app, url) == ADMIN


async def test_rules_need_cover_only_the_paths_that_a_regular_expression_serves(authz):
    patterns = [re_path(r"^in/(?:dump|export)$", view()), re_path(r"^tag/(?P<t>[^/]+)$", view(public))]
    async with started(guarded(django_with(patterns), authz, rules={"/in/{x}": ADMINISTER})) as app:
        assert await allowed(app, "/in/dump") == ADMIN
        assert await allowed(app, "/tag/c#") == ANYONE


@pytest.mark.parametrize(
    ("bases", "guarded_method", "verb"),
    [
        ((FormView,), "post", "PUT"),
        ((RedirectView,), "get", "PATCH"),
        ((DeletionMixin, View), "delete", "POST"),
    ],
)
async def test_a_generic_view_guards_each_method_that_it_passes_on(authz, bases, guarded_method, verb):
    cls = authenticated(type("Generic", bases, {guarded_method: view(VIEW)}))
    app = guarded(django_with([path("w/<int:id>", cls.as_view())]), authz)
    assert await allowed(app, f"{verb} /w/1") == KEEPERS


async def test_mixins_add_up(authz):
    class Sees:
        @VIEW
        def dispatch(self, request, **values):
            return super().dispatch(request, **values)

    @method_decorator(ADMINISTER, name="dispatch")
    class Administers(View):
        get = view()

    cls = type("Both", (Sees, Administers), {})
    assert await allowed(guarded(django_with([path("w/<int:id>", cls.as_view())]), authz), "/w/1") == ADMIN


async def test_method_decorator_does_not_pass_public_down(authz):
    def child(base, decorator):
        return method_decorator(decorator, name="dispatch")(type("Child", (base,), {"get": view()}))

    base = child(View, public)
    patterns = [
        path("inherits", child(base, csrf_exempt).as_view()),
        path("says", child(base, public).as_view()),
        path("routed", public(child(base, csrf_exempt).as_view())),
    ]
    app = guarded(django_with(patterns), authz)
    assert await allowed(app, "/inherits") == set()
    assert await allowed(app, "/says") == await allowed(app, "/routed") == ANYONE


def by_host(get_response):
    def middleware(request):
        if request.headers["host"] == "admin.test":
            request.urlconf = urlconf([path("x", view(ADMINISTER)), path("bare", view())])
        return get_response(request)

    return middleware


async def test_a_urlconf_chosen_by_middleware_is_guarded(authz):
    app = guarded(django_with([path("x", view(public))], [f"{__name__}.by_host"]), authz)
    assert await allowed(app, "/x") == ANYONE
    assert await allowed(app, "/x", headers={"host": "admin.test"}) == ADMIN
    assert await allowed(app, "/bare", headers={"host": "admin.test"}) == set()


async def test_every_language_prefix_is_guarded(authz):
    def patterns():
        return i18n_patterns(path("w/<int:id>", view(VIEW)), path("me", view()))

    django = django_with(patterns, ["django.middleware.locale.LocaleMiddleware"])
    async with started(guarded(django, authz, rules={"/me": authenticated})) as app:
        for language in ("en", "de"):
            assert await allowed(app, f"/{language}/w/1") == KEEPERS
            assert await allowed(app, f"/{language}/me") == USERS


async def test_mounted_in_starlette_it_needs_a_middleware_of_its_own(authz):
    django = django_with([path("w/<int:id>", view(VIEW))])
    unseen = guarded(Router([Mount("/old", django)]), authz, rules={"/old/{path:path}": authenticated})
    assert "would be ignored" in await startup_error(unseen)
    async with started(guarded(Router([Mount("/old", guarded(django, authz))]), authz)) as app:
        assert await allowed(app, "/old/w/1") == KEEPERS


SESSION_APP = """
import asyncio, sys, django
from django.conf import settings
settings.configure(
    SECRET_KEY="test", ROOT_URLCONF="__main__", ALLOWED_HOSTS=["*"],
    INSTALLED_APPS=[f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions")],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": sys.argv[2]}},
)
django.setup()
from django.contrib.auth.models import User
from django.core.management import call_command
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from asgi_hauth import Authorizer, requires
from asgi_hauth.testing import assert_access
from tests.http.world import MODEL

authz = Authorizer(MODEL, sys.argv[1], timeout=10)
urlpatterns = [path("w/<int:id>", requires("warehouse", "view")(lambda request, id: HttpResponse()))]
RECIPE
call_command("migrate", verbosity=0)
cookies = {"forged": "sessionid=" + "a" * 32}
for pk in (17, 18):
    client = Client()
    client.force_login(User.objects.create(pk=pk, username=pk))
    cookies[pk] = "sessionid=" + client.cookies["sessionid"].value
asyncio.run(assert_access(
    application, [17, 18, "forged", None], {"GET /w/1": [200, 403, 403, 403]},
    sign_in=lambda user: {"cookie": cookies[user]}))
"""


def test_the_documented_way_to_use_djangos_sessions_works(world_dsn, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/frameworks.md").read_text(), re.S)
    (recipe,) = [block for block in blocks if "SESSION_ENGINE" in block]
    command = [sys.executable, "-c", SESSION_APP.replace("RECIPE", recipe), world_dsn, tmp_path / "db.sqlite"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
