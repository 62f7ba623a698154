"""The demo's app, and a server for it that only this machine can reach."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator, Iterator
from typing import Final

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.routing import Mount

from .. import ConfigurationError, HAuthMiddleware
from ..console import Console
from .api import api_routes
from .company import Company
from .sign_in import CONSOLE_PATH, believe_the_client, picker_routes

HOST: Final = "127.0.0.1"
USUAL_PORT: Final = 8000


def build_app(company: Company) -> Starlette:
    console = Console(company.authorizer, home_link=("Switch demo user", "/"))
    return Starlette(
        routes=[*picker_routes(company), *api_routes(company), Mount(CONSOLE_PATH, console)],
        middleware=[
            # Or a web page could point its own domain at this machine, and sign in as anybody.
            Middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"]),
            Middleware(HAuthMiddleware, authorizer=company.authorizer, identify=believe_the_client),
        ],
    )


def listen(port: int | None) -> socket.socket:
    """Takes that port, or by default the usual one if it is free and else any."""
    try:
        listener = socket.create_server((HOST, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return listen(0)
        raise ConfigurationError(
            f"Cannot serve on port {port}: {os.strerror(error.errno or 0)}. "
            "Choose another, or leave out --port to get a free one."
        ) from error
    # asyncio sets this only on sockets that it made; without it, a browser's requests stall for 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class _Server(uvicorn.Server):
    """A uvicorn server that handles no signals."""

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leaves signals to the tour, which has a database to clear up after the server stops."""
        yield


@contextlib.asynccontextmanager
async def serving(company: Company, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(build_app(company), log_level="warning", ws="none", timeout_graceful_shutdown=2)
    server = _Server(config)
    running = asyncio.create_task(server.serve([listener]))
    try:
        while not server.started:
            if running.done():
                raise ConfigurationError("The demo's server did not start. Its log above says why.")
            await asyncio.sleep(0.01)
        yield
    finally:
        server.should_exit = True
        await running
