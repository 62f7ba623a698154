"""Authorizers in processes of their own, which a test or a benchmark questions over a pipe.

async with running_workers(dsn, 4) as workers:  # each holds a lease, and idles until asked
    assert await workers[0].check("ann", "view", "branch:5")
"""

import asyncio
import contextlib
import dataclasses
import json
import os
import pkgutil
import signal
import sys
from pathlib import Path

import asgi_hauth
from asgi_hauth import Authorizer, Status, Unavailable

PATIENCE_SECONDS = 60
REPOSITORY = Path(__file__).parents[1]


class Worker:
    """Takes one question at a time."""

    def __init__(self, process):
        self._process = process

    async def check(self, user, action, obj):
        """None where the answer could not be known."""
        return await self._ask("check", user, action, obj)

    async def status(self):
        return Status(**await self._ask("status"))

    async def call(self, method, *arguments):
        """Awaits one of its authorizer's methods, and drops the result."""
        await self._ask("call", method, *arguments)

    async def package(self):
        """Where its `asgi_hauth` was imported from."""
        return Path(await self._ask("package")).resolve()

    async def wait_for_lease(self):
        async with asyncio.timeout(PATIENCE_SECONDS):
            while not (await self.status()).lease_held:
                await asyncio.sleep(0.02)

    async def keep_checking(self, user, action, obj):
        """Repeats the check in the background, so that each eviction is followed by a fill at once."""
        await self._ask("keep_checking", user, action, obj)

    async def block(self):
        """Blocks its event loop. The next question is taken up before anything else that came meanwhile."""
        await self._ask("block")

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def resume(self):
        self._process.send_signal(signal.SIGCONT)

    async def kill(self):
        with contextlib.suppress(ProcessLookupError):
            self._process.kill()
        await self._process.wait()

    async def stop(self):
        """A clean shutdown, which gives the lease up."""
        with contextlib.suppress(ProcessLookupError):
            self.resume()
        self._process.stdin.close()
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                await self._process.wait()
        finally:
            await self.kill()

    async def _ask(self, *question):
        self._process.stdin.write(json.dumps(question).encode() + b"\n")
        async with asyncio.timeout(PATIENCE_SECONDS):
            line = await self._process.stdout.readline()
        if not line:
            raise RuntimeError(f"The worker ended while asked {question}. Its traceback is on stderr.")
        return json.loads(line)


@contextlib.asynccontextmanager
async def running_workers(
    dsn, count, *, model="tests.company:MODEL", redis_port=None, leased=True, package_in=REPOSITORY, **options
):
    """`model` is an import path, and `options` go to each `Authorizer`. Install the model first.

    `package_in` is the folder that holds the `asgi_hauth` to run.
    """
    settings = json.dumps([dsn, model, redis_port, {"timeout": 10, **options}])
    search_path = os.pathsep.join([str(package_in), str(REPOSITORY)])
    workers = []
    try:
        for _ in range(count):
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "tests.workers"),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                cwd=package_in,
                env=os.environ | {"PYTHONPATH": search_path},
            )
            # Not as an argument, where other users could read the password.
            process.stdin.write(settings.encode() + b"\n")
            workers.append(Worker(process))
        if leased:
            for worker in workers:
                await worker.wait_for_lease()
        yield workers
    finally:
        await asyncio.gather(*(worker.stop() for worker in workers))


async def answer(authorizer, user, action, obj):
    """A check's answer, or None where it could not be known."""
    with contextlib.suppress(Unavailable):
        return await authorizer.check(user, action, obj)


async def _keep_checking(authorizer, *check):
    while True:
        await answer(authorizer, *check)
        await asyncio.sleep(0.001)


async def _serve(questions):
    dsn, model, redis_port, options = json.loads(questions.readline())
    if redis_port:
        from aiocache import RedisCache

        options["cache"] = RedisCache(port=redis_port)
    background, command = [], None
    async with Authorizer(pkgutil.resolve_name(model), dsn, **options) as authorizer:
        while True:
            if command != "block":
                await _readable(questions)
            if not (line := questions.readline()):
                break
            command, *arguments = json.loads(line)
            reply = None
            if command == "check":
                reply = await answer(authorizer, *arguments)
            elif command == "status":
                reply = dataclasses.asdict(await authorizer.status())
            elif command == "call":
                method, *arguments = arguments
                await getattr(authorizer, method)(*arguments)
            elif command == "package":
                reply = asgi_hauth.__file__
            elif command == "keep_checking":
                background.append(asyncio.create_task(_keep_checking(authorizer, *arguments)))
            print(json.dumps(reply), flush=True)
        for task in background:
            task.cancel()


async def _readable(pipe):
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(pipe, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(pipe)


if __name__ == "__main__":
    # Unbuffered, or a question could sit in the buffer while we wait for the pipe.
    with open(0, "rb", buffering=0) as stdin:
        asyncio.run(_serve(stdin))
