"""Joining a transaction that SQLAlchemy manages, sync or async."""

import weakref
from collections.abc import Iterator
from functools import partial
from typing import Any

import asyncpg
from sqlalchemy import Connection, Table, inspect
from sqlalchemy.exc import DBAPIError, UnboundExecutionError
from sqlalchemy.orm import Mapper, Session, scoped_session
from sqlalchemy.util import await_only

from ...errors import InvalidInput
from ...model import Model
from .joined import CommitWaiter, Joined, adapted, is_instance

# SQLAlchemy's "commit" event comes before the commit, and a session's "after_commit" also comes for
# savepoints and for transactions that it merely joined. Every real commit goes through one of these.
_COMMITS = ("_commit_impl", "_commit_twophase_impl")


async def join_async(given: Any, model: Model, flush: bool) -> Joined:
    if is_instance(given, "sqlalchemy", "async_scoped_session"):
        given = given()
    joined: Joined = await given.run_sync(_join, model, flush)
    return joined


def join_sync(given: Any, model: Model, flush: bool) -> Joined:
    return _join(given() if isinstance(given, scoped_session) else given, model, flush, sync_only=True)


def _join(given: Session | Connection, model: Model, flush: bool, sync_only: bool = False) -> Joined:
    bind = _bind_of(given, model) if isinstance(given, Session) else given
    dialect = bind.dialect
    if sync_only and dialect.is_async:
        raise InvalidInput("That belongs to an async engine. Pass its AsyncSession to the awaited call.")
    if isinstance(given, Session) and flush:
        given.flush()
    connection = given.connection({"bind": bind}) if isinstance(given, Session) else given
    if connection.closed or connection.invalidated:
        raise InvalidInput("That connection is closed or invalidated. Pass an open one.")
    # Otherwise SQLAlchemy would see nothing to commit.
    transaction = connection.get_transaction() or connection.begin()
    if not transaction.is_active:
        # After a failed commit, its rollback sends nothing, and the next commit would save our write.
        raise InvalidInput("That connection's transaction has failed. Roll it back first.")
    driver = connection.connection.driver_connection
    if isinstance(driver, asyncpg.Connection) and not driver.is_in_transaction():
        # SQLAlchemy sends BEGIN only with its first statement; before that, our write would commit alone.
        connection.exec_driver_sql("SELECT 1")

    def wrap_error(error: Exception) -> Exception:
        wrapped = DBAPIError.instance(None, None, error, dialect.loaded_dbapi.Error, dialect=dialect)
        return wrapped if isinstance(wrapped, Exception) else error

    return Joined(adapted(driver, wrap_error), partial(_on_commit, connection), lambda: transaction.is_active)


def _bind_of(session: Session, model: Model) -> Any:
    """The engine or connection through which the session reaches the model's tables."""
    # Private before SQLAlchemy 2.1.
    binds = getattr(session, "binds", None) or getattr(session, "_Session__binds", {})
    names = {entity.table.split(".", 1)[-1] for entity in model.entities.values()}
    found = set()
    for key in binds:
        if isinstance(key, Table) and key.name in names:
            found.add(session.get_bind(clause=key))
        for mapper in _mappers_under(key):
            if any(table.name in names for table in mapper.tables):
                found.add(session.get_bind(mapper))
    if not found:
        try:
            return session.get_bind()
        except UnboundExecutionError:
            found = set(binds.values())
    if len(found) != 1:
        raise InvalidInput(
            "We cannot tell which of this session's engines holds the model's tables. Flush it, and pass "
            'the connection that session.connection(bind_arguments={"mapper": YourClass}) gives.'
        )
    return found.pop()


def _mappers_under(key: object) -> Iterator[Mapper[Any]]:
    """A key of `binds=` can be a base class that is not mapped itself."""
    if isinstance(mapper := inspect(key, raiseerr=False), Mapper):
        yield mapper
    elif isinstance(key, type):
        subclasses: list[type] = type.__subclasses__(key)
        for subclass in subclasses:
            yield from _mappers_under(subclass)


class _CommitHook:
    """Takes the place of one connection's commit, for one transaction."""

    def __init__(self, connection: Connection) -> None:
        # Weak, so that a connection that is dropped still goes back to its pool at once.
        self.transaction = weakref.ref(connection.get_transaction())
        self._connection = weakref.ref(connection)
        self.waiters: set[CommitWaiter] = set()

    def __call__(self, method: str, *args: object, **options: object) -> None:
        connection = self._connection()
        assert connection is not None
        is_ours = connection.get_transaction() is self.transaction()
        getattr(type(connection), method)(connection, *args, **options)
        for waiter in self.waiters if is_ours else ():
            if connection.dialect.is_async:
                await_only(waiter.after_commit())
            else:
                waiter.after_commit_blocking()


def _on_commit(connection: Connection, waiter: CommitWaiter) -> None:
    hook = vars(connection).get("_hauth_hook")
    if hook is None or hook.transaction() is not connection.get_transaction():
        hook = _CommitHook(connection)
        vars(connection).update({method: partial(hook, method) for method in _COMMITS}, _hauth_hook=hook)
    hook.waiters.add(waiter)
