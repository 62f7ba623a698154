"""What users import and configure by name stays where it is."""

import importlib
import logging
import pkgutil
import re
from pathlib import Path

import pytest

import asgi_hauth

REPOSITORY = Path(__file__).parents[1]

# What each module of release 10fd24f defined without an underscore, or listed in `__all__`. Not kept:
# `marks_on`, `stamps_on` and `marked_classes`, the undocumented helpers by which we read annotations.
RELEASED = {
    "asgi_hauth": """EVERYONE Actor Authorizer Change ConfigurationError Conflict Denied Entity Explanation
        Finding Grant Group HAuthError HAuthMiddleware InvalidGrants InvalidInput Model Node NotFound
        NotInstalled Page Principal Status Subject Unavailable User authenticated authorize public requires
        user_of while_allowed""",
    "asgi_hauth.annotations": """Annotation Flag Requires authenticated flattened_routers public requires
        while_allowed""",
    "asgi_hauth.authorizer": "INSTALL_SECONDS MAX_PARAMETER Actor Authorizer",
    "asgi_hauth.demo.postgres": "NOBODY START_SECONDS SUPERUSER EmbeddedPostgres",
    "asgi_hauth.errors": """ConfigurationError Conflict Denied HAuthError InvalidGrants InvalidInput NotFound
        NotInstalled Unavailable shown unknown""",
    "asgi_hauth.middleware": "HAuthMiddleware authorize user_of",
    "asgi_hauth.model": """ADMINISTER ANY BUILT_IN GRANT MAX_NAME_BYTES MAX_ROLE_ACTIONS ROOT Entity Model
        covers role_name sql_name""",
    "asgi_hauth.console": "Console",
    "asgi_hauth.sqlalchemy": "where",
    "asgi_hauth.telemetry": "instrument",
    "asgi_hauth.testing": "assert_access",
}
LOGGERS = {"asgi_hauth", *(f"asgi_hauth.{name}" for name in ("cache", "console", "http", "install", "lease"))}


@pytest.mark.parametrize("name", RELEASED)
def test_released_names_still_import(name):
    module = importlib.import_module(name)
    assert [wanted for wanted in RELEASED[name].split() if not hasattr(module, wanted)] == []


def test_every_import_in_the_docs_works():
    pages = [REPOSITORY / "README.md", *(REPOSITORY / "docs").rglob("*.md")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    statements = re.findall(
        r"from asgi_hauth[\w.]* import (?:\([^)]*\)|[\w, ]+)|import asgi_hauth[\w.]*", text
    )
    assert "from asgi_hauth.testing import assert_access" in statements
    for statement in statements:
        exec(statement, {})


def test_logger_names_stay():
    found = set()
    for module in pkgutil.walk_packages(asgi_hauth.__path__, "asgi_hauth."):
        if not module.name.endswith("__main__"):
            values = vars(importlib.import_module(module.name)).values()
            found |= {value.name for value in values if type(value) is logging.Logger}
    assert found >= LOGGERS
