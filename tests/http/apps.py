"""One app, written for each framework, and guarded by annotations or by rules."""

import asyncio
import re
import types
from urllib.parse import parse_qs, unquote
from uuid import UUID

from asgi_hauth import HAuthMiddleware, authenticated, authorize, public, requires, user_of, while_allowed

from .client import identify

RULES = {
    "GET /health": public,
    "GET /public/{rest:path}": public,
    "GET /me": authenticated,
    "GET /ask": authenticated,
    "GET /delegate": authenticated,
    "GET /w/{id:int}": requires("warehouse", "view"),
    "POST /w/{id:int}": requires("warehouse", "create"),
    "GET /s/{sku_id}": requires("sku", "view"),
    "GET /n/{sku_id:int}": requires("sku", "view"),
    "GET /u/{sku_id:uuid}": requires("sku", "view"),
    "GET /t/{ticket_id:uuid}": requires("ticket", "view"),
    "GET /b/{branch_id:int}/w/{warehouse_id:int}": requires("warehouse", "view"),
    "GET /events/{id:int}": [requires("warehouse", "view"), while_allowed],
    "WEBSOCKET /feed/{id:int}": [requires("warehouse", "view"), while_allowed],
}
PLAIN = [key for key in RULES if key.split()[1].split("/")[1] not in ("events", "feed")]
EVENTS, FEED = list(RULES)[-2:]


class Handlers:
    """What the handlers do in every framework. Each verifies for itself that it should be running."""

    def __init__(self, authz, annotate):
        self.authz, self.annotate = authz, annotate
        self.ran, self.wrongly_ran = [], []
        self.stream_ended = asyncio.Event()

    def mark(self, key, handler):
        marks = RULES[key] if isinstance(RULES[key], list) else [RULES[key]]
        for mark in marks if self.annotate else ():
            handler = mark(handler)
        return handler

    async def serve(self, key, request, values):
        self.ran.append(key)
        scope, guard = getattr(request, "scope", request), RULES[key]
        user = unquote(dict(scope["headers"]).get(b"x-user", b"").decode())
        if key == "GET /ask":
            await authorize(request, "view", ("warehouse", parse_qs(scope["query_string"])[b"w"][0].decode()))
        elif key == "GET /delegate":
            await self.authz.acting_as(await user_of(request)).revoke("x", "warehouse-keeper", "warehouse:1")
        if guard in (public, authenticated):
            is_right, answer = guard is public or bool(user), user
        else:
            obj = guard.entity, values.get(f"{guard.entity}_id", values.get("id"))
            is_right, answer = bool(user) and await self.authz.check(user, guard.action, obj), f"{obj[1]}"
            if is_right and "branch_id" in values and user != "admin":
                is_right = f"branch:{values['branch_id']}" in await self.authz.path(obj)
        if not is_right:
            self.wrongly_ran.append((key, user, values))
        return answer

    async def events(self):
        try:
            while True:
                yield b"data: tick\n\n"
                await asyncio.sleep(0.01)
        finally:
            self.stream_ended.set()

    async def echo(self, receive, send):
        try:
            while True:
                self.ran.append(text := await receive())
                await send(text)
        finally:
            self.stream_ended.set()


def _typed(key, first, call):
    """A handler with the key's parameters in its signature, for frameworks that read signatures."""
    kinds = {"int": "int", "uuid": "UUID"}
    params = re.findall(r"{(\w+):?(\w*)}", key)
    arguments = "".join(f", {name}: {kinds.get(kind, 'str')}" for name, kind in params)
    values = ", ".join(f"{name}={name}" for name, _ in params)
    name, annotation, returns = first
    space = {"call": call, "UUID": UUID, "First": annotation, "Returns": returns, "__name__": __name__}
    exec(
        f"async def handler({name}: First{arguments}) -> Returns: return await call({name}, {values})", space
    )
    return space["handler"]


def _angled(key, str_kind):
    return re.sub(r"{(\w+):?(\w*)}", lambda match: f"<{match[2] or str_kind}:{match[1]}>", key.split()[1])


