"""An authorizer's runtimes, on the database that is meant just now."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import replace

from ..core import clock
from ..core.records import Status
from ..errors import HAuthError
from ..postgres.drivers.pinned import Pin
from ..postgres.drivers.urls import dsn_text
from .barrier import CLOCK_RATE_MARGIN
from .local_cache import LocalCache
from .loops import OWN
from .runtime import Runtime, Settings
from .runtime_set import LastUsed, RuntimeSet

logger = logging.getLogger("asgi_hauth.lease")


class Runtimes:
    """One authorizer's runtimes."""

    def __init__(self, settings: Settings) -> None:
        self.declared = settings
        self._usual = RuntimeSet(settings)
        self._pinned: list[RuntimeSet] = []
        self._choose_last_used()

    @property
    def settings(self) -> Settings:
        return self.active().settings

    @property
    def cache(self) -> LocalCache:
        return self.active().last_used.cache

    def _choose_last_used(self) -> None:
        """It has the `cache` for a warm check, worked out anew only where the database can change."""
        can_change = self._pinned or self.declared.late_dsn
        self.last_used: LastUsed | Runtimes = self if can_change else self._usual.last_used

    def active(self) -> RuntimeSet:
        if pinned := self._pinned:
            return pinned[-1]
        usual = self._usual
        if (late := self.declared.late_dsn) and (dsn := late.resolve()) != usual.settings.database:
            dsn_text(dsn)  # refuses an empty one
            fresh = RuntimeSet(self.declared.on_database(dsn))
            # No call lies between the test and the assignment, so no other thread runs there.
            if self._usual is usual:
                self._usual = fresh
                usual.retire()
            return self.active()
        return usual

    def current(self) -> Runtime:
        return self.active().current()

    async def opened(self) -> Runtime:
        runtime = self.active().current()
        if not runtime.opened:
            await runtime.open()
        return runtime

    def statuses(self) -> list[Status]:
        """Without I/O, and from any thread."""
        return [runtime.status(runtime.opened) for runtime in list(self._usual.by_loop.values())]

    async def close(self) -> None:
        """Closes this loop's and our own loop's. Another loop may be in the middle of using its own."""
        for each in [self._usual, *self._pinned]:
            each.last_used.cache = LastUsed.cache
            if runtime := each.by_loop.pop(asyncio.get_running_loop(), None):
                await runtime.close()
            if OWN.loop and (ours := each.by_loop.pop(OWN.loop, None)):
                await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(ours.close(), ours.loop))

    @contextlib.contextmanager
    def pinned_to(self, connection: object) -> Iterator[None]:
        pin = Pin(connection, self.declared.model)
        pinned = RuntimeSet(replace(self.declared, pin=pin, listen_dsn=None, shared_cache=None))
        self._pinned = [*self._pinned, pinned]
        self._choose_last_used()
        try:
            yield
        finally:
            self._pinned = [other for other in self._pinned if other is not pinned]
            self._choose_last_used()
            pin.end(patience=self.declared.timeout)
            pinned.retire()

    async def after_commit(self) -> None:
        committed = clock.now()
        try:
            await self.current().sync()
        except HAuthError as error:
            await asyncio.sleep(self._rest_of_lease(committed, error))

    def after_commit_blocking(self) -> None:
        committed = clock.now()
        try:
            self.active().run_once(self._sync)
        except HAuthError as error:
            time.sleep(self._rest_of_lease(committed, error))

    async def _sync(self) -> None:
        await self.current().sync()

    def _rest_of_lease(self, committed: float, error: HAuthError) -> float:
        """An error would say that the commit had failed, and after a lease all workers know of it anyway."""
        logger.warning("A commit waits for the lease, since the workers cannot be asked. %s", error)
        return max(committed + self.declared.lease * CLOCK_RATE_MARGIN - clock.now(), 0)
