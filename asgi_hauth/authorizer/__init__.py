"""The facade."""

from collections.abc import Callable, Coroutine
from copy import copy
from dataclasses import replace
from typing import Any, Protocol, Self, TypeVar

import asyncpg
from aiocache.base import BaseCache

from ..admin.management import Management
from ..core.subjects import User, as_principal
from ..engine.loops import refuse_on_loop
from ..engine.runtime import Settings
from ..engine.runtimes import Runtimes
from ..errors import ConfigurationError, shown
from ..model import Model
from ..postgres.drivers.asyncpg import Source
from ..postgres.drivers.urls import LateDsn, Url, dsn_text
from ..postgres.row_filter import RowFilter
from ..postgres.statements import Statements
from .blocking import BlockingAuthorizer, calls_of
from .calls import INSTALL_SECONDS as INSTALL_SECONDS
from .calls import MAX_PARAMETER as MAX_PARAMETER
from .calls import Calls

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Actor(Management):
    """The management calls, limited to one user's own authority. Made by `Authorizer.acting_as`."""


class Authorizer(Calls):
    """Answers who may do what. Its own calls are trusted; what a user asks for goes through `acting_as`."""

    blocking: BlockingAuthorizer
    """The same calls as plain functions, for code that is not async."""

    def __init__(
        self,
        model: Model,
        database: Source | Url | LateDsn,
        *,
        cache: Any = None,
        listen_dsn: Url | None = None,
        lease: float = 1.0,
        timeout: float = 2.0,
        schema: str = "hauth",
        cache_size: int = 500_000,
    ) -> None:
        if not isinstance(model, Model):
            raise ConfigurationError(f"The first argument is a Model, not {shown(model)}.")
        source = _source(database)
        listen_text = None if listen_dsn is None else dsn_text(listen_dsn)
        if listen_dsn is not None and listen_text is None:
            raise ConfigurationError(f"listen_dsn is a DSN, not {type(listen_dsn)}.")
        if not isinstance(cache, BaseCache | None):
            raise ConfigurationError(f"cache is an aiocache cache, such as RedisCache(), not {type(cache)}.")
        _require_range("lease", lease, 0.05, 60)
        _require_range("timeout", timeout, 0.01, 3600)
        _require_range("cache_size", cache_size, 1, 10**9)
        if listen_text is None and isinstance(source, str):
            listen_text = source
        late = database if isinstance(database, LateDsn) else None
        sql, size = Statements(schema), int(cache_size)
        self._start(Settings(model, source, cache, listen_text, lease, timeout, sql, size, late))

    def _start(self, settings: Settings) -> None:
        super().__init__(Runtimes(settings))
        self._bind_blocking()

    def _bind_blocking(self) -> None:
        self.blocking = BlockingAuthorizer(self, self._runtimes, lambda user: self.acting_as(user))

    def __setstate__(self, state: Any) -> None:
        # For `copy`: the original's `blocking` would go on asking the original.
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        vars(self).update(attributes)
        for name, value in slots.items():
            setattr(self, name, value)
        self._bind_blocking()

    def __deepcopy__(self, memo: object) -> Self:
        # Some frameworks deep-copy a router's middleware, and connections cannot be copied.
        return self

    def acting_as(self, user: User) -> Actor:
        """The management calls under that user's authority."""
        return Actor(self.model, self._runtimes, as_principal(user))


# For our own integrations. As methods, these would be promises to users.


def runtimes_of(authorizer: Authorizer) -> Runtimes:
    return authorizer._runtimes


class FilterBuilder(Protocol[T_co]):
    """Spells the predicate of `where` with an ORM's own columns and parameters."""

    def column(self, name: str, /) -> str:
        """The text that stands for that column of the entity's table."""

    def bind(self, value: object, sql_type: str, /) -> str:
        """The text that stands for that value."""

    def finish(self, predicate: str, /) -> T_co:
        """The ORM's own object for the whole."""


def filtered(
    authorizer: Authorizer | BlockingAuthorizer,
    user: User | None,
    action: str,
    entity: str,
    builder: Callable[[], FilterBuilder[T]],
) -> T | Coroutine[Any, Any, T]:
    """An ORM's filter: at once for `authz.blocking`, and otherwise as a coroutine."""

    def spelled(made: FilterBuilder[T], rows: RowFilter) -> T:
        return made.finish(rows.predicate(entity, made.column, made.bind, for_application=True))

    if isinstance(authorizer, BlockingAuthorizer):
        refuse_on_loop("where(authz.blocking, ...)", "where(authz, ...)")
        calls, made = calls_of(authorizer), builder()
        _, rows = calls._runtimes.active().ask(lambda: calls._allowed_rows(user, action, entity))
        return spelled(made, rows)

    async def awaited() -> T:
        made = builder()
        _, rows = await authorizer._allowed_rows(user, action, entity)
        return spelled(made, rows)

    return awaited()


def outside_the_app(authorizer: Authorizer, dsn: str | None, least_timeout: float) -> Authorizer | None:
    """A twin for the command line, on `dsn` or its own. None if it would need the app's pool."""
    own = authorizer._runtimes.declared if dsn else authorizer._runtimes.settings
    database = dsn or own.database
    if not isinstance(database, str):
        return None
    twin = copy(authorizer)
    for name in vars(authorizer).keys() & dir(Authorizer):
        delattr(twin, name)  # wrapped by telemetry, and so still bound to the original
    timeout = max(own.timeout, least_timeout)
    twin._start(replace(own.on_database(database), timeout=timeout, shared_cache=None))
    return twin


def _source(database: Source | Url | LateDsn) -> Source:
    if isinstance(database, LateDsn):
        return ""
    if text := dsn_text(database):
        return text
    if isinstance(database, asyncpg.Pool) or callable(database):
        return database
    # By type alone: the value may hold a password.
    raise ConfigurationError(
        f"database is a DSN, an asyncpg pool or a callable that returns one, not {type(database)}. "
        "Of a SQLAlchemy engine, pass engine.url."
    )


def _require_range(name: str, value: object, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise ConfigurationError(f"{name} is a number from {least:g} to {most:g}, not {shown(value)}.")
