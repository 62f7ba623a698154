"""Every annotation on or behind an endpoint is enforced, or fails start-up."""

import functools

import pytest
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.endpoints import HTTPEndpoint
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route, request_response

from asgi_hauth import authenticated, public, while_allowed

from ..client import ADMIN, ANYONE, KEEPERS, USERS, allowed, guarded, started, startup_error
from ..pages import ADMINISTER, VIEW, one_route, page


def serve(authz, *routes, **options):
    return guarded(authenticated(Starlette(routes=list(routes))), authz, **options)


def method(*marks):
    async def handler(self, request):
        return PlainTextResponse("ok")

    for mark in marks:
        mark(handler)
    return handler


def careless(handler):
    async def wrapper(request):
        return await handler(request)

    return wrapper


def threaded(handler):
    return lambda request: run_in_threadpool(handler, request)


class Timed:
    __slots__ = ("handler",)

    def __init__(self, handler):
        self.handler = handler

    async def __call__(self, request):
        return await self.run(request)

    async def run(self, request):
        return await self.handler(request)


class Views:
    show = method(VIEW)


class Warehouse(HTTPEndpoint):
    get = method(VIEW)


def through(views):
    return lambda request: views.show(request)


def by_table(table):
    return lambda request: table[request.method](request)


HIDING = {
    "an outer level": lambda: authenticated(careless(page(VIEW))),
    "an outer requires": lambda: ADMINISTER(careless(page(VIEW))),
    "many decorators": lambda: careless(careless(careless(careless(careless(page(VIEW)))))),
    "decorators that pass it on": lambda: threaded(authenticated(threaded(page(VIEW)))),
    "a callable object": lambda: Timed(page(VIEW)),
    "a method of an object": lambda: Timed(page(VIEW)).run,
    "a bound method": lambda: careless(Views().show),
    "an object in a closure": lambda: through(Views()),
    "a partial": lambda: careless(functools.partial(page(VIEW))),
    "a partial's argument": lambda: functools.partial(run_in_threadpool, page(VIEW)),
    "a table": lambda: by_table({"GET": page(VIEW)}),
    "middleware around a class": lambda: GZipMiddleware(Warehouse),
    "middleware around a function": lambda: GZipMiddleware(request_response(page(VIEW))),
    "a decorated method": lambda: type("View", (HTTPEndpoint,), {"get": careless(method(VIEW))}),
}


@pytest.mark.parametrize("how", HIDING)
async def test_a_hidden_requires_fails_startup_and_closes_the_route(authz, how):
    app = serve(authz, Route("/w/{id}", HIDING[how]()))
    assert f"{VIEW} would be ignored" in await startup_error(app)
    assert await allowed(app, "/w/1") == set()


async def test_a_mounted_class_cannot_lose_the_marks_on_its_methods(authz):
    assert f"{VIEW} would be ignored" in await startup_error(serve(authz, Mount("/w/{id}", Warehouse)))


async def test_a_hidden_mark_is_harmless_once_the_endpoint_enforces_it(authz):
    routes = Route("/w/{id}", VIEW(careless(page(VIEW)))), Route("/me", careless(page(authenticated)))
    async with started(serve(authz, *routes)) as app:
        assert await allowed(app, "/w/1") == KEEPERS
        assert await allowed(app, "/me") == USERS
    opened = serve(authz, Route("/me", public(careless(page(authenticated)))))
    assert "authenticated would be ignored" in await startup_error(opened)


async def test_a_handler_may_mention_a_sibling_but_not_call_it(authz):
    @VIEW
    async def detail(request):
        return PlainTextResponse("ok")

    async def index(request):
        return PlainTextResponse(f"{detail.__name__} {id(detail)} {len(starlette.routes)}")

    async def shortcut(request):
        return await detail(request)

    starlette = authenticated(Starlette(routes=[Route("/", index), Route("/w/{id}", detail)]))
    async with started(guarded(starlette, authz)) as app:
        assert await allowed(app, "/") == USERS
    assert "would be ignored" in await startup_error(serve(authz, Route("/s/{id}", shortcut)))


INNER = one_route("/w/{id}", VIEW)


async def to_inner(scope, receive, send):
    await INNER(scope, receive, send)


class ToInner:
    async def __call__(self, scope, receive, send):
        await INNER(scope, receive, send)


@pytest.mark.parametrize("shim", [to_inner, ToInner()])
async def test_an_annotated_app_is_noticed_behind_a_module_level_name(authz, shim):
    assert "HAuthMiddleware of its own" in await startup_error(serve(authz, Mount("/v1", shim)))


@pytest.mark.parametrize(
    ("base", "override", "expected"),
    [
        (VIEW, while_allowed, KEEPERS),
        (VIEW, authenticated, KEEPERS),
        (VIEW, public, KEEPERS),
        (ADMINISTER, VIEW, ADMIN),
        (authenticated, public, ANYONE),
    ],
)
async def test_an_override_keeps_what_the_replaced_method_requires(authz, base, override, expected):
    parent = type("Parent", (HTTPEndpoint,), {"get": method(base)})
    child = type("Child", (parent,), {"get": method(override)})
    assert await allowed(serve(authz, Route("/w/{id}", child)), "/w/1") == expected


async def test_a_method_needs_the_marks_of_those_it_calls(authz):
    class Parent(HTTPEndpoint):
        post = method(VIEW)

    class Child(Parent):
        async def put(self, request):
            return await self.save(request)

        async def patch(self, request):
            return await super().post(request)

        async def get(self, request):
            return PlainTextResponse(request.query_params.get("post", ""))

        async def save(self, request):
            return await self.post(request)

    app = serve(authz, Route("/w/{id}", Child))
    assert await allowed(app, "PUT /w/1") == await allowed(app, "PATCH /w/1") == KEEPERS
    assert await allowed(app, "GET /w/1") == USERS


async def test_a_class_guards_its_static_methods(authz):
    @ADMINISTER
    class Reports:
        show = staticmethod(page(authenticated))

    class More(Reports):
        other = staticmethod(page())

    app = serve(authz, Route("/a", Reports.show), Route("/b", More.other))
    assert await allowed(app, "/a") == await allowed(app, "/b") == ADMIN
