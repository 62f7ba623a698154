"""Running a coroutine for a thread that waits: on a loop of our own, or on the application's."""

import asyncio
import atexit
import contextlib
import os
import socket
import threading
from collections.abc import Callable, Coroutine
from concurrent import futures
from typing import Any, TypeAlias, TypeVar

from ..core import clock
from ..errors import ConfigurationError, Unavailable
from ..postgres.drivers.adapter import in_thread
from ..postgres.drivers.failures import CLOSED

T = TypeVar("T")
Loop: TypeAlias = asyncio.AbstractEventLoop
Job: TypeAlias = Callable[[], Coroutine[Any, Any, T]]
Probe: TypeAlias = Callable[[Loop, Callable[[], object]], bool]

# The one spelling that does not raise without a loop, which would cost as much as a warm check.
running_loop: Callable[[], Loop | None] = asyncio._get_running_loop

_LOOK_SECONDS = 0.02
_WIND_UP_SECONDS = 3.0


class LoopStalled(Unavailable):
    """The loop has stopped, or is stuck, perhaps waiting for the very thread that waits for it."""

    def __init__(self) -> None:
        super().__init__(
            "The event loop that this call needs has stopped, or is blocked. Do not make that loop wait for "
            "a thread that calls us: use `await asyncio.to_thread(...)`."
        )


def refuse_on_loop(call: str, instead: str) -> None:
    if running_loop() is not None:
        raise ConfigurationError(
            f"{call} would block this thread's event loop. Use `await {instead}`, or, to keep a sync "
            "connection, run this code in a thread, as `asyncio.to_thread` or a `def` handler does."
        )


class _LoopWithoutExecutor(asyncio.SelectorEventLoop):
    """Can still connect once the main thread has ended, when executors take no more work."""

    async def getaddrinfo(self, host: Any, port: Any, **options: Any) -> Any:
        return await in_thread(lambda: socket.getaddrinfo(host, port, **options))


class OwnLoop:
    """A loop on a thread of ours, started on first use. One serves all authorizers of a process."""

    def __init__(self) -> None:
        self.loop: Loop | None = None
        self._starting = threading.Lock()
        self._inherited: list[Loop | None] = []
        self._process = os.getpid()

    def started(self) -> Loop:
        if self._process != os.getpid():
            self.forget_parent_process()  # forked without Python's hooks, as by uWSGI
        with self._starting:
            if self.loop is None:
                loop = _LoopWithoutExecutor()
                threading.Thread(target=_serve, args=[loop], name="hauth", daemon=True).start()
                self.loop = loop
            return self.loop

    def run(self, job: Job[T]) -> T:
        return run_on(self.started(), job, patience=None)

    def forget_parent_process(self) -> None:
        # Kept alive: collecting it would unregister sockets from a selector that the parent still uses.
        self._inherited.append(self.loop)
        self.loop, self._starting = None, threading.Lock()
        self._process = os.getpid()

    def wind_up(self) -> None:
        """Gives up the leases, so that no writer waits for them. A later exit hook can still make calls."""
        if self.loop and self._process == os.getpid():
            futures.wait([asyncio.run_coroutine_threadsafe(_cancel_others(), self.loop)], _WIND_UP_SECONDS)


def call_on(loop: Loop, callback: Callable[[], object]) -> bool:
    """From any thread, with its context. False if the loop is closed."""
    with contextlib.suppress(RuntimeError):
        loop.call_soon_threadsafe(callback)
        return True
    return False


def call_in_executor(loop: Loop, callback: Callable[[], object]) -> bool:
    """As `call_on`, but the loop hands the callback on to its executor."""

    def hand_on() -> None:
        with contextlib.suppress(RuntimeError):  # it has shut down
            loop.run_in_executor(None, callback)

    return call_on(loop, hand_on)


def run_on(loop: Loop, job: Job[T], patience: float | None, probe: Probe = call_on) -> T:
    """Cancels the job and raises `LoopStalled` once no probe has got through for `patience` seconds."""
    outcome: futures.Future[T] = futures.Future()
    tasks: list[asyncio.Task[T]] = []

    def start() -> None:
        if outcome.set_running_or_notify_cancel():
            tasks.append(task := loop.create_task(job()))
            task.add_done_callback(finish)

    def finish(task: asyncio.Task[T]) -> None:
        if task.cancelled():
            outcome.set_exception(Unavailable(CLOSED))
        elif error := task.exception():
            outcome.set_exception(error)
        else:
            outcome.set_result(task.result())

    def cancel() -> None:
        for task in tasks:
            task.cancel()

    try:
        if not call_on(loop, start):
            raise LoopStalled
        _wait(outcome, loop, patience, probe)
    except BaseException as error:
        if not outcome.cancel() and call_on(loop, cancel) and not isinstance(error, LoopStalled):
            # Interrupted, as by a task queue's time limit. The job may be using the caller's connection.
            futures.wait([outcome], _WIND_UP_SECONDS)
        raise
    return outcome.result()


def _serve(loop: Loop) -> None:
    while True:
        # Raised by a callback of the caller's, these reach the caller too, and must not end the loop.
        with contextlib.suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()


def _wait(outcome: futures.Future[Any], loop: Loop, patience: float | None, probe: Probe) -> None:
    last_turn = clock.now()

    def note_turn() -> None:
        nonlocal last_turn
        last_turn = clock.now()

    while True:
        with contextlib.suppress(TimeoutError):
            outcome.exception(None if patience is None else _LOOK_SECONDS)
            return
        is_stuck = patience is not None and clock.now() - last_turn > patience
        if (is_stuck or not probe(loop, note_turn)) and not outcome.done():
            raise LoopStalled


async def _cancel_others() -> None:
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in others:
            task.cancel()
        await asyncio.wait(others)


OWN = OwnLoop()
atexit.register(OWN.wind_up)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=OWN.forget_parent_process)
