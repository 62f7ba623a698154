"""Each kind of connection that `connection=` takes, behind one async face.

A sync one lives on a thread of its own, as in a sync handler.
"""

import asyncio
import contextlib
import inspect
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from urllib.parse import parse_qsl, urlsplit

import asyncpg
import django.db
import psycopg
import psycopg2
import psycopg2.extras
import sqlalchemy
import sqlmodel
from psycopg.adapt import Dumper, Loader
from psycopg.rows import dict_row
from sqlalchemy import NullPool, create_engine, text
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_sessionmaker, create_async_engine
from sqlalchemy.orm import Session, scoped_session, sessionmaker

from .http.apps import django_with

SQLALCHEMY_SYNC = ["Session", "Session psycopg2", "Connection", "Connection psycopg2", "scoped", "SQLModel"]
SQLALCHEMY_ASYNC = ["AsyncSession", "AsyncSession asyncpg", "AsyncConnection", "async_scoped"]
SYNC = ["psycopg", "psycopg2", "Django", *SQLALCHEMY_SYNC]
ASYNC = ["asyncpg", "psycopg async", *SQLALCHEMY_ASYNC]
KINDS = [*SYNC, *ASYNC]
# One of each adapter, and of each library on top of one.
ADAPTERS = ["psycopg", "psycopg2", "psycopg async"]
LIBRARIES = [*ADAPTERS, "Django", "Session psycopg2", "AsyncSession"]

_OUR_TYPES = (16, 20, 23, 25, 701, 1009, 1184)


class Garbling(Loader):
    def load(self, data):
        return "garbled"


class Shouting(Dumper):
    def dump(self, obj):
        return obj.upper().encode()


def with_driver(dsn, driver):
    return f"postgresql+{driver}:{dsn.partition(':')[2]}"


def django_settings(dsn):
    url = urlsplit(dsn)
    query = dict(parse_qsl(url.query))
    login = {"NAME": url.path[1:], "USER": url.username, "PASSWORD": url.password}
    place = {"HOST": query.get("host", url.hostname), "PORT": query.get("port", url.port)}
    return {"ENGINE": "django.db.backends.postgresql", **login, **place}


class Caller:
    """An application with an open transaction. Bare connections get odd factories and loaders."""

    def __init__(self, kind):
        self.kind, self.is_async = kind, kind in ASYNC
        self._thread = ThreadPoolExecutor(1)

    async def run(self, work, *args, **options):
        if not self.is_async:
            return await asyncio.wrap_future(self._thread.submit(work, *args, **options))
        result = work(*args, **options)
        return await result if inspect.isawaitable(result) else result

    async def write(self, authz, call, *args, actor=None, **options):
        target = authz if self.is_async else authz.blocking
        target = target.acting_as(actor) if actor else target
        return await self.run(getattr(target, call), *args, connection=self.connection, **options)

    async def execute(self, sql):
        await self.run(self._execute, sql)

    async def open(self, dsn):
        if self.kind == "asyncpg":
            self.connection = connection = await asyncpg.connect(dsn)
            self._execute, self._close = connection.execute, connection.terminate
            self._end = lambda how: connection.execute(f"{how}; BEGIN")
            await connection.execute("BEGIN")
        elif self.kind == "psycopg async":
            self._use_psycopg(await psycopg.AsyncConnection.connect(dsn, row_factory=dict_row))
        else:
            await self.run(self._open, dsn)

    async def commit(self):
        await self.run(self._end, "commit")

    async def rollback(self):
        await self.run(self._end, "rollback")

    async def close(self):
        with contextlib.suppress(django.db.Error, sqlalchemy.exc.DBAPIError):
            await self.run(self._close)
        self._thread.shutdown()

    def _end(self, how):
        return getattr(self.connection, how)()

    def _open(self, dsn):
        if self.kind == "psycopg":
            self._use_psycopg(psycopg.connect(dsn, row_factory=dict_row, cursor_factory=psycopg.ClientCursor))
        elif self.kind == "psycopg2":
            self.connection = connection = psycopg2.connect(
                dsn, cursor_factory=psycopg2.extras.RealDictCursor
            )
            garbling = psycopg2.extensions.new_type(_OUR_TYPES, "GARBLED", lambda *_: "garbled")
            psycopg2.extensions.register_type(garbling, connection)
            self._execute, self._close = lambda sql: connection.cursor().execute(sql), connection.close
        elif self.kind == "Django":
            self._open_django(dsn)
        else:
            return self._open_sqlalchemy(dsn)

    def _use_psycopg(self, connection):
        for oid in _OUR_TYPES:
            connection.adapters.register_loader(oid, Garbling)
        connection.adapters.register_dumper(str, Shouting)
        self.connection, self._execute, self._close = connection, connection.execute, connection.close

    def _open_django(self, dsn):
        django_with([])  # for its settings
        own = django.db.ConnectionHandler({"default": django_settings(dsn)})["default"]
        django.db.connections["default"] = own  # for this thread alone
        self.connection, self._close = django.db.connection, own.close
        self._execute = lambda sql: own.cursor().execute(sql)
        atomic = django.db.transaction.atomic()

        def end(how):
            django.db.transaction.set_rollback(how == "rollback")
            atomic.__exit__(None, None, None)
            atomic.__enter__()

        self._end = end
        atomic.__enter__()

    def _open_sqlalchemy(self, dsn):
        name, _, driver = self.kind.partition(" ")
        create = create_async_engine if self.is_async else create_engine
        engine = create(with_driver(dsn, driver or "psycopg"), poolclass=NullPool)
        self.connection = connection = {
            "Session": partial(Session, engine),
            "Connection": engine.connect,
            "scoped": lambda: scoped_session(sessionmaker(engine)),
            "SQLModel": partial(sqlmodel.Session, engine),
            "AsyncSession": partial(AsyncSession, engine),
            "AsyncConnection": engine.connect,
            "async_scoped": lambda: async_scoped_session(async_sessionmaker(engine), lambda: "one scope"),
        }[name]()
        self._execute = lambda sql: getattr(connection, "exec", connection.execute)(text(sql))
        self._close = connection.close
        return connection.start() if name == "AsyncConnection" else None


@contextlib.asynccontextmanager
async def calling(kind, dsn):
    caller = Caller(kind)
    await caller.open(dsn)
    try:
        yield caller
    finally:
        await caller.close()
