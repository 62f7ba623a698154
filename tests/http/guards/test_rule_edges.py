"""Where a rule meets a route's own marks, the top of a tail, or a custom convertor."""

import pytest
from starlette.applications import Starlette
from starlette.convertors import CONVERTOR_TYPES, Convertor
from starlette.routing import Mount, Route, Router

from asgi_hauth import authenticated, public
from asgi_hauth.http.guards.templates import param_text

from ..client import ADMIN, ANYONE, KEEPERS, PREFLIGHT, SOUTH, USERS, allowed, guarded, started, status
from ..pages import ADMINISTER, VIEW, one_route, page


@pytest.mark.parametrize("key", ["/w/{warehouse_id}/{rest:path}", "/w/{id}/compare/2"])
async def test_an_equal_mark_in_a_rule_adds_a_check_and_redirects_none(authz, key):
    app = guarded(one_route("/w/{source}/compare/{warehouse_id}", VIEW), authz, rules={key: VIEW})
    assert await allowed(app, "/w/1/compare/2") == SOUTH
    assert await allowed(app, "/w/1/compare/1") == KEEPERS


@pytest.mark.parametrize("top", ["/admin", "/admin/"])
@pytest.mark.parametrize("later", ["/{path:path}", "/{page}", "/other"])
async def test_a_rule_for_a_tail_guards_its_top(authz, top, later):
    rules = {"/admin/{path:path}": ADMINISTER, later: authenticated}
    async with started(guarded(one_route(top, authenticated), authz, rules=rules)) as app:
        assert await allowed(app, top) == ADMIN


async def test_the_top_of_a_tail_can_have_its_own_rule_and_is_never_opened(authz):
    own = {"/admin/{path:path}": ADMINISTER, "/admin": authenticated}
    assert await allowed(guarded(one_route("/admin"), authz, rules=own), "/admin") == USERS
    opened = {"/admin/{path:path}": public}
    assert await allowed(guarded(one_route("/admin"), authz, rules=opened), "/admin") == set()


def convertor(regex, convert):
    return type("Custom", (Convertor,), {"regex": regex, "convert": staticmethod(convert)})()


@pytest.mark.parametrize("rules", [{}, {"/w/1": ADMINISTER}])
async def test_an_id_too_long_to_print_is_refused(authz, monkeypatch, rules):
    monkeypatch.setitem(CONVERTOR_TYPES, "hex", convertor("[0-9a-f]+", lambda text: int(text, 16)))
    app = guarded(one_route("/w/{id:hex}", VIEW), authz, rules=rules)
    assert await allowed(app, "/w/" + "f" * 5000) == set()


async def test_a_convertor_that_takes_dots_is_one_segment(authz, monkeypatch):
    monkeypatch.setitem(CONVERTOR_TYPES, "name", convertor(r"[\w.-]+", str))
    async with started(guarded(one_route("/u/{n:name}/x"), authz, rules={"/u/{n}/x": public})) as app:
        assert await allowed(app, "/u/a.b/x") == ANYONE


@pytest.mark.parametrize("regex", [".+", "a/b", r"\S+", "[^a]+", "[+-9]", r"\x2f", r"\057", r"[\W]", r"\/"])
def test_a_parameter_that_may_take_a_slash_is_a_tail(regex):
    assert param_text("p", regex) == "{p:path}"


async def test_a_preflight_runs_no_handler_of_a_router_mounted_by_its_app_method(authz):
    router = Router([Route("/w/{id}", page(VIEW), methods=["OPTIONS"])])
    app = guarded(Starlette(routes=[Mount("/m", router.app)]), authz)
    assert await status(app, "OPTIONS /m/w/1", None, PREFLIGHT) == 403
    assert await status(app, "OPTIONS /m/w/1", "keeper", PREFLIGHT) == 200