def starlette_app(handlers):
    from starlette.applications import Starlette
    from starlette.responses import PlainTextResponse, StreamingResponse
    from starlette.routing import Route, WebSocketRoute

    def route(key):
        async def handler(request):
            if key == EVENTS:
                return StreamingResponse(handlers.events(), media_type="text/event-stream")
            return PlainTextResponse(await handlers.serve(key, request, request.path_params))

        return Route(key.split()[1], handlers.mark(key, handler), methods=key.split()[:1])

    async def feed(socket):
        await socket.accept()
        await handlers.echo(socket.receive_text, socket.send_text)

    feed_route = WebSocketRoute(FEED.split()[1], handlers.mark(FEED, feed))
    return Starlette(routes=[*map(route, [*PLAIN, EVENTS]), feed_route])


def fastapi_app(handlers):
    from fastapi import APIRouter, FastAPI, Request, Response, WebSocket
    from fastapi.responses import StreamingResponse

    router = APIRouter()

    def add(key):
        async def call(request, **values):
            if key == EVENTS:
                return StreamingResponse(handlers.events(), media_type="text/event-stream")
            return Response(await handlers.serve(key, request, values))

        # The types are in the signature alone, as is usual in FastAPI.
        method, path = re.sub(":int|:uuid", "", key).split()
        handler = _typed(key, ("request", Request, Response), call)
        router.add_api_route(path, handlers.mark(key, handler), methods=[method])

    async def feed(socket: WebSocket, id: int):
        await socket.accept()
        await handlers.echo(socket.receive_text, socket.send_text)

    for key in [*PLAIN, EVENTS]:
        add(key)
    router.add_api_websocket_route("/feed/{id}", handlers.mark(FEED, feed))
    app = FastAPI(openapi_url=None)
    app.include_router(router)
    return app


def litestar_app(handlers, middleware=()):
    from litestar import Litestar, Request, Response, WebSocket, route, websocket
    from litestar.response import Stream

    def handler_for(key):
        async def call(request, **values):
            if key == EVENTS:
                return Stream(handlers.events(), media_type="text/event-stream")
            return Response(await handlers.serve(key, request, values), media_type="text/plain")

        method, path = re.sub(r"{(\w+)}", r"{\1:str}", key).split()
        handler = handlers.mark(key, _typed(key, ("request", Request, Response), call))
        return route(path, http_method=method, status_code=200)(handler)

    @websocket(FEED.split()[1])
    async def feed(socket: WebSocket) -> None:
        await socket.accept()
        await handlers.echo(socket.receive_text, socket.send_text)

    routes = [*map(handler_for, [*PLAIN, EVENTS]), handlers.mark(FEED, feed)]
    return Litestar(routes, middleware=middleware, openapi_config=None, logging_config=None)


def quart_app(handlers):
    from quart import Quart, request, websocket

    app = Quart(__name__, static_folder=None)

    def add(key):
        async def view(**values):
            if key == EVENTS:
                return handlers.events(), {"content-type": "text/event-stream"}
            return await handlers.serve(key, request, values)

        app.add_url_rule(_angled(key, "string"), key, handlers.mark(key, view), methods=key.split()[:1])

    async def feed(id):
        await websocket.accept()
        await handlers.echo(websocket.receive, websocket.send)

    for key in [*PLAIN, EVENTS]:
        add(key)
    app.add_websocket(_angled(FEED, "string"), "feed", handlers.mark(FEED, feed))
    return app


def django_with(patterns, middleware=(), **overrides):
    """Django has one URLconf per process, so this retires the app that it made before."""
    import django
    from django.conf import settings
    from django.core.handlers.asgi import ASGIHandler

    if not settings.configured:
        settings.configure(
            ALLOWED_HOSTS=["*"],
            SECRET_KEY="test",
            LOGGING_CONFIG=None,
            LANGUAGE_CODE="en",
            INSTALLED_APPS=["rest_framework"],
            TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
            STATIC_URL="/static/",
            REST_FRAMEWORK={"DEFAULT_AUTHENTICATION_CLASSES": [], "UNAUTHENTICATED_USER": None},
        )
        django.setup()
    settings.ROOT_URLCONF = urlconf(patterns() if callable(patterns) else patterns)
    settings.MIDDLEWARE = list(middleware)
    return ASGIHandler()


