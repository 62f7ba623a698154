import asyncio
import json
import sys
import uuid

import pytest
from click.testing import CliRunner

from asgi_hauth.cli.app import hauth as commands


class Terminal:
    """Runs `hauth` in a project folder of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.modules = []

    def module(self, source):
        """Writes a module under a new name, since Python imports each name once."""
        self.modules.append(f"project_{uuid.uuid4().hex}")
        (self.folder / f"{self.modules[-1]}.py").write_text(source, "utf-8")
        sys.path_importer_cache.pop(str(self.folder), None)
        return self.modules[-1]

    async def __call__(self, *args, status=0, **options):
        # In a thread, since each command runs an event loop of its own.
        result = await asyncio.to_thread(CliRunner().invoke, commands, args, **options)
        assert result.exit_code == status, result.output
        assert "Traceback" not in result.output
        return result

    async def json(self, *args, **options):
        return json.loads((await self(*args, "--json", **options)).stdout)

    async def error(self, *args, **options):
        return (await self(*args, status=2, **options)).stderr


@pytest.fixture
def bare(tmp_path, monkeypatch):
    """With no authorizer named."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    for name in ("HAUTH_AUTHORIZER", "HAUTH_DATABASE", "FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    terminal = Terminal(tmp_path)
    yield terminal
    for name in terminal.modules:
        sys.modules.pop(name, None)


@pytest.fixture
def hauth(bare, dsn, monkeypatch):
    """With the company's authorizer named. The `authz` fixture installs it."""
    module = bare.module(
        "from asgi_hauth import Authorizer\n"
        "from tests.company import MODEL\n"
        f"authz = Authorizer(MODEL, {dsn!r})\n"
    )
    monkeypatch.setenv("HAUTH_AUTHORIZER", f"{module}:authz")
    return bare
