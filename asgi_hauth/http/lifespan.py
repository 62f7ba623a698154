"""Adds our start-up and shutdown around the app's own, whether or not the app speaks the protocol."""

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..errors import HAuthError
from .refusals import logger
from .routing.adapter import LifespanStep


class Lifespan:
    """One lifespan connection, relayed between the server and the app."""

    def __init__(self, start: LifespanStep, stop: LifespanStep, receive: Receive, send: Send) -> None:
        self._start, self._stop = start, stop
        self._receive, self._send = receive, send
        self._received: list[str] = []
        self._answered: list[str] = []
        self._failure: Exception | None = None

    async def run(self, app: ASGIApp, scope: Scope) -> None:
        try:
            await app(scope, self._app_receive, self._app_send)
        except Exception as error:
            # To raise before reading anything is how an app says that it has no lifespan.
            if self._received and not self._failure:
                await self._stop()
                raise
            logger.debug("The app's lifespan ended with %r.", error)
        if not self._answered:
            if not self._received:
                await self._app_receive()
            await self._app_send({"type": "lifespan.startup.complete"})
        if self._failure:
            await self._stop()
            known = isinstance(self._failure, HAuthError)
            message = str(self._failure) if known else repr(self._failure)
            # Hypercorn raises from this call, and starts regardless unless that error gets back to it.
            await self._send({"type": "lifespan.startup.failed", "message": message})
            raise self._failure
        if self._answered == ["lifespan.startup.complete"]:
            if "lifespan.shutdown" not in self._received:
                await self._app_receive()
            await self._app_send({"type": "lifespan.shutdown.complete"})

    async def _app_receive(self) -> Message:
        # The app did start, so it gets an orderly shutdown before the server hears of our failure.
        message = {"type": "lifespan.shutdown"} if self._failure else await self._receive()
        self._received.append(message["type"])
        return message

    async def _app_send(self, message: Message) -> None:
        if not message["type"].startswith("lifespan."):
            raise RuntimeError(f"{message['type']} is no answer to a lifespan event.")
        self._answered.append(message["type"])
        if message["type"] != "lifespan.startup.complete":
            await self._stop()
        else:
            try:
                await self._start()
            except Exception as error:
                self._failure = error
        if not self._failure:
            await self._send(message)
