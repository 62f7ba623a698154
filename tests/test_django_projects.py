"""Django projects, run as their developers would run them: each has one set of settings, and so a process."""

import ast
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

import httpx2
import pytest

from .databases import connected

ROOT = Path(__file__).parent.parent
EXAMPLE = ROOT / "examples/django_rest"
ADD_USER = """
INSERT INTO auth_user (
    id, username, password, is_superuser, is_staff, is_active, date_joined, first_name, last_name, email,
    last_login)
VALUES ($1::integer, $1::integer, '', false, false, true, now(), '', '', '', now())
"""


@pytest.fixture
def environment(dsn):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    return {**inherited, "DATABASE_URL": dsn, "SECRET_KEY": "test", "PYTHONPATH": str(ROOT)}


@pytest.fixture
def python(environment):
    def run(folder, *arguments, status=0):
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stderr if status else done.stdout

    return run


@pytest.mark.parametrize("project", [EXAMPLE, ROOT / "tests/django_project"], ids=lambda path: path.name)
async def test_its_suite_passes_in_a_test_database_that_is_then_dropped(project, python, dsn, server_dsn, db):
    name = urlsplit(dsn).path[1:]
    async with connected(server_dsn) as server:
        await server.execute(f"ALTER ROLE {name} CREATEDB")
        try:
            output = python(project, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-p", "no:asyncio")
            assert re.search(r"^\d+ passed", output, re.M) and "skipped" not in output, output
            assert not await server.fetch("SELECT FROM pg_database WHERE datname = $1", f"test_{name}"), (
                output
            )
        finally:
            await server.execute(f"DROP DATABASE IF EXISTS test_{name} WITH (FORCE)")
    assert await db.fetchval("SELECT to_regnamespace('hauth')") is None


async def test_the_example_runs_as_its_first_lines_say(python, environment, db):
    *setup, _ = re.findall(r"^    python (.*)", (EXAMPLE / "manage.py").read_text(), re.M)
    token = [python(EXAMPLE, *shlex.split(command)) for command in setup][-1].split()[2]
    await db.execute(ADD_USER, 2)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "manage.py", "runserver", "--noreload", address]
    with subprocess.Popen(command, cwd=EXAMPLE, env=environment) as server:
        try:
            with httpx2.Client(base_url=f"http://{address}", trust_env=False, timeout=30) as client:
                assert first_answer(client, server).status_code == 401
                client.headers["Authorization"] = f"Token {token}"
                assert client.post("/notebooks/", json={"title": "Plans"}).status_code == 201
                assert [each["title"] for each in client.get("/notebooks/").json()] == ["Plans"]
                assert [client.get(f"/notebooks/{key}/").status_code for key in (1, 2)] == [200, 403]
                shared = client.post("/notebooks/1/share/", json={"user": 2, "role": "reader"})
                assert shared.status_code == 201
        finally:
            server.kill()


def first_answer(client, server):
    while True:
        try:
            return client.get("/notebooks/")
        except httpx2.ConnectError:
            assert server.poll() is None
            time.sleep(0.1)


def test_ours_takes_at_most_40_lines_of_the_example():
    ours = re.compile(r"hauth|authz|\b(authenticated|requires|where|sharer)\b", re.I)
    counted = []
    for path in EXAMPLE.rglob("*.py"):
        text = path.read_text()
        assert not any(isinstance(node, ast.AsyncFunctionDef) for node in ast.walk(ast.parse(text)))
        lines = [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]
        is_all_ours = path.name in ("access.py", "conftest.py", "0002_access.py")
        counted += lines if is_all_ours else filter(ours.search, lines)
    assert 20 < len(counted) <= 40, "\n".join(counted)


async def test_the_migration_recipes_work_from_an_empty_database(python, db, tmp_path):
    """The model grows, grants are backfilled, and a watched column changes its type and is dropped."""
    project = shutil.copytree(EXAMPLE, tmp_path / "project")
    migrations, access = project / "notes/migrations", project / "notes/access.py"
    page = (ROOT / "docs/orms.md").read_text()
    (migrations / "0002_access.py").unlink()
    for name, code in re.findall(r"```python\n# notes/migrations/(\w+\.py)\n(.*?)```", page, re.S):
        (migrations / name).write_text(code)
    [freeze] = re.findall(r"^python (manage.py shell .*) > notes/migrations/0002_access.sql$", page, re.M)
    (migrations / "0002_access.sql").write_text(python(project, *shlex.split(freeze)))
    first, grown = {}, {}
    exec(access.read_text(), first)
    exec(access.read_text().replace('"notes_note",', '"notes_note", private={"secrecy": 1},'), grown)
    (migrations / "0004_secrecy.sql").write_text(grown["authz"].install_script())
    (migrations / "0006_no_secrecy.sql").write_text(first["authz"].install_script(prune=True))

    python(project, "manage.py", "migrate", "notes", "0002")
    await db.executemany(ADD_USER, [[1], [2]])
    await db.execute(
        "INSERT INTO notes_notebook (id, title, owner_id) VALUES (1, 'Plans', 1);"
        "INSERT INTO notes_note (id, text, notebook_id) VALUES (1, 'Sail', 1);"
        "INSERT INTO notes_invitation (notebook_id, user_id, role) VALUES (1, 2, 'reader')"
    )
    python(project, "manage.py", "migrate")
    ask = (
        "from notes.access import authz; b = authz.blocking; "
        "print([b.check(2, action, 'note:1') for action in ('view', 'edit')], b.status().lease_held)"
    )
    assert python(project, "manage.py", "shell", "-v0", "-c", ask) == "[True, False] True\n"
    assert (
        await db.fetchval("SELECT max(name) FROM django_migrations WHERE app = 'notes'") == "0006_no_secrecy"
    )
