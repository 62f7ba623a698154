"""The same trivial route, bare and guarded."""

import contextlib
import os

from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

import asgi_hauth
from asgi_hauth import Authorizer, requires

from .workload import MODEL


def identify(connection):
    return connection.scope["headers"][0][1].decode()


def starlette_app(routes=1, package=asgi_hauth):
    @package.requires("document", "view")
    async def show(request):
        return PlainTextResponse("ok")

    others = [Route(f"/other{number}/{{document_id:int}}", show) for number in range(routes - 1)]
    return Starlette(routes=[*others, Route("/documents/{document_id:int}", show)])


def fastapi_app():
    app = FastAPI(openapi_url=None)

    @app.get("/documents/{document_id}")
    @requires("document", "view")
    async def show(document_id: int):
        return PlainTextResponse("ok")

    return app


def guarded(app, authorizer, package=asgi_hauth):
    return package.HAuthMiddleware(app, authorizer, identify=identify)


def check_alone(app, authorizer):
    """One check and nothing else, with no routing: the least that any middleware of ours could cost."""

    async def checking(scope, receive, send):
        if scope["type"] == "http":
            user, key = scope["headers"][0][1].decode(), scope["path"].removeprefix("/documents/")
            assert await authorizer.check(user, "view", f"document:{key}")
        await app(scope, receive, send)

    @contextlib.asynccontextmanager
    async def lifespan(app):
        async with authorizer:
            yield

    app.router.lifespan_context = lifespan
    return checking


def served():
    """For uvicorn's --factory."""
    app = {"Starlette": starlette_app, "FastAPI": fastapi_app}[os.environ["FRAMEWORK"]]()
    wrap = {"guarded": guarded, "check alone": check_alone}.get(os.environ["KIND"])
    return wrap(app, Authorizer(MODEL, os.environ["DSN"])) if wrap else app
