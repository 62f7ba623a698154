"""What the real servers run: each framework's app, chosen by a header."""

import os

from starlette.applications import Starlette

from asgi_hauth import Authorizer

from .apps import FRAMEWORKS, build
from .client import guarded
from .world import MODEL

authz = Authorizer(MODEL, os.environ["DATABASE_URL"], timeout=10)
apps = {
    name: build("plain-rules-hidden" if name == "plain" else f"{name}-annotations-outside", authz)[0]
    for name in FRAMEWORKS
}
lifespan = guarded(Starlette(), authz)


async def app(scope, receive, send):
    name = dict(scope.get("headers", ())).get(b"x-app", b"").decode()
    await apps.get(name, lifespan)(scope, receive, send)
