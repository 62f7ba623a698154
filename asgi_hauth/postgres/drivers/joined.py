"""What joining the caller's transaction gives us, and the drivers' own connections."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, cast

import asyncpg

from ...errors import InvalidInput
from .adapter import Adapter
from .asyncpg import Connection, is_open


class CommitWaiter(Protocol):
    """Waits until every worker honours what was just committed. It does not raise."""

    async def after_commit(self) -> None: ...

    def after_commit_blocking(self) -> None: ...


@dataclass(frozen=True)
class Joined:
    """The caller's connection, ready for our queries."""

    connection: Connection
    # Has the commit wait, where the library tells us of it.
    on_commit: Callable[[CommitWaiter], None] = lambda waiter: None
    # False once the library may have lent the connection to someone else.
    is_held: Callable[[], bool] = lambda: True


def is_instance(value: object, package: str, *names: str) -> bool:
    """By name, so that a library is imported only by those who use it."""
    # Not `type(value)`: tracing wraps connections in proxies.
    bases = value.__class__.__mro__
    return any(base.__module__.partition(".")[0] == package and base.__name__ in names for base in bases)


def adapted(driver: object, wrap_error: Callable[[Exception], Exception] | None = None) -> Connection:
    """A driver's own connection, in the shape of asyncpg's."""
    adapter: Adapter
    if isinstance(driver, asyncpg.Connection):
        if not is_open(driver):
            raise InvalidInput("connection= is closed, or has gone back to its pool. Pass an open one.")
        return driver
    if is_instance(driver, "psycopg", "Connection", "AsyncConnection"):
        from .psycopg import Psycopg

        adapter = Psycopg(driver)  # type: ignore[arg-type]
    elif is_instance(driver, "psycopg2", "connection"):
        from .psycopg2 import Psycopg2

        adapter = Psycopg2(driver)
    else:
        raise InvalidInput(
            f"We cannot join a transaction on {type(driver)}. Connect to PostgreSQL with psycopg, psycopg2 "
            "or asyncpg."
        )
    if wrap_error:
        adapter.wrap_error = wrap_error
    return cast("Connection", adapter)
