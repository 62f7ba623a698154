"""`authz.blocking`, in threads, handlers, scripts and task queues."""

import asyncio
import copy
import inspect
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx2
import psycopg
import pytest
from celery import Celery
from fastapi import FastAPI, HTTPException, Request
from redis import Redis

from asgi_hauth import (
    Actor,
    Authorizer,
    ConfigurationError,
    Denied,
    HAuthMiddleware,
    InvalidInput,
    Principal,
    Unavailable,
    blocking,
    public,
)

from ..callers import calling
from ..company import MODEL
from ..databases import blocked
from .waiting import KEEPER, RECEIVES, backends, promptly, registrations, until, warm

ROOT = Path(__file__).parents[2]
in_thread = asyncio.to_thread


def often(call, *args):
    """Often enough for all that it needs to get hot. Returns the answers."""
    return {call(*args) for _ in range(8)}


def calls_of(target):
    return {name for name in dir(target) if not name.startswith("_") and callable(getattr(target, name))}


def test_every_call_has_its_blocking_twin():
    authz = Authorizer(MODEL, "postgresql:///unused")
    assert calls_of(authz.blocking) == calls_of(authz)
    assert calls_of(authz.blocking.acting_as("ann")) == calls_of(Actor)
    for name in calls_of(authz):
        twin, call = getattr(authz.blocking, name), getattr(authz, name)
        assert not inspect.iscoroutinefunction(twin)
        assert inspect.signature(twin).parameters == inspect.signature(call).parameters


async def test_calls_answer_and_fail_as_the_awaited_ones_do(writer):
    def work(authz):
        assert authz.objects("ann", "view", "warehouse", limit=1) == [1]
        assert authz.grant("bob", "full-access", "branch:4")
        assert authz.acting_as("bob").grant("cy", "warehouse-keeper", ("warehouse", 3))
        with pytest.raises(Denied):
            authz.acting_as("bob").revoke(*KEEPER)
        assert often(authz.check, "cy", "view", "warehouse:3") == {True}
        for bad in [("cy", "fly", "warehouse:3"), ("cy", [], "warehouse:3"), ("", "view", "warehouse:3")]:
            with pytest.raises(InvalidInput):
                authz.check(*bad)
        with pytest.raises(InvalidInput):
            authz.labels("branch:4")
        threads = []
        checks = (threads.append(threading.current_thread()) or ("view", f"warehouse:{n}") for n in (1, 3))
        assert authz.check_many("cy", checks) == [False, True]
        assert set(threads) == {threading.current_thread()}

    await in_thread(work, writer.blocking)


async def test_event_loops_thread_is_refused_even_when_warm(reader):
    await in_thread(often, reader.blocking.check, *RECEIVES)
    for name, args in [("check", RECEIVES), ("grant", KEEPER), ("close", ())]:
        with pytest.raises(ConfigurationError, match=rf"await authz\.{name}"):
            getattr(reader.blocking, name)(*args)


async def test_threads_share_the_apps_cache_and_lease_and_see_each_write(reader, db):
    misses = (await reader.status()).misses
    answers = await asyncio.gather(*(in_thread(often, reader.blocking.check, *RECEIVES) for _ in range(6)))
    assert answers == [{True}] * 6
    assert ((await reader.status()).misses, await registrations(db)) == (misses, 1)
    await in_thread(reader.blocking.revoke, *KEEPER)
    assert await in_thread(often, reader.blocking.check, *RECEIVES) == {False}
    assert await registrations(db) == 1


@pytest.mark.parametrize(
    "question",
    [RECEIVES, (7, "view", ("warehouse", 1)), (Principal("ann", groups=["g"]), "view", "warehouse:1")],
)
async def test_warm_check_needs_no_turn_of_the_loop(reader, db, question):
    await reader.grant(7, "full-access", "root")
    await in_thread(often, reader.blocking.check, *question)
    with ThreadPoolExecutor() as pool:
        assert pool.submit(reader.blocking.check, *question).result()
    assert await registrations(db) == 1