def urlconf(patterns):
    module = types.ModuleType("urls")
    module.urlpatterns = patterns
    return module


def django_app(handlers):
    from django.http import HttpResponse, StreamingHttpResponse
    from django.urls import path
    from django.views import View

    def method_for(key):
        async def method(self, request, **values):
            if key == EVENTS:
                return StreamingHttpResponse(handlers.events(), content_type="text/event-stream")
            return HttpResponse(await handlers.serve(key, request, values))

        return handlers.mark(key, method)

    methods = {}
    for key in [*PLAIN, EVENTS]:
        methods.setdefault(_angled(key, "str")[1:], {})[key.split()[0].lower()] = method_for(key)
    return django_with([path(route, type("Page", (View,), by).as_view()) for route, by in methods.items()])


def plain_app(handlers):
    """As lenient as a router can be: it tidies the path in every way that some framework does."""
    import posixpath

    converters = {"int": lambda text: int(float(text)), "uuid": UUID, "": str, "path": str}

    def find(scope):
        path = scope["path"].split(scope["root_path"], 1)[-1] if scope.get("root_path") else scope["path"]
        path = posixpath.normpath("/" + unquote(path).replace("\\", "/").strip().lstrip("/"))
        method = scope["method"].upper().replace("HEAD", "GET") if scope["type"] == "http" else "WEBSOCKET"
        for key in RULES:
            regex = re.sub(r"{\w+:?(\w*)}", lambda match: "(.*)" if match[1] == "path" else "([^/]+)", key)
            if match := re.fullmatch(regex, f"{method} {path}", re.I):
                params = zip(re.findall(r"{(\w+):?(\w*)}", key), match.groups(), strict=True)
                try:
                    return key, {name: converters[kind](text) for (name, kind), text in params}
                except (ValueError, OverflowError):
                    break
        return None, {}

    async def app(scope, receive, send):
        assert scope["type"] != "lifespan"
        key, values = find(scope)
        if key == FEED:

            async def next_text():
                return (await receive())["text"]

            await receive()
            await send({"type": "websocket.accept"})
            await handlers.echo(next_text, lambda text: send({"type": "websocket.send", "text": text}))
        elif key == EVENTS:
            headers = [(b"content-type", b"text/event-stream")]
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            async for event in handlers.events():
                await send({"type": "http.response.body", "body": event, "more_body": True})
        else:
            text = await handlers.serve(key, scope, values) if key else ""
            await send({"type": "http.response.start", "status": 200 if key else 404, "headers": []})
            await send({"type": "http.response.body", "body": text.encode()})

    return app


FRAMEWORKS = {
    "starlette": starlette_app,
    "fastapi": fastapi_app,
    "litestar": litestar_app,
    "quart": quart_app,
    "django": django_app,
    "plain": plain_app,
}
# `hidden` is an app behind a function, so that nothing but the rules is known of it.
SETUPS = [
    *(f"{name}-{how}-outside" for name in list(FRAMEWORKS)[:-1] for how in ("annotations", "rules")),
    *(f"{name}-{how}-inside" for name in list(FRAMEWORKS)[:-2] for how in ("annotations", "rules")),
    *(f"{name}-rules-hidden" for name in FRAMEWORKS),
]


def build(setup, authz, **options):
    name, how, placement = setup.split("-")
    handlers = Handlers(authz, annotate=how == "annotations")
    options = {
        "authorizer": authz,
        "identify": identify,
        "rules": RULES if how == "rules" else None,
        **options,
    }
    if (name, placement) == ("litestar", "inside"):
        from litestar.middleware import DefineMiddleware

        return litestar_app(handlers, [DefineMiddleware(HAuthMiddleware, **options)]), handlers
    app = FRAMEWORKS[name](handlers)
    if placement == "inside" and name == "quart":
        app.asgi_app = HAuthMiddleware(app.asgi_app, **options)
    elif placement == "inside":
        app.add_middleware(HAuthMiddleware, **options)
    else:
        return HAuthMiddleware(hidden(app) if placement == "hidden" else app, **options), handlers
    return app, handlers


def hidden(app):
    async def hiding(scope, receive, send):
        await app(scope, receive, send)

    return hiding
