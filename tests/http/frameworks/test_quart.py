from quart import Blueprint, Quart, request, session
from quart.views import MethodView, View

from asgi_hauth import HAuthMiddleware, authenticated, public, requires
from asgi_hauth.http.report import route_report

from ..client import (
    ADMIN,
    ANYONE,
    KEEPERS,
    PREFLIGHT,
    SOUTH,
    USERS,
    allowed,
    guarded,
    started,
    startup_error,
    status,
)
from ..pages import ADMINISTER, VIEW, Rewrite


def view(*marks):
    async def function(*_, **values):
        return "ok"

    for mark in marks:
        mark(function)
    return function


def quart():
    return Quart(__name__, static_folder=None)


async def test_views_classes_and_blueprints_add_up(authz):
    app, admin, users = quart(), Blueprint("admin", __name__), Blueprint("users", __name__)

    @VIEW
    @app.get("/above/<int:id>")
    async def above(id):
        return "ok"

    @VIEW
    class Warehouse(MethodView):
        get, post = view(), view(requires("warehouse", "create"))

    class Report(View):
        decorators = (ADMINISTER,)
        dispatch_request = view()

    app.add_url_rule("/w/<int:id>", view_func=Warehouse.as_view("warehouse"))
    app.add_url_rule("/report", view_func=Report.as_view("report"))
    app.add_url_rule("/quay", "quay", view(VIEW), defaults={"warehouse_id": 1})
    users.add_url_rule("/me", "me", view())
    users.add_url_rule("/login", "login", view(public))
    admin.register_blueprint(authenticated(users))
    app.register_blueprint(users, url_prefix="/u")
    app.register_blueprint(ADMINISTER(admin), url_prefix="/admin")
    expected = {
        "/above/1": KEEPERS,
        "HEAD /w/1": KEEPERS,
        "POST /w/1": SOUTH,
        "post /w/1": SOUTH,
        "/report": ADMIN,
        "/quay": KEEPERS,
        "/u/me": USERS,
        "/u/login": ANYONE,
        "/admin/login": ADMIN,
        "OPTIONS /w/1": ANYONE,
    }
    async with started(guarded(app, authz)) as served:
        assert {line: await allowed(served, line) for line in expected} == expected
        app.add_url_rule("/late", "late", view())
        assert await allowed(served, "/late") == set()


async def test_startup_lists_unguarded_views_and_static_files(authz):
    app = Quart(__name__)
    app.add_url_rule("/a/<uuid:id>/<any(x,y):kind>", "a", view(), methods=["POST"])
    app.asgi_app = HAuthMiddleware(app.asgi_app, authz)
    message = await startup_error(app)
    assert "POST /a/{id:uuid}/{kind} (" in message
    assert '"GET /static/{filename:path}"' in message
    assert len([record for record in route_report(app) if record.problem]) == 2


async def test_middleware_inside_ours_cannot_reroute_past_a_guard(authz):
    app = quart()
    app.add_url_rule("/w/<int:id>", "w", view(VIEW))
    app.add_url_rule("/x", "x", view(public))
    app.asgi_app = Rewrite(app.asgi_app)
    for path in ("/x", "/none"):
        assert await allowed(guarded(app, authz), path, headers={"x-path": "/w/1"}) == KEEPERS


async def test_a_preflight_never_runs_a_view(authz):
    app = quart()
    app.add_url_rule("/w/<int:id>", "w", view(VIEW), methods=["POST", "OPTIONS"])
    assert await status(guarded(app, authz), "OPTIONS /w/1", headers=PREFLIGHT) == 403


async def test_the_user_can_come_from_quarts_session(authz):
    app = quart()
    app.secret_key = "a secret for this test"

    @app.post("/login")
    @public
    async def login():
        session["user_id"] = request.args["user"]
        return "ok"

    async def identify(connection):
        return (await app.session_interface.open_session(app, connection)).get("user_id")

    app.add_url_rule("/w/<int:id>", "w", view(VIEW))
    app.asgi_app = HAuthMiddleware(app.asgi_app, authz, identify=identify)
    client = app.test_client()
    assert (await client.get("/w/1")).status_code == 403
    await client.post("/login?user=keeper")
    assert [(await client.get(path)).status_code for path in ("/w/1", "/w/3")] == [200, 403]


async def test_a_plain_view_cannot_lose_the_marks_on_its_methods(authz):
    class Page(View):
        async def dispatch_request(self, id):
            return await self.post(id)

        @VIEW
        async def post(self, id):
            return "ok"

    app = authenticated(Quart(__name__, static_folder=None))
    app.add_url_rule("/w/<int:id>", view_func=Page.as_view("page"), methods=["POST"])
    assert f"Page.post, whose {VIEW} would be ignored" in await startup_error(guarded(app, authz))
