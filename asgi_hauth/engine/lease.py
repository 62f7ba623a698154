"""The worker's side of freshness: hearing of changes, and the lease under which it trusts its cache."""

import asyncio
import contextlib
import logging
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from ..core import clock
from ..errors import ConfigurationError
from ..postgres.drivers.asyncpg import Database
from ..postgres.schema.installation import Installation
from ..postgres.statements import Statements
from ..postgres.workers import Listener, untraced
from .local_cache import EVERYTHING, Invalidation, LocalCache
from .shared_cache import SharedParents

logger = logging.getLogger("asgi_hauth.lease")

BEATS_PER_LEASE = 3
FIRST_RETRY_SECONDS = 0.05
LAST_RETRY_SECONDS = 5.0
LAST_DEAF_RETRY_SECONDS = 300.0
SILENT_LEASES = 10  # after which the server drops the listening connection
LEAST_SILENCE_SECONDS = 3.0


class NotificationsLost(Exception):
    """The listening connection does not hear what others send."""

    def __str__(self) -> str:
        return (
            "notifications do not arrive. If there is a pooler such as PgBouncer in the way, "
            "pass listen_dsn= with a direct connection to the same database"
        )


@dataclass
class Lease:
    """Keeps a listener connected for as long as `keep` runs."""

    _dsn: str = field(repr=False)
    _seconds: float
    _database: Database
    _sql: Statements
    _cache: LocalCache
    _shared: SharedParents | None
    _verify: Callable[[], Awaitable[Installation]]

    def __post_init__(self) -> None:
        self.settled = asyncio.Event()  # the first attempt has succeeded or failed
        self.leaving = False  # cancelled, and giving the lease up: a second cancel would cut that short
        self._warned: set[type[Exception]] = set()  # since the lease was last held
        self._stale_ids: list[str] = []
        self._retry = FIRST_RETRY_SECONDS

    async def keep(self) -> None:
        while True:
            try:
                with untraced():
                    await self._hold()
            except Exception as error:  # whatever went wrong, going without the cache is safe
                if type(error) not in self._warned:
                    reason = str(error).rstrip(".") or "the database did not answer in time"
                    logger.warning("Caching is off, and each check asks the database: %s.", reason)
                    self._warned.add(type(error))
                self.settled.set()
                await asyncio.sleep(self._retry * random.uniform(0.5, 1))
                is_deaf = isinstance(error, NotificationsLost)
                self._retry = min(self._retry * 2, LAST_DEAF_RETRY_SECONDS if is_deaf else LAST_RETRY_SECONDS)

    async def _hold(self) -> None:
        timeout = self._database.timeout
        async with asyncio.timeout(timeout):
            listener = await Listener.open(self._dsn, self._sql)
        session = _Session(self._seconds, self._cache, self._shared)
        try:
            async with asyncio.timeout(2 * timeout):
                if not await listener.hears_others(self._database, patience=timeout / 4):
                    raise NotificationsLost
                silence = max(SILENT_LEASES * self._seconds, LEAST_SILENCE_SECONDS)
                last_change = await listener.listen(
                    session.changed, session.barrier, session.echoed, session.end, silence
                )
                # After LISTEN, so that a prune is either seen here or heard.
                installation = await self._verify()
                if installation.why_uncacheable:
                    raise ConfigurationError(installation.why_uncacheable)
                if self._shared and not session.ended:
                    self._shared.start(installation, last_change)
                await listener.deregister(self._stale_ids)
            self._stale_ids = [listener.id]
            await session.serve(listener, max(timeout, self._seconds), self._granted)
            raise ConnectionError("the listening connection was closed, or the installation changed")
        except asyncio.CancelledError:
            self.leaving = True
            raise
        finally:
            session.end()
            await listener.close(patience=min(timeout, self._seconds))

    def _granted(self) -> None:
        logger.info("Caching is on, under a lease of %g s.", self._seconds)
        self._warned, self._retry = set(), FIRST_RETRY_SECONDS
        self.settled.set()


class _Session:
    """What one listening connection has heard. Its callbacks run in the order of the commits."""

    def __init__(self, seconds: float, cache: LocalCache, shared: SharedParents | None) -> None:
        self._seconds = seconds
        self._cache = cache
        self._shared = shared
        self._wake = asyncio.Event()
        self._barrier = 0
        self._beat = 0
        self._beat_sent = -seconds
        self.ended = False

    def changed(self, payload: str) -> None:
        invalidation = Invalidation.parse(payload)
        if invalidation == EVERYTHING:
            self.end()
        else:
            self._invalidate(invalidation)

    def barrier(self, number: int) -> None:
        self._barrier = max(self._barrier, number)
        self._wake.set()

    def echoed(self, beat: int) -> None:
        if beat == self._beat and not self.ended:
            # Timed from before the heartbeat was sent: a slow reply must not stretch the lease.
            self._cache.trusted_until = self._beat_sent + self._seconds

    def end(self) -> None:
        if not self.ended:
            self.ended = True
            self._cache.trusted_until = 0.0
            self._invalidate(EVERYTHING)
            self._wake.set()

    async def serve(self, listener: Listener, timeout: float, on_granted: Callable[[], None]) -> None:
        acknowledged = 0
        while not self.ended:
            self._wake.clear()
            barrier = self._barrier
            rest = self._beat_sent + self._seconds / BEATS_PER_LEASE - clock.now()
            if rest <= 0:
                self._beat, self._beat_sent = self._beat + 1, clock.now()
                async with asyncio.timeout(timeout):
                    await listener.heartbeat(self._seconds, self._beat, barrier)
                if self._beat == 1:
                    on_granted()
            elif barrier > acknowledged:
                async with asyncio.timeout(timeout):
                    await listener.acknowledge(barrier)
            else:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(rest):
                        await self._wake.wait()
            acknowledged = barrier

    def _invalidate(self, invalidation: Invalidation) -> None:
        self._cache.invalidate(invalidation)
        if self._shared:
            self._shared.invalidate(invalidation)
