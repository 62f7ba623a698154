"""The smallest guarded application."""

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from asgi_hauth import HAuthMiddleware, public, requires

GUARDED = "/warehouses/1"


@requires("warehouse", "receive")
async def receive(request):
    return PlainTextResponse("received")


@public
async def health(request):
    return PlainTextResponse("up")


def application(authorizer):
    """Every request is Ann's."""
    return Starlette(
        routes=[Route("/warehouses/{warehouse_id:int}", receive), Route("/health", health)],
        middleware=[Middleware(HAuthMiddleware, authorizer=authorizer, identify=lambda connection: "ann")],
    )
