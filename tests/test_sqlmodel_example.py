"""The FastAPI, SQLModel and Alembic example: its own suite, its size, and a first day under uvicorn."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import httpx2

from .callers import with_driver
from .http.test_servers import running, wait_until_up

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples" / "fastapi_sqlmodel"


def environment(dsn):
    return {"DATABASE_URL": with_driver(dsn, "psycopg"), "PYTHONPATH": f"{ROOT}{os.pathsep}{EXAMPLE}"}


def run(dsn, *command):
    done = subprocess.run(
        [sys.executable, "-m", *command],
        cwd=EXAMPLE,
        env=os.environ | environment(dsn),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


async def test_its_own_suite_passes_and_leaves_nothing_behind(dsn, db):
    assert "7 passed" in run(dsn, "pytest", "-q", "-p", "no:cacheprovider")
    assert await db.fetchval("SELECT (SELECT count(*) FROM account) + count(*) FROM hauth.grants") == 0


def test_it_migrates_and_serves(dsn):
    run(dsn, "alembic", "upgrade", "head")
    with running("uvicorn", "notes.main:app", **environment(dsn)) as (process, address, log):
        wait_until_up(process, address, log)
        with httpx2.Client(transport=httpx2.HTTPTransport(uds=address), base_url="http://notes") as client:
            owner, reader = (client.post("/accounts").json() for _ in range(2))

            def ask(user, request, **body):
                headers = {"Authorization": f"Bearer {user['token']}"}
                return client.request(*request.split(), json=body or None, headers=headers)

            ask(owner, "POST /notebooks", title="Plans")
            ask(owner, "POST /notebooks/1/notes", text="Secret")
            assert ask(reader, "GET /notes/1").status_code == 403
            assert ask(owner, "POST /notebooks/1/readers", account_id=reader["id"]).status_code == 204
            assert ask(reader, "GET /notes/1").json()["text"] == "Secret"
            assert [each["title"] for each in ask(reader, "GET /notebooks").json()] == ["Plans"]
            assert client.get("/docs").status_code == 200


def lines_of_ours(file):
    """All of access.py and of the migration's hook, and each other statement that names something of ours."""
    text = file.read_text()
    tree, ours, spans = ast.parse(text), {"authz", "install_at_head"}, []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("asgi_hauth"):
            ours |= {alias.name for alias in node.names}

    def is_ours(node):
        return any(getattr(each, "id", getattr(each, "name", None)) in ours for each in ast.walk(node))

    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            spans += [node] if node.name in ours else filter(is_ours, node.decorator_list)
        elif isinstance(node, ast.With):
            spans += filter(is_ours, (item.context_expr for item in node.items))
        elif isinstance(node, ast.stmt) and not hasattr(node, "body") and is_ours(node):
            spans.append(node)
    numbers = {number for span in spans for number in range(span.lineno, span.end_lineno + 1)}
    numbered = enumerate(text.splitlines(), 1)
    return [line for number, line in numbered if line and (file.name == "access.py" or number in numbers)]


def test_all_that_is_ours_takes_at_most_40_lines_with_one_engine_and_nothing_async():
    files = list(EXAMPLE.rglob("*.py"))
    ours = [line for file in files for line in lines_of_ours(file)]
    everything = "".join(file.read_text() for file in files)
    mentions = [line for line in everything.splitlines() if "authz" in line or "asgi_hauth" in line]
    assert mentions and set(mentions) <= set(ours)
    assert len(ours) <= 40, "\n".join(ours)
    assert everything.count("create_engine(") == 1
    assert "async " not in everything
