"""Redis and PgBouncer, started for one test."""

import contextlib
import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from asgi_hauth.demo.postgres import NOBODY

from .proxy import address_of, redirected
from .waiting import until


def _program(name):
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"]))
    return found or pytest.skip(f"{name} is not installed.")


def _answers(family, address):
    with socket.socket(family) as probe:
        return probe.connect_ex(address) == 0


def _free_port():
    """Below the ephemeral range, so that no outgoing connection takes it during a restart."""
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", random.SystemRandom().randrange(15_000, 30_000)))
            return probe.getsockname()[1]


class RedisServer:
    """Keeps its data over a restart, so that old entries come back."""

    def __init__(self, folder):
        self.port = _free_port()
        self._command = [_program("redis-server"), "--bind", "127.0.0.1", "--port", str(self.port)]
        self._command += ["--dir", folder, "--save", "3600 1"]

    async def start(self):
        self._process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)
        await until(lambda: _answers(socket.AF_INET, ("127.0.0.1", self.port)))

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def stop(self):
        self._process.send_signal(signal.SIGCONT)
        self._process.terminate()
        self._process.wait()


_PGBOUNCER_INI = """
[databases]
{database} = host={host} port={port} user={user} password={password}
[pgbouncer]
pool_mode = transaction
default_pool_size = 3
auth_type = any
unix_socket_dir = {folder}
listen_port = 6432
"""


@contextlib.asynccontextmanager
async def pgbouncer_before(dsn):
    """Yields a DSN for the same database, through PgBouncer in transaction mode."""
    program, parts, (host, port) = _program("pgbouncer"), urlsplit(dsn), address_of(dsn)
    # In /tmp, for a short socket path that PgBouncer's own user can reach.
    with tempfile.TemporaryDirectory(prefix="hauth-", dir="/tmp") as folder:
        login = {"database": parts.path[1:], "user": parts.username, "password": parts.password}
        ini = Path(folder, "pgbouncer.ini")
        ini.write_text(_PGBOUNCER_INI.format(host=host, port=port, folder=folder, **login))
        as_user = {}
        if os.geteuid() == 0:
            as_user = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
            for path in (folder, ini):
                os.chown(path, NOBODY, NOBODY)
        with subprocess.Popen([program, ini], cwd=folder, **as_user) as process:
            try:
                await until(lambda: _answers(socket.AF_UNIX, f"{folder}/.s.PGSQL.6432"))
                yield redirected(dsn, folder, 6432)
            finally:
                process.kill()