async def test_subclass_that_refuses_more_is_not_bypassed(writer, dsn):
    class Wary(Authorizer):
        async def check(self, user, action, obj):
            return await super().check(user, action, obj) and action != "receive"

    async with Wary(MODEL, dsn, timeout=10) as authz:
        assert await in_thread(often, authz.blocking.check, *RECEIVES) == {False}


async def test_copy_answers_by_its_own_state(writer, dsn):
    class Lockable(Authorizer):
        __slots__ = ("is_locked", "name")

        async def check(self, user, action, obj):
            return not self.is_locked and await super().check(user, action, obj)

    async with Lockable(MODEL, dsn, timeout=10) as authz:
        authz.is_locked, authz.name = False, "first"
        twin = copy.copy(authz)
        twin.is_locked = True
        assert [await in_thread(each.blocking.check, *RECEIVES) for each in (authz, twin)] == [True, False]
        assert twin.name == "first"


async def test_loop_that_waits_for_the_calling_thread_is_done_without(writer, authorizers):
    authz = authorizers(lease=0.3)
    await warm(authz)

    def work():
        assert authz.blocking.check("ann", "view", "warehouse:2")
        authz.blocking.revoke(*KEEPER)
        return often(authz.blocking.check, *RECEIVES)

    with ThreadPoolExecutor() as pool:
        assert pool.submit(work).result() == {False}


async def test_loop_that_gets_stuck_in_the_middle_of_a_read_is_done_without(reader, other_db):
    with ThreadPoolExecutor() as pool:
        await other_db.execute("BEGIN; LOCK departments")
        asking = pool.submit(reader.blocking.path, "department:51")
        await blocked(asking, other_db)
        other_db.terminate()
        assert asking.result() == ["department:51", "branch:5", "root"]


@pytest.mark.parametrize("ending", ["stops", "ends"])
async def test_threads_outlive_the_apps_loop(writer, authorizers, ending):
    authz, done, answers = authorizers(lease=0.3), threading.Event(), set()

    def keep_asking():
        while not done.is_set():
            answers.add(
                tuple(authz.blocking.check_many("ann", [("view", "warehouse:1"), ("view", "branch:9")]))
            )

    async def app(pool):
        await warm(authz)
        asking = pool.submit(keep_asking)
        await until(lambda: answers)
        return asking

    def main():
        with ThreadPoolExecutor() as pool, asyncio.Runner() as runner:
            asking = runner.run(app(pool))
            if ending == "ends":
                runner.close()
            try:
                authz.blocking.sync()
                assert answers == {(True, False)}
                authz.blocking.revoke(*KEEPER)
                assert often(authz.blocking.check, *RECEIVES) == {False}
            finally:
                done.set()
            asking.result()

    await in_thread(main)


async def test_apps_pool_is_used_on_its_own_loop(writer, authorizers, pools):
    pool = await pools()
    authz = authorizers(database=lambda: pool, timeout=1)
    assert await in_thread(authz.blocking.revoke, *KEEPER)
    assert not await in_thread(authz.blocking.check, *RECEIVES)
    with ThreadPoolExecutor() as threads, pytest.raises(Unavailable, match="is blocked"):
        threads.submit(authz.blocking.grant, *KEEPER).result()
    await authz.sync()
    assert await authz.grants() == []


async def test_write_stranded_on_a_stuck_loop_cannot_be_committed(writer, authorizers, pools, dsn, db):
    authz = authorizers(database=await pools(), timeout=1)
    async with calling("psycopg", dsn) as caller:
        with pytest.raises(Unavailable, match="is blocked"):
            await caller.write(
                authz, "grant_many", [("bob", *KEEPER[1:])], progress=lambda _: time.sleep(1.3)
            )
        with pytest.raises(Exception, match="connection"):
            await caller.commit()
    assert await db.fetchval("SELECT count(*) FROM hauth.grants") == 1


