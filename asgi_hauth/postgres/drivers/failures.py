"""What the driver raises, and what we make of it."""

import asyncpg

from ...errors import ConfigurationError, HAuthError, NotInstalled, Unavailable
from .dsn import UnusableDsn

INSTALL_HINT = "Run `hauth install`, or `await authorizer.install()`."
TIMED_OUT = "The database did not answer in time. Try again, or raise timeout=."
CLOSED = "The authorizer was closed while this call was running. Call again."

FAILURES = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)
_MISSING = (
    asyncpg.InvalidSchemaNameError,
    asyncpg.UndefinedColumnError,
    asyncpg.UndefinedFunctionError,
    asyncpg.UndefinedTableError,
)


def explained(error: Exception) -> HAuthError:
    """A driver's failure as one of our errors."""
    if isinstance(error, _MISSING):
        return NotInstalled(f"The database does not match the model: {error}. {INSTALL_HINT}")
    if isinstance(error, asyncpg.InsufficientPrivilegeError):
        return ConfigurationError(f"The database role lacks a privilege: {error}. Grant it that privilege.")
    if isinstance(error, asyncpg.ClientConfigurationError):
        return UnusableDsn(str(error))
    if getattr(error, "sqlstate", None) == "HA001":  # raised by our own SQL, in words for the user
        return ConfigurationError(str(error))
    if isinstance(error, TimeoutError):
        return Unavailable(TIMED_OUT)
    return Unavailable(f"The database failed: {type(error).__name__}: {error}")
