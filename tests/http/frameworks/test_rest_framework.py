import re

import pytest
from django.urls import include, path, re_path
from django.utils.decorators import method_decorator

from asgi_hauth import authenticated, public, requires

from ..apps import django_with
from ..client import ADMIN, ANYONE, KEEPERS, SOUTH, USERS, allowed, call, guarded, started, startup_error
from ..pages import ADMINISTER

django_with([])  # REST framework reads the settings as it is imported

from rest_framework import generics, routers, serializers, views, viewsets  # noqa: E402
from rest_framework.decorators import action, api_view  # noqa: E402
from rest_framework.response import Response  # noqa: E402
from rest_framework.urlpatterns import format_suffix_patterns  # noqa: E402

VIEW = requires("warehouse", "view", param="pk")
CREATE = requires("warehouse", "create", param="pk")


def handler(*marks):
    def method(self, request, **values):
        return Response(values)

    for mark in marks:
        mark(method)
    return method


class Stored:
    """What the generic views need, without a database."""

    serializer_class = serializers.Serializer

    def get_object(self):
        return {}

    def get_queryset(self):
        return []

    def perform_update(self, serializer): ...

    def perform_destroy(self, instance): ...


def routed(viewset, router=None):
    router = router or routers.DefaultRouter()
    router.register("w", viewset, "w")
    return django_with([path("api/", include(router.urls))])


async def who_gets_in(app, expected):
    return {request: await allowed(app, request) for request in expected}


@pytest.mark.parametrize("use_regex_path", [True, False])
async def test_each_action_has_its_own_annotation_under_every_suffix(authz, use_regex_path):
    class Warehouses(viewsets.ViewSet):
        list, retrieve, destroy = handler(public), handler(VIEW), handler(ADMINISTER)

        @VIEW
        @action(detail=True)
        def stock(self, request, **values):
            return Response()

        @stock.mapping.post
        @CREATE
        def restock(self, request, **values):
            return Response()

    expected = {
        "/api/": USERS,
        "/api/.json": USERS,
        "/api/w/": ANYONE,
        "/api/w.json": ANYONE,
        "OPTIONS /api/w/": ANYONE,
        "/api/w/1/": KEEPERS,
        "HEAD /api/w/1/": KEEPERS,
        "OPTIONS /api/w/1/": KEEPERS,
        "DELETE /api/w/1/": ADMIN,
        "PUT /api/w/1/": set(),
        "/api/w/1.json": KEEPERS,
        "/api/w/1.json/": KEEPERS,
        "DELETE /api/w/1.json": ADMIN,
        "/api/w/01/": set(),
        "/api/w/1/stock/": KEEPERS,
        "POST /api/w/1/stock/": SOUTH,
        "POST /api/w/1/stock.json": SOUTH,
    }
    if not use_regex_path:
        del expected["/api/w/1.json/"]  # the plain pattern takes this, with `1.json` as its pk
    django = routed(Warehouses, routers.DefaultRouter(use_regex_path=use_regex_path))
    async with started(guarded(django, authz, rules={"GET /api/": authenticated})) as app:
        assert await who_gets_in(app, expected) == expected


async def test_start_up_names_each_action_that_has_no_guard(authz):
    class Warehouses(Stored, viewsets.ModelViewSet):
        http_method_names = ("get", "patch", "delete")
        retrieve = handler(VIEW)

    message = await startup_error(guarded(routed(Warehouses), authz))
    assert set(re.findall(r"Warehouses\.(\w+)\) has no", message)) == {"list", "partial_update", "destroy"}
    assert re.findall(r'"([^"\n]+)": authenticated,', message) == ["GET /api/w/", "GET /api/"]


async def test_an_action_needs_what_the_methods_that_it_calls_need(authz):
    @authenticated
    @method_decorator(CREATE, name="update")
    @method_decorator(VIEW, name="retrieve")
    class Warehouses(Stored, viewsets.ModelViewSet):
        @ADMINISTER
        def perform_destroy(self, instance): ...

        @action(detail=True)
        def peek(self, request, **values):
            return self.retrieve(request, **values)

    expected = {"/api/w/": USERS, "PUT /api/w/1/": SOUTH, "PATCH /api/w/1/": SOUTH, "/api/w/1/peek/": KEEPERS}
    async with started(guarded(routed(Warehouses, routers.SimpleRouter()), authz)) as app:
        assert await who_gets_in(app, expected) == expected
        assert await allowed(app, "DELETE /api/w/1/", users=[None, "south"]) == set()
        assert (await call(app, "DELETE /api/w/1/", "admin")).status == 204


