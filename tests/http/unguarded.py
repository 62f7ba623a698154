"""An app that no server should start."""

from asgi_hauth import Authorizer, HAuthMiddleware, Model

from .pages import one_route

app = one_route("/forgotten")
app.add_middleware(HAuthMiddleware, authorizer=Authorizer(Model(), "postgresql:///none?host=/nonexistent"))
