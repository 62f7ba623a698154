"""Which runtime serves a call: that of its event loop, or for a thread without one, the best there is."""

import asyncio
import os
import threading
import weakref
from dataclasses import replace
from typing import TypeVar

from ..errors import ConfigurationError, Unavailable
from ..postgres.drivers.asyncpg import pool_from
from ..postgres.drivers.failures import CLOSED
from .local_cache import LocalCache
from .loops import OWN, Job, Loop, LoopStalled, call_in_executor, run_on
from .runtime import Runtime, Settings

T = TypeVar("T")

_HOST_PATIENCE_SECONDS = 0.25


class LastUsed(threading.local):
    """The cache that this thread used last. Its lease, not its loop, says whether it can be trusted."""

    cache = LocalCache(0)


class RuntimeSet:
    """The runtimes on one database, made as event loops first use it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.by_loop: dict[Loop, Runtime] = {}
        self.last_used = LastUsed()
        # The one whose cache threads without a loop read.
        self.shared: Runtime | None = None
        _everyone.add(self)
        # A loop holds its tasks weakly. This keeps them from the collector until they are told to end.
        weakref.finalize(self, _retire, self.by_loop).atexit = False

    def current(self) -> Runtime:
        loop = asyncio.get_running_loop()
        runtime = self.by_loop.get(loop)
        if runtime is None or runtime.closed:
            for other in list(self.by_loop):
                if other.is_closed():
                    self.by_loop.pop(other, None)
            # The client behind `cache=` belongs to the application's loop.
            settings = replace(self.settings, shared_cache=None) if loop is OWN.loop else self.settings
            runtime = self.by_loop[loop] = Runtime(settings)
        self.last_used.cache = runtime.cache
        return runtime

    def run_once(self, job: Job[T]) -> T:
        """For a thread without a loop. On our own where possible: a write must not hang on a stalled one."""
        if loop := self._only_loop():
            return run_on(loop, job, self.settings.timeout)
        return OWN.run(job)

    def ask(self, job: Job[T]) -> T:
        """For a read, which is safe to repeat. It goes where the application has a cache and a lease."""
        if self._has_own_connections() and (host := self._host()):
            self.shared = host

            async def while_open() -> T:
                if host.closed:
                    raise LoopStalled  # rather than open another runtime on a loop that is ending
                return await job()

            patience = min(self.settings.timeout / 4, _HOST_PATIENCE_SECONDS)
            try:
                # To connect, it looks a name up in its executor, whose threads may all be waiting here.
                return run_on(host.loop, while_open, patience, probe=call_in_executor)
            except LoopStalled:
                host.note_stall()
            except Unavailable as error:
                if not host.closed and str(error) != CLOSED:
                    raise

        async def sharing() -> T:
            self.shared = self.current()
            return await job()

        return self.run_once(sharing)

    def retire(self) -> None:
        _retire(self.by_loop)

    def forget_parent_process(self) -> None:
        # Kept alive: collecting them would say goodbye on sockets that the parent still uses.
        _inherited.extend(self.by_loop.values())
        self.by_loop.clear()
        self.shared = None
        self.last_used.cache = LastUsed.cache

    def _running(self) -> list[Runtime]:
        """Those on the application's loops."""
        runtimes = [each for each in list(self.by_loop.values()) if each.loop is not OWN.loop]
        return [each for each in runtimes if not each.closed and each.loop.is_running()]

    def _host(self) -> Runtime | None:
        return next((each for each in self._running() if each.lease_settled and not each.stalled), None)

    def _has_own_connections(self) -> bool:
        return self.settings.pin is None and isinstance(self.settings.database, str)

    def _only_loop(self) -> Loop | None:
        """That of the application's pool, or of a test's async connection. None if any loop will do."""
        pin, source = self.settings.pin, self.settings.database
        if pin and pin.is_async and pin.loop is None:
            raise ConfigurationError("For authz.blocking, enter using() on its async connection's loop.")
        if pin:
            return pin.loop
        if isinstance(source, str):
            return None
        if opened := [each for each in self._running() if each.opened]:
            return opened[0].loop
        loop: Loop = pool_from(source)._loop  # type: ignore[attr-defined]
        return loop


_everyone: weakref.WeakSet[RuntimeSet] = weakref.WeakSet()
_inherited: list[Runtime] = []


def retire_all_on(dsn: str) -> None:
    """Every authorizer of the process gives up its connections to that database. Later use reconnects."""
    for runtimes in list(_everyone):
        if runtimes.settings.database == dsn:
            runtimes.retire()


def _retire(by_loop: dict[Loop, Runtime]) -> None:
    for runtime in list(by_loop.values()):
        runtime.cache.trusted_until = 0.0  # now, since its loop may be standing still
        runtime.close_soon()


def _after_fork() -> None:
    for runtimes in _everyone:
        runtimes.forget_parent_process()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
