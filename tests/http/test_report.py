import subprocess
import sys

import pytest
from starlette.applications import Starlette
from starlette.routing import Route

from asgi_hauth import (
    ConfigurationError,
    HAuthMiddleware,
    public,
)
from asgi_hauth.http.report import route_report

from .client import guarded, identify
from .pages import VIEW, any_path, page


@pytest.mark.parametrize("is_added", [False, True])
async def test_the_report_lists_guards_gaps_and_unchecked_ids_without_a_database(unreachable, is_added):
    app = Starlette(
        routes=[
            Route("/b/{branch_id}/w/{warehouse_id}/lines/{line_id}", page(VIEW), methods=["GET", "PUT"]),
            Route("/health", page()),
            Route("/forgotten", page()),
        ]
    )
    options = {"authorizer": unreachable, "identify": identify, "rules": {"/health": public}}
    if is_added:
        app.add_middleware(HAuthMiddleware, **options)
    lines, health, forgotten = route_report(app if is_added else HAuthMiddleware(app, **options))
    assert (lines.methods, lines.guards) == (("GET", "PUT"), ('requires("warehouse", "view")',))
    assert (lines.unchecked, lines.problem) == (("line_id",), None)
    assert (health.path, health.guards) == ("/health", ("public",))
    assert (forgotten.guards, forgotten.problem) == ((), "This route has no annotation and no rule.")


async def test_the_report_of_an_unreadable_app_lists_its_rules(unreachable):
    rules = {"POST /w/{warehouse_id}/{line_id}": VIEW, "/{path:path}": public}
    report = route_report(guarded(any_path(), unreachable, rules=rules))
    assert [(record.methods, record.path, record.unchecked) for record in report] == [
        (("POST",), "/w/{warehouse_id}/{line_id}", ("line_id",)),
        ((), "/{path:path}", ()),
    ]
    with pytest.raises(ConfigurationError, match="no HAuthMiddleware"):
        route_report(Starlette())


def test_no_other_framework_is_imported_for_a_starlette_app():
    script = """
import sys
from starlette.applications import Starlette
from asgi_hauth import Authorizer, HAuthMiddleware, Model
from asgi_hauth.http.report import route_report
route_report(HAuthMiddleware(Starlette(), Authorizer(Model(), "postgresql:///none")))
print(*{"fastapi", "litestar", "quart", "django", "pydantic"} & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout == b"\n"
