"""Opening a connection as a DSN says, and telling a wrong setting from a server that is down."""

from __future__ import annotations

import asyncio
import contextlib
import random
import re
import socket
import ssl
from typing import Any

import asyncpg

from ...errors import ConfigurationError
from .dsn import Dsn, Server, UnusableDsn, read_dsn

_NOT_THIS_SERVER = (OSError, asyncpg.CannotConnectNowError, asyncpg.TargetServerAttributeNotMatched)
_SETTING_REFUSED = (
    asyncpg.CantChangeRuntimeParamError,
    asyncpg.ClientConfigurationError,
    asyncpg.DataError,
    asyncpg.InvalidNameError,
    asyncpg.PostgresSyntaxError,
    asyncpg.UndefinedObjectError,
)
_LOGIN_REFUSED = (
    asyncpg.InvalidAuthorizationSpecificationError,
    asyncpg.InvalidCatalogNameError,
    ssl.SSLCertVerificationError,
)
# Those that the system lacks are passed over, as libpq does.
_TCP_OPTIONS = {
    "keepalives_idle": getattr(socket, "TCP_KEEPIDLE", getattr(socket, "TCP_KEEPALIVE", None)),
    "keepalives_interval": getattr(socket, "TCP_KEEPINTVL", None),
    "keepalives_count": getattr(socket, "TCP_KEEPCNT", None),
    "tcp_user_timeout": getattr(socket, "TCP_USER_TIMEOUT", None),
}


async def open_connection(dsn: Dsn, name: str | None = None, **arguments: Any) -> asyncpg.Connection[Any]:
    """`name` is the application name where the DSN gives none. The arguments are asyncpg's."""
    if name := dsn.application_name or name:
        arguments["server_settings"] = {"application_name": name}
    if dsn.connect_timeout:
        arguments["timeout"] = dsn.connect_timeout
    *others, last = random.sample(dsn.servers, len(dsn.servers)) if dsn.in_random_order else dsn.servers
    for server in others:
        with contextlib.suppress(*_NOT_THIS_SERVER):
            return await _open_at(dsn, server, arguments)
    return await _open_at(dsn, last, arguments)


async def open_first_connection(dsn: Dsn, name: str) -> asyncpg.Connection[Any]:
    """Until a login has worked once, a server that turns it down shows a mistake rather than an outage."""
    try:
        return await open_connection(dsn, name, statement_cache_size=0)
    except (*_LOGIN_REFUSED, ConnectionError) as error:
        if isinstance(error, ConnectionError) and "rejected SSL upgrade" not in str(error):
            raise
        problem = _without_password(dsn, error)
        raise ConfigurationError(f"Cannot log in to the database: {problem}. Correct the DSN.") from None


async def require_usable(text: str, patience: float) -> None:
    """Raises if the server says in time that one of the DSN's settings can never work."""
    dsn = read_dsn(text)
    with contextlib.suppress(OSError, asyncpg.PostgresError, asyncpg.InterfaceError, *_NOT_THIS_SERVER):
        async with asyncio.timeout(patience):
            (await open_connection(dsn)).terminate()


async def _open_at(dsn: Dsn, server: Server, arguments: dict[str, Any]) -> asyncpg.Connection[Any]:
    try:
        connection: asyncpg.Connection[Any] = await asyncpg.connect(
            dsn.url, host=server.host, port=server.port, **arguments
        )
    except (*_SETTING_REFUSED, asyncpg.ProtocolViolationError, UnicodeError) as error:
        # PgBouncer has one code for all of its errors.
        if isinstance(error, asyncpg.ProtocolViolationError) and "startup parameter" not in str(error):
            raise
        raise UnusableDsn(_without_password(dsn, error)) from None
    try:
        _tune_socket(connection, dsn.socket_options)
    except BaseException:
        connection.terminate()
        raise
    return connection


def _tune_socket(connection: Any, options: dict[str, int]) -> None:
    # asyncpg has neither these options nor a public way to its socket.
    stream = connection._transport.get_extra_info("socket")
    if stream is None or stream.family not in (socket.AF_INET, socket.AF_INET6):
        return
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, options.get("keepalives") != 0)
    for name, option in _TCP_OPTIONS.items():
        if option is not None and options.get(name):
            try:
                stream.setsockopt(socket.IPPROTO_TCP, option, options[name])
            except OSError as error:
                raise UnusableDsn(f"this system refuses the value of {name}: {error.strerror}") from None


def _without_password(dsn: Dsn, error: Exception) -> str:
    text = str(error).rstrip(".")
    return re.sub(rf"(?<!\w){re.escape(dsn.password)}(?!\w)", "***", text) if dsn.password else text