async def test_an_action_that_is_named_like_a_method_is_guarded_on_every_route(authz):
    @authenticated
    class Warehouses(viewsets.ViewSet):
        list, delete = handler(), handler(ADMINISTER)

    assert await allowed(guarded(routed(Warehouses), authz), "DELETE /api/w/") == ADMIN


async def test_generic_views_and_functions_are_read(authz):
    class Detail(Stored, generics.RetrieveUpdateAPIView):
        retrieve, update = handler(public), handler(CREATE)

    @api_view(["GET", "POST"])
    @VIEW
    def below(request, pk, format=None):
        return Response()

    @VIEW
    @api_view()
    def above(request, pk, format=None):
        return Response()

    patterns = [
        path("d/<int:pk>", Detail.as_view()),
        path("below/<int:pk>", below),
        path("above/<int:pk>", above),
    ]
    expected = {
        "/d/1": ANYONE,
        "PATCH /d/1.json": SOUTH,
        "OPTIONS /d/1": SOUTH,
        "POST /below/1": KEEPERS,
        "OPTIONS /below/1": KEEPERS,
        "/above/1.json": KEEPERS,
    }
    async with started(guarded(django_with(format_suffix_patterns(patterns)), authz)) as app:
        assert await who_gets_in(app, expected) == expected


async def test_a_rule_holds_under_a_format_suffix_unless_another_names_the_suffix(authz):
    class Warehouses(viewsets.ViewSet):
        retrieve = handler()

    rules = {
        "/api/w/{pk}.api": ADMINISTER,
        "/api/w/{id:int}/": requires("warehouse", "view"),
        "/api/{path:path}": authenticated,
    }
    async with started(guarded(routed(Warehouses), authz, rules=rules)) as app:
        for _ in range(2):
            assert await allowed(app, "/api/w/1/") == await allowed(app, "/api/w/1.json") == KEEPERS
            assert (await call(app, "/api/w/1.api", "keeper")).status == 403


async def test_the_browsable_api_is_guarded_as_the_json_is(authz):
    class Warehouses(Stored, viewsets.ReadOnlyModelViewSet):
        list, retrieve = handler(authenticated), handler(VIEW)

    app = guarded(routed(Warehouses, routers.SimpleRouter()), authz)
    browser = {"accept": "text/html"}
    for request in ("/api/w/1/", "OPTIONS /api/w/1/"):
        assert await allowed(app, request, headers=browser) == KEEPERS
    assert "<html" in (await call(app, "/api/w/1/", "keeper", browser)).text


def override(get_response):
    def middleware(request):
        request.method = request.headers.get("x-http-method-override", request.method)
        return get_response(request)

    return middleware


@pytest.mark.parametrize("in_view", [False, True])
async def test_an_overridden_method_needs_the_guards_of_the_handler_that_runs(authz, in_view):
    class Plain(views.APIView):
        post, delete = handler(VIEW), handler(ADMINISTER)

    class Overriding(Plain):
        def initial(self, request, **values):
            request.method = request.headers.get("x-http-method-override", request.method)
            super().initial(request, **values)

    patterns = [path("w/<int:pk>", (Overriding if in_view else Plain).as_view())]
    app = guarded(django_with(patterns, [] if in_view else [f"{__name__}.override"]), authz)
    assert await allowed(app, "POST /w/1", headers={"x-http-method-override": "DELETE"}) == ADMIN


@pytest.mark.parametrize("suffix_required", [False, True])
async def test_the_copies_that_get_a_suffix_keep_the_annotations_of_their_patterns(authz, suffix_required):
    view = authenticated(type("Report", (views.APIView,), {"get": handler()})).as_view()
    patterns = [
        ADMINISTER(path("route/", view)),
        ADMINISTER(re_path(r"^regex/$", view)),
        ADMINISTER(path("outer/", include([path("inner/", include([path("x/", view)]))]))),
        path("others/", include([path("x/", view)])),
    ]
    patterns = format_suffix_patterns(patterns, suffix_required=suffix_required)
    stems = {"/route": ADMIN, "/regex": ADMIN, "/outer/inner/x": ADMIN, "/others/x": USERS}
    endings = [".json"] if suffix_required else [".json", "/"]
    expected = {stem + ending: users for stem, users in stems.items() for ending in endings}
    async with started(guarded(django_with(patterns), authz)) as app:
        assert await who_gets_in(app, expected) == expected
