import os
import subprocess
import sys

import pytest

from asgi_hauth.cli import main

POOLED = """
from asgi_hauth import Authorizer
from tests.company import MODEL
state = {}
authz = Authorizer(MODEL, lambda: state["pool"])
"""


async def test_python_dash_m_runs_the_command_from_the_working_directory(hauth, authz, pytestconfig):
    environment = {**os.environ, "PYTHONPATH": str(pytestconfig.rootpath)}
    command = [sys.executable, "-P", "-m", "asgi_hauth", "check", "ann", "view", "branch:5"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stdout, done.stderr) == (1, "denied\n", "")


def test_missing_cli_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rich", None)
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "asgi-hauth[cli]" in capsys.readouterr().err


async def test_missing_demo_extra_is_named(bare, monkeypatch):
    for name in ("asgi_hauth.demo.tour", "asgi_hauth.demo.server"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert "asgi-hauth[demo]" in await bare.error("demo", "--once")


@pytest.mark.parametrize(
    ("source", "reference", "message"),
    [
        ("", "{}", "not module:attribute"),
        ("", "app/main.py:authz", "write app.main:authz"),
        ("", ".{}:authz", "not module:attribute"),
        ("", "no_such.module:authz", "There is no module 'no_such.module'"),
        ("authz = 1", "{}:auth", "Did you mean 'authz'?"),
        ("authz = 1", "{}:authz", "of type int, not an Authorizer"),
        ("\nimport no_such_library", "{}:authz", "line 2: ModuleNotFoundError"),
        ("def broken(", "{}:authz", "SyntaxError"),
        ("import sys; sys.exit(0)", "{}:authz", "SystemExit"),
    ],
)
async def test_wrong_reference_is_an_error_and_never_an_answer(bare, source, reference, message):
    reference = reference.format(bare.module(source))
    assert message in await bare.error("check", "ann", "view", "root", "--authorizer", reference)


async def test_no_authorizer_says_how_to_name_one(bare):
    assert "HAUTH_AUTHORIZER" in await bare.error("roles")


async def test_option_beats_the_variable_before_or_after_the_command(hauth):
    reference = hauth.module("print('noise')" + POOLED) + ":authz"
    assert "application's pool" in await hauth.error("--authorizer", reference, "roles")
    assert "application's pool" in await hauth.error("roles", "--authorizer", reference, "delete", "x")


async def test_pooled_authorizer_works_through_database_option(bare, authz, dsn, monkeypatch):
    monkeypatch.setenv("HAUTH_AUTHORIZER", bare.module("print('noise')" + POOLED) + ":authz")
    assert await bare.json("grant", "ann", "full-access", "root", "--database", dsn) == {"changed": True}
    assert "--database DSN" in await bare.error("grants")
    assert "is empty" in await bare.error("grants", "--database", "")
    assert "CREATE SCHEMA" in (await bare("install", "--sql")).stdout
    monkeypatch.setenv("HAUTH_DATABASE", dsn)
    await bare("check", "ann", "view", "branch:5")
    [finding] = await bare.json("doctor")
    assert "listen_dsn=" in finding["fix"]


async def test_database_option_holds_for_an_instrumented_authorizer(bare, authz, dsn, tmp_path):
    module = bare.module(
        "from asgi_hauth import Authorizer, telemetry\n"
        "from tests.company import MODEL\n"
        f"authz = Authorizer(MODEL, 'postgresql:///none?host={tmp_path}')\n"
        "telemetry.instrument(authz)\n"
    )
    await bare("grant", "ann", "full-access", "root", "--authorizer", f"{module}:authz", "--database", dsn)
    assert await authz.check("ann", "grant", "root")


async def test_database_option_keeps_the_schema_and_replaces_the_listener(hauth, authz, db, dsn, tmp_path):
    nowhere = f"postgresql:///erp?host={tmp_path}"
    source = POOLED.replace('lambda: state["pool"]', f"{nowhere!r}, schema='access'")
    named = "--authorizer", hauth.module(source) + ":authz"
    assert "The database failed" in await hauth.error("check", "ann", "view", "root", *named)
    await hauth("install", *named, "--database", dsn)
    assert await db.fetchval("SELECT count(*) FROM access.roles") == 2
    assert await hauth.json("doctor", *named, "--database", dsn) == []


async def test_commands_leave_no_worker_for_writers_to_wait_on(hauth, authz, db):
    await hauth("check", "ann", "view", "branch:5", status=1)
    await hauth("doctor")
    await hauth.error("grant", "ann", "no-such-role", "root")
    assert await db.fetchval("SELECT count(*) FROM hauth.workers") == 0


async def test_user_named_like_the_help_option_is_not_allowed(bare):
    await bare("check", "--help")
    await bare("check", "--help", "view", "root", status=2)
    await bare("explain", "--help", "view", "root", status=2)
