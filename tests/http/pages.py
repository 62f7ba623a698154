"""Small Starlette handlers for the tests. Marks stay on a function, so each use makes its own."""

from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from asgi_hauth import requires

VIEW = requires("warehouse", "view")
ADMINISTER = requires("root", "administer")


def page(*marks, text="ok"):
    async def handler(request):
        return PlainTextResponse(text)

    for mark in marks:
        mark(handler)
    return handler


def one_route(path, *marks, methods=("GET",)):
    return Starlette(routes=[Route(path, page(*marks), methods=list(methods))])


def any_path():
    """An app with no routes to read."""

    async def app(scope, receive, send):
        if scope["type"] == "http":
            await PlainTextResponse("ok")(scope, receive, send)

    return app


class Rewrite:
    """Middleware that changes the request as its `x-path` and `x-method` headers say."""

    def __init__(self, app):
        self.app = app

    async def __call__(self, scope, receive, send):
        headers = dict(scope.get("headers", ()))
        changes = {
            key: headers[name].decode()
            for key in ("path", "method")
            if (name := f"x-{key}".encode()) in headers
        }
        await self.app({**scope, **changes}, receive, send)
