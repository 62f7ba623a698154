"""The core cases over real sockets, and the examples as their docstrings run them."""

import contextlib
import http.client
import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import unix_connect

from .apps import FRAMEWORKS

ROOT = Path(__file__).parents[2]
SERVERS = {
    "uvicorn": (["uvicorn", "--uds", "{}"], "--root-path"),
    "hypercorn": (["hypercorn", "--workers", "0", "--bind", "unix:{}"], "--root-path"),
    "granian": (["granian", "--interface", "asgi", "--uds", "{}"], "--url-path-prefix"),
}


@contextlib.contextmanager
def running(server, target, prefix="", **environment):
    arguments, prefix_option = SERVERS[server]
    # Not tmp_path, which can be too long for a socket's name.
    with tempfile.TemporaryDirectory() as directory, open(f"{directory}/log", "w+") as log:
        address = f"{directory}/socket"
        command = [sys.executable, "-m", *(part.format(address) for part in arguments), target]
        command += [prefix_option, prefix] if prefix else []
        process = subprocess.Popen(command, cwd=ROOT, env=os.environ | environment, stdout=log, stderr=log)
        try:
            yield process, address, Path(log.name)
        finally:
            process.terminate()
            process.wait(60)


def ask(address, request, headers):
    connection = http.client.HTTPConnection("localhost")
    connection.sock = socket.socket(socket.AF_UNIX)
    with contextlib.closing(connection):
        connection.sock.connect(address)
        connection.request(*request.split(), headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def wait_until_up(process, address, log):
    while True:
        assert process.poll() is None, log.read_text()
        with contextlib.suppress(OSError):
            return ask(address, "GET /health", {})
        time.sleep(0.05)


@pytest.mark.parametrize("prefix", ["", "/api"])
@pytest.mark.parametrize("server", SERVERS)
async def test_core_cases_on_a_real_server(server, prefix, world_dsn, authz, temp):
    # uvicorn adds the prefix to the path itself; the others expect the proxy to have left it there.
    front = "" if server == "uvicorn" else prefix
    with running(server, "tests.http.served:app", prefix, DATABASE_URL=world_dsn) as (process, address, log):
        wait_until_up(process, address, log)
        for name in FRAMEWORKS:

            def get(path, user="keeper", method="GET", name=name):
                return ask(address, f"{method} {front}{path}", {"x-app": name, "x-user": user})

            assert [get(path) for path in ("/w/1", "/b/5/w/1")] == [(200, "1")] * 2, name
            assert get("/s/a%20b.c:%D0%B4", "south") == (200, "a b.c:д"), name
            assert get("/health", "")[0] == get("/ask?w=1")[0] == 200, name
            for path in ("/w/3", "/w/99", "/b/4/w/1", "/ask?w=3", "/delegate"):
                assert get(path)[0] == 403, (name, path)
            assert get("/w/1", method="POST")[0] == 403, name
            for path in (
                "/w/3/",
                "//w/3",
                "/w/03",
                "/w/3%0A",
                "/w%2F3",
                "/w/1/../3",
                "/w/%00",
                "/w/" + "9" * 5000,
            ):
                assert 300 <= get(path)[0] < 500, (name, path)
            for path in ("/public/../w/3", "/public/api/w/3", "/public/%2e%2e/w/3"):
                assert get(path)[1] != "3", (name, path)

        with contextlib.ExitStack() as stack:

            def connect(name, path):
                headers = {"x-app": name, "x-user": temp}
                url = f"ws://localhost{front}{path}"
                return stack.enter_context(unix_connect(address, url, additional_headers=headers))

            feeds = [connect(name, "/feed/1") for name in FRAMEWORKS if name != "django"]
            with pytest.raises(InvalidStatus, match="403"):
                connect("starlette", "/feed/3")
            for feed in feeds:
                feed.send("hello")
                assert feed.recv(30) == "hello"
            await authz.revoke(temp, "warehouse-keeper", "warehouse:1")
            for feed in feeds:
                with pytest.raises(ConnectionClosed, match="1008"):
                    feed.recv(30)
        assert "Traceback" not in log.read_text()


@pytest.mark.parametrize("server", SERVERS)
def test_an_unguarded_route_stops_the_server(server):
    with running(server, "tests.http.unguarded:app") as (process, _, log):
        process.wait(60)
        assert '"GET /forgotten": authenticated,' in log.read_text()


def test_the_examples(dsn):
    environment = {"DATABASE_URL": dsn, "JWT_SECRET": secrets.token_hex(32)}

    def run(*arguments):
        command = [sys.executable, "-m", *arguments]
        return subprocess.check_output(command, cwd=ROOT, env=os.environ | environment, text=True).strip()

    run("examples.warehouses")
    keeper = {"authorization": f"Bearer {run('examples.jwt_sign_in', 'keeper')}"}
    expected = {
        "GET /warehouses/1": 200,
        "GET /warehouses/3": 403,
        "POST /warehouses/1/transfers?to=2": 200,
        "POST /warehouses/1/transfers?to=3": 403,
        "POST /warehouses/3/transfers?to=1": 403,
    }
    for name in ("litestar", "quart", "django", "plain_asgi"):
        with running("uvicorn", f"examples.{name}_app:app", **environment) as (process, address, log):
            assert wait_until_up(process, address, log)[0] == 200, name
            assert {request: ask(address, request, keeper)[0] for request in expected} == expected, name
            assert json.loads(ask(address, "GET /warehouses/2", keeper)[1]) == {"warehouse": 2}, name
            assert ask(address, "GET /warehouses/1", {})[0] == 401, name
            assert ask(address, "POST /warehouses/1/transfers?to=x", keeper)[0] in (400, 403), name
