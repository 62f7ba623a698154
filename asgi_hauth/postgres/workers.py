"""The database's side of freshness: the listening connection, and the register of workers."""

import asyncio
import contextlib
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import asyncpg

from ..errors import HAuthError
from .drivers.asyncpg import FAILURES, Connection, Database, connect
from .statements import Statements

LISTENER_NAME = "hauth listener"


class TriggersChanged(Exception):
    """A worker can no longer be sure that it hears of every change."""

    def __str__(self) -> str:
        return "our triggers or their tables were altered, so changes may have gone unannounced"


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Keeps our background queries from each starting a trace, if the application traces asyncpg."""
    utils = sys.modules.get("opentelemetry.instrumentation.utils")
    trace: Any = sys.modules.get("opentelemetry.trace")
    with contextlib.ExitStack() as stack:
        if suppress := getattr(utils, "suppress_instrumentation", None):
            stack.enter_context(suppress())
        if hasattr(trace, "use_span"):
            # Before 0.66, the instrumentation of asyncpg ignores that. Samplers follow an unsampled parent.
            parent = trace.NonRecordingSpan(trace.SpanContext(trace_id=1, span_id=1, is_remote=False))
            stack.enter_context(trace.use_span(parent))
        yield


class Registration(NamedTuple):
    """A row of the register of workers."""

    id: str
    lease: float
    beat: int


class Register:
    """What a writer needs in order to wait for the workers."""

    def __init__(self, database: Database, sql: Statements, on: Connection | None = None) -> None:
        self._database = database
        self._sql = sql
        self._on = on

    async def raise_barrier(self) -> tuple[int, list[Registration]]:
        """Sends a numbered marker behind all that is committed. Returns it, and who must see it."""
        rows = await self._fetch("raise_barrier")
        barrier = next((row["n"] for row in rows), 0)
        return barrier, [Registration(row["id"], row["lease"], row["beat"]) for row in rows]

    async def behind(self, barrier: int, timeout: float) -> set[str]:
        return {row["id"] for row in await self._fetch("workers_behind", barrier, timeout=timeout)}

    async def remove_if_silent(self, workers: Sequence[Registration], patience: float) -> None:
        """Spares those that have renewed. Past `patience`, it goes on in the background."""

        async def remove() -> None:
            ids, beats = [worker.id for worker in workers], [worker.beat for worker in workers]
            with contextlib.suppress(HAuthError):
                await self._database.fetch(self._sql["remove_silent_workers"], ids, beats)

        await asyncio.wait([self._database.spawn(remove())], timeout=patience)

    async def _fetch(self, query: str, *args: object, timeout: float | None = None) -> list[Any]:
        return await self._database.run(lambda on: on.fetch(self._sql[query], *args), self._on, timeout)


class Listener:
    """One worker's listening connection. It is never inside a transaction, which would hold up delivery."""

    def __init__(self, connection: "asyncpg.Connection[Any]", sql: Statements) -> None:
        self._connection = connection
        self._sql = sql
        self.id = uuid.uuid4().hex
        self._own_channel = f"{sql.channel}_{self.id}"
        self._prepared: dict[str, asyncpg.prepared_stmt.PreparedStatement[Any]] = {}
        self._direct = False
        self._trigger_state = ""

    @classmethod
    async def open(cls, dsn: str, sql: Statements) -> Self:
        return cls(await connect(dsn, LISTENER_NAME), sql)

    async def hears_others(self, database: Database, patience: float) -> bool:
        """Whether a notification sent through the pool arrives while this connection is idle.

        Our own would prove nothing: a transaction pooler hands those back, and loses all others.
        """
        heard = asyncio.Event()
        channel = f"{self._own_channel}_probe"

        def hear(*_: object) -> None:
            heard.set()

        await self._connection.add_listener(channel, hear)
        await database.fetch(self._sql["notify"], channel, "")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await heard.wait()
        self._direct = heard.is_set()
        await self._connection.remove_listener(channel, hear)
        return self._direct

    async def listen(
        self,
        on_change: Callable[[str], None],
        on_barrier: Callable[[int], None],
        on_heartbeat: Callable[[int], None],
        on_close: Callable[[], None],
        longest_silence: float,
    ) -> int:
        """Returns the last transaction that changed the tree before we could hear of it."""
        connection = self._connection
        await connection.execute(self._sql["listener_settings"])
        await connection.execute(self._sql["limit_silence"], str(round(longest_silence * 1000)))
        connection.add_termination_listener(lambda _: on_close())
        [(barriers,)] = await self._run("barrier_channel")
        await connection.add_listener(self._sql.channel, lambda _c, _p, _n, text: on_change(str(text)))
        await connection.add_listener(barriers, lambda _c, _p, _n, text: on_barrier(int(str(text))))
        await connection.add_listener(
            self._own_channel, lambda _c, _p, _n, text: on_heartbeat(int(str(text)))
        )
        [(self._trigger_state,)] = await self._run("trigger_state")
        [(last,)] = await self._run("last_tree_change")
        return int(last)

    async def heartbeat(self, lease: float, beat: int, barrier: int) -> None:
        await self._report("heartbeat", self.id, lease, beat, barrier, self._own_channel)

    async def acknowledge(self, barrier: int) -> None:
        await self._report("acknowledge", self.id, barrier)

    async def deregister(self, ids: Sequence[str]) -> None:
        await self._run("deregister", ids)

    async def close(self, patience: float) -> None:
        try:
            with contextlib.suppress(*FAILURES):
                async with asyncio.timeout(patience):
                    if self._direct:
                        await self.deregister([self.id])
                    await self._connection.close()
        finally:
            self._connection.terminate()

    async def _report(self, query: str, *args: object) -> None:
        """Says that we have heard of every change, which holds only while the triggers stand untouched."""
        if not await self._run(query, *args, self._trigger_state):
            raise TriggersChanged

    async def _run(self, query: str, *args: object) -> list[Any]:
        if query not in self._prepared:
            self._prepared[query] = await self._connection.prepare(
                self._sql[query], name=f"{self.id}_{query}"
            )
        # Each time, since the application may turn tracing on after we have connected.
        with untraced():
            return await self._prepared[query].fetch(*args)
