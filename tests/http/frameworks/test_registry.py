"""Each framework is one module, which the registry loads only for an app that uses it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import asgi_hauth
from asgi_hauth.http.routing.adapter import Adapter
from asgi_hauth.http.routing.registry import adapter_for

PACKAGE = Path(asgi_hauth.__file__).parent
OPTIONAL = ["django", "litestar", "quart"]
APPS = {
    "django": "from django.conf import settings; settings.configure(ROOT_URLCONF=__name__)\n"
    "urlpatterns = []\n"
    "from django.core.asgi import get_asgi_application; app = get_asgi_application()",
    "litestar": "from litestar import Litestar; app = Litestar()",
    "quart": "from quart import Quart; app = Quart('app')",
}


@pytest.mark.parametrize("framework", OPTIONAL)
def test_only_its_module_and_the_registry_name_a_framework(framework):
    # `hauth init` skips tables such as `django_session`, which is no knowledge of the framework's code.
    name = re.compile(rf"\b{framework}\b", re.IGNORECASE)
    naming = {path for path in PACKAGE.rglob("*.py") if name.search(path.read_text())}
    own = {PACKAGE / "http/frameworks" / framework, PACKAGE / framework}
    others = {path for path in naming if own.isdisjoint([path.with_suffix(""), path.parent])}
    # These join its transactions, which is no part of HTTP.
    others = {path for path in others if PACKAGE / "postgres/drivers" not in path.parents}
    if framework == "django":
        # One keeps the marks of copied URL patterns, and the other says whose commits we wait for.
        others -= {PACKAGE / "annotations.py", PACKAGE / "admin/management.py"}
    assert others == {PACKAGE / "http/routing/registry.py"}


def test_every_module_in_frameworks_has_an_adapter():
    names = {path.stem for path in (PACKAGE / "http/frameworks").glob("[!_.]*")}
    assert names == {*OPTIONAL, "starlette"}
    for name in names:
        assert Adapter in adapter_for(name).__mro__


@pytest.mark.parametrize("framework", OPTIONAL)
def test_an_app_imports_no_framework_but_its_own(framework):
    script = f"""
import sys
{APPS[framework]}
from asgi_hauth import Authorizer, HAuthMiddleware, Model
from asgi_hauth.http.report import route_report
route_report(HAuthMiddleware(app, Authorizer(Model(), "postgresql:///none")))
print(*{{"fastapi", *{OPTIONAL}}} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True)
    assert done.stdout.split() == [framework]
