"""What the console says, and with which status, when a request fails."""

import logging
from http import HTTPStatus
from typing import Final, NamedTuple

from ..errors import Conflict, Denied, HAuthError, InvalidInput, NotFound, Unavailable

logger: Final = logging.getLogger("asgi_hauth.console")

_STATUSES: Final = (
    (Denied, HTTPStatus.FORBIDDEN),
    (NotFound, HTTPStatus.NOT_FOUND),
    (InvalidInput, HTTPStatus.BAD_REQUEST),
    (Conflict, HTTPStatus.CONFLICT),
)


class BadRequest(HAuthError):
    """The request is wrong as HTTP, in a way that has a status of its own."""

    def __init__(self, status: HTTPStatus, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class Failure(NamedTuple):
    """An error as its HTTP response states it."""

    status: HTTPStatus
    detail: str
    headers: dict[str, str]


def failure_of(error: HAuthError) -> Failure:
    if isinstance(error, BadRequest):
        return Failure(error.status, str(error), {})
    for kind, status in _STATUSES:
        if isinstance(error, kind):
            return Failure(status, str(error), {})
    # The rest can name hosts, tables and settings, so their text goes to the log alone.
    if isinstance(error, Unavailable):
        logger.warning("The console could not answer: %r", error)
        detail = (
            "The database did not answer in time. Try again in a moment. "
            "If you were making a change, it may have been made; sending it twice does no harm."
        )
        return Failure(HTTPStatus.SERVICE_UNAVAILABLE, detail, {"Retry-After": "1"})
    logger.error("The console is not set up correctly: %r", error)
    detail = "The console is not set up correctly. The server's log has the cause and the fix."
    return Failure(HTTPStatus.INTERNAL_SERVER_ERROR, detail, {})
