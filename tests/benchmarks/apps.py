"""The same trivial route, bare and guarded."""

import os

from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from asgi_hauth import Authorizer, HAuthMiddleware, requires

from .workload import MODEL


def identify(connection):
    return connection.scope["headers"][0][1].decode()


def starlette_app(routes=1):
    @requires("document", "view")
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


def guarded(app, authorizer):
    return HAuthMiddleware(app, authorizer, identify=identify)


def served():
    """For uvicorn's --factory."""
    app = {"Starlette": starlette_app, "FastAPI": fastapi_app}[os.environ["FRAMEWORK"]]()
    return guarded(app, Authorizer(MODEL, os.environ["DSN"])) if os.environ["DSN"] else app
