"""`hauth demo`: starts a database and a server, plays the script, and clears up however it ends."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Iterator

from .company import temporary_company
from .postgres import EmbeddedPostgres
from .script import Script, say
from .server import HOST, listen, serving
from .sign_in import HEADER


def run(database: str | None, port: int | None, once: bool) -> None:
    """Raises SystemExit if an answer is not the expected one, or a signal cuts the tour short."""
    asyncio.run(_Tour(database, port, once).run())


class _Tour:
    """One run of the demo, from start-up to clearing up."""

    def __init__(self, database: str | None, port: int | None, once: bool) -> None:
        self._database, self._port, self._once = database, port, once
        self._signal: int | None = None
        self._finished = False

    async def run(self) -> None:
        # A signal cancels only the inner task, and only once, so it never interrupts the clearing up.
        cleanup = contextlib.AsyncExitStack()
        showing = asyncio.create_task(self._show(cleanup))

        def stop(number: int, frame: object) -> None:
            if self._signal is None:
                self._signal = number
                showing.get_loop().call_soon_threadsafe(showing.cancel)

        with _on_stop_signals(stop):
            async with cleanup:
                # Kept rather than raised: Ctrl-C also reaches initdb, whose failure is then no news.
                [outcome] = await asyncio.gather(showing, return_exceptions=True)
        if self._signal is not None:
            if not self._finished:
                raise SystemExit(128 + self._signal)
        elif isinstance(outcome, BaseException):
            raise outcome
        elif outcome:
            raise SystemExit(f"\n{outcome} of the answers were not as expected. They are marked above.")

    async def _show(self, cleanup: contextlib.AsyncExitStack) -> int:
        """Returns the number of unexpected answers."""
        listener = cleanup.enter_context(listen(self._port))
        _, port = listener.getsockname()
        dsn = self._database
        if dsn is None:
            say("Starting a temporary PostgreSQL.")
            dsn = cleanup.enter_context(EmbeddedPostgres(fsync="off")).dsn()
        company = await cleanup.enter_async_context(temporary_company(dsn))
        say(f"The company is in the schemas {company.schema}*, which are dropped at the end.")
        await cleanup.enter_async_context(serving(company, listener))
        say(f"Serving on http://{HOST}:{port}")
        say(f"DEMO ONLY: sign-in has no passwords, and believes the {HEADER} header.")

        script = Script(company, port)
        await script.play()
        if script.surprises:
            return script.surprises
        self._finished = True
        say(f"\nAll {script.requests} answers were as expected.")
        if not self._once:
            script.suggest()
            await asyncio.Event().wait()
        return 0


@contextlib.contextmanager
def _on_stop_signals(handler: Callable[[int, object], None]) -> Iterator[None]:
    with contextlib.ExitStack() as restore:
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            # An ignored SIGHUP stays so: that is how nohup works.
            if number and not (name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield
