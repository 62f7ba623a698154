"""`authz.blocking` where something ends, or runs out, around it."""

import asyncio
import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from asgi_hauth import Authorizer
from asgi_hauth.authorizer import runtimes_of

from ..company import MODEL
from .waiting import KEEPER, RECEIVES, backends, registrations, until

ROOT = Path(__file__).parents[2]


def by_host_name(proxy):
    """A name, unlike an address, has to be looked up, which asyncio does in its executor."""
    return proxy.dsn.replace("127.0.0.1", "localhost")


@pytest.mark.parametrize(("call", "arguments"), [("grant", KEEPER), ("check", RECEIVES)])
async def test_authorizer_that_is_dropped_closes_quietly(writer, db, dsn, caplog, call, arguments):
    await writer.close()
    await asyncio.to_thread(lambda: getattr(Authorizer(MODEL, dsn, timeout=10).blocking, call)(*arguments))

    async def has_left():
        gc.collect()
        return not await backends(db)

    await until(has_left)
    assert await registrations(db) == 0
    assert [record.getMessage() for record in caplog.records] == []


async def test_read_from_the_last_thread_of_the_loops_executor_can_connect(proxy, authorizers):
    authz = authorizers(database=by_host_name(proxy), timeout=5)

    async def app():
        await authz.connect()
        await authz.sync()
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        # The pool's one connection is taken, so the read needs another.
        pool, taken = await runtimes_of(authz).current().database.acquire()
        try:
            return await asyncio.to_thread(authz.blocking.check, *RECEIVES)
        finally:
            await pool.release(taken)

    assert await asyncio.to_thread(asyncio.run, app())


@pytest.mark.parametrize("when", ["after_the_main_thread", "after_a_fork_in_c"])
async def test_call_works_late_in_a_process(proxy, when):
    command = [sys.executable, "-m", "tests.engine.late_calls", when]
    options = {"cwd": ROOT, "capture_output": True, "text": True, "timeout": 50}
    done = await asyncio.to_thread(subprocess.run, command, input=by_host_name(proxy), **options)
    assert (done.stdout, done.stderr) == ("True\n", "")