async def test_write_that_a_stuck_loop_never_began_leaves_the_connection_alone(
    writer, authorizers, pools, dsn
):
    authz = authorizers(database=await pools(), timeout=0.2)
    with psycopg.connect(dsn) as connection, ThreadPoolExecutor() as threads:
        writing = threads.submit(authz.blocking.revoke, *KEEPER, connection=connection)
        time.sleep(0.1)
        # Between the making of the write's task and its first step.
        asyncio.get_running_loop().call_soon(writing.exception)
        await asyncio.sleep(0)
        assert isinstance(writing.exception(), Unavailable)
        await asyncio.sleep(0.2)
        assert connection.info.transaction_status.name == "IDLE"


async def test_either_close_ends_what_blocking_calls_opened(writer, db):
    await writer.close()
    for close in (writer.close, lambda: in_thread(writer.blocking.close)):
        assert await in_thread(writer.blocking.check, *RECEIVES)
        await close()
        await until(lambda: db.fetchval("SELECT NOT EXISTS (SELECT FROM hauth.workers)"))
        async with promptly():
            while await backends(db):
                await asyncio.sleep(0.01)


async def test_sync_handlers_authorize_and_learn_the_user(reader):
    app, loops = FastAPI(), []

    async def identify(request):
        loops.append(asyncio.get_running_loop())
        if request.headers.get("user") == "forged":
            raise HTTPException(418)
        return request.headers.get("user")

    @app.get("/{key}")
    @public
    def receive(key: int, request: Request):
        blocking.authorize(request, "receive", ("warehouse", key))
        return [blocking.user_of(request), reader.blocking.check(*RECEIVES)]

    transport = httpx2.ASGITransport(HAuthMiddleware(app, authorizer=reader, identify=identify))
    async with httpx2.AsyncClient(transport=transport, base_url="http://localhost") as client:
        assert (await client.get("/1", headers={"user": "ann"})).json() == ["ann", True]
        assert (await client.get("/3", headers={"user": "ann"})).status_code == 403
        assert (await client.get("/1", headers={"user": "forged"})).status_code == 418
        assert (await client.get("/1")).status_code in (401, 403)
    assert loops == [asyncio.get_running_loop()] * 4


async def test_script_forks_and_exits_cleanly(writer, db, dsn):
    command = [sys.executable, "-W", "error::ResourceWarning", "-m", "tests.engine.without_a_loop"]
    done = await in_thread(
        subprocess.run, command, input=dsn, cwd=ROOT, capture_output=True, text=True, timeout=50
    )
    assert (done.returncode, done.stderr, await registrations(db)) == (0, "", 0)


async def test_celerys_forked_workers_honour_each_others_writes(writer, db, dsn, redis):
    broker = f"redis://127.0.0.1:{redis.port}"
    command = [
        sys.executable,
        "-m",
        "celery",
        "-A",
        "tests.engine.celery_app",
        "worker",
        "-c",
        "2",
        "-P",
        "prefork",
    ]
    command += ["--without-mingle", "--without-gossip"]
    settings = {name: value for name, value in os.environ.items() if not name.startswith("CELERY_")}

    def work(client):
        def run(task, times):
            """One result from each worker that took part."""
            for _ in range(times):
                client.send_task(task)
            with Redis.from_url(broker, socket_timeout=60) as reports:
                return list(dict(json.loads(reports.blpop("reports", 50)[1]) for _ in range(times)).values())

        assert run("check", 2) == [[True] * 8] * 2
        assert run("revoke", 1) == [True]
        assert run("check", 2) == [[False] * 8] * 2

    with subprocess.Popen(command, cwd=ROOT, env={**settings, "BROKER": broker, "DSN": dsn}) as worker:
        try:
            with Celery(broker=broker, set_as_current=False) as client:
                await in_thread(work, client)
        finally:
            worker.terminate()
    assert (worker.returncode, await registrations(db)) == (0, 0)
