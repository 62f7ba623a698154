"""`testing.using`, a database that changes, and tables that are made anew for each test."""

import asyncio
import contextlib
import copy
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import psycopg
import pytest
from fastapi import FastAPI
from sqlalchemy import Column, Integer, MetaData, NullPool, Table, create_engine
from sqlalchemy.orm import Session
from starlette.testclient import TestClient

from asgi_hauth import (
    ConfigurationError,
    Entity,
    Group,
    HAuthMiddleware,
    InvalidInput,
    Model,
    NotInstalled,
    Unavailable,
    requires,
)
from asgi_hauth.postgres.drivers.urls import LateDsn
from asgi_hauth.testing import using

from . import company
from .callers import ADAPTERS, KINDS, calling, with_driver
from .databases import blocked, connected, fresh_database
from .engine.waiting import KEEPER, MOVE_AWAY, RECEIVES, backends, until, warm

NOWHERE = "postgresql:///none?host=/nonexistent"


@pytest.mark.parametrize("kind", KINDS)
async def test_all_goes_through_the_transaction_install_included(db, dsn, authorizers, kind):
    await db.execute(company.TABLES)
    authz = authorizers(database=NOWHERE)
    async with calling(kind, dsn) as caller:
        with contextlib.ExitStack() as block:
            await caller.run(block.enter_context, using(authz, caller.connection))
            with pytest.raises(NotInstalled):
                await authz.check(*RECEIVES)
            await authz.install()
            assert await caller.write(authz, "grant", *KEEPER)
            assert await asyncio.gather(*(authz.check(*RECEIVES) for _ in range(5))) == [True] * 5
            assert await asyncio.to_thread(authz.blocking.objects, "ann", "view", "warehouse") == [1, 2]
            await caller.execute(MOVE_AWAY)
            assert not await authz.check(*RECEIVES)
            await caller.execute("DELETE FROM branches WHERE id = 5")
            assert await authz.grants() == []
        await caller.rollback()
    assert await db.fetchval("SELECT to_regnamespace('hauth')") is None


@pytest.mark.parametrize("kind", ADAPTERS)
async def test_every_read_gives_what_it_does_on_asyncpg(studio, db, dsn, kind):
    await db.execute("INSERT INTO memberships VALUES (2, 'bob', 'admin', false, 'infinity')")
    await studio.grant("cy", "admin", "org:1", expires=datetime(2999, 1, 1, tzinfo=UTC))
    await studio.add_member(Group('a "b", {c}'), "dan")
    await studio.acting_as("cy").grant("dan", "viewer", "task:1", expires=datetime(2998, 1, 1, tzinfo=UTC))

    async def reads():
        cy, users = studio.acting_as("cy"), ("ann", "bob", "cy", "dan", "olga", "sue", "tom", None)
        return [
            [await studio.actions_many(user, ["task:1", "project:3", "org:2"]) for user in users],
            [await studio.objects(user, "view", "project") for user in users],
            [await studio.explain(user, "edit", "task:1") for user in users],
            await studio.users("view", "task:1"),
            await studio.allowed_groups("view", "project:3"),
            await studio.grants(derived=True),
            await studio.grants(unbacked=True),
            await studio.history(since=datetime(2000, 1, 1, tzinfo=UTC)),
            await studio.groups(),
            await studio.members(Group("members", of="team:1")),
            await cy.grants(),
            await cy.history(),
            await cy.grantable_roles("task:1"),
            await cy.subtrees(),
            await cy.browse("project", parent="org:1", search="1"),
            await cy.trail("task:1"),
            [finding for finding in await studio.diagnose() if "aching" not in str(finding)],
        ]

    expected = await reads()
    async with calling(kind, dsn) as caller:
        with using(studio, caller.connection):
            assert await reads() == expected


async def test_warm_caches_are_passed_over_inside_the_block_and_untouched_after_it(authz, dsn):
    await authz.grant(*KEEPER)

    async def answers():
        both = [
            authz.check(*RECEIVES),
            *(asyncio.to_thread(authz.blocking.check, *RECEIVES) for _ in range(6)),
        ]
        return {await answer for answer in both}

    await warm(authz)
    assert await answers() == {True}
    async with calling("psycopg", dsn) as caller:
        with pytest.raises(ZeroDivisionError), using(authz, caller.connection):
            await caller.execute(MOVE_AWAY)
            assert await answers() == {False}
            raise ZeroDivisionError
        assert await answers() == {True}


async def test_copy_of_the_authorizer_passes_over_its_warm_cache_too(authz, db):
    twin = copy.copy(authz)
    await authz.grant(*KEEPER)
    await warm(twin)
    async with db.transaction():
        with using(authz, db):
            await db.execute(MOVE_AWAY)
            assert not await twin.check(*RECEIVES)


async def test_write_that_is_running_as_the_block_ends_is_rolled_back_too(authz, dsn, monkeypatch):
    monkeypatch.setattr("asgi_hauth.admin.granting.CHUNK", 1)
    halfway = threading.Event()

    def pause(_):
        halfway.set()
        time.sleep(0.1)

    def a_test():
        with psycopg.connect(dsn, autocommit=True) as connection, ThreadPoolExecutor() as pool:
            with connection.transaction(force_rollback=True), using(authz, connection):
                grants = [(f"user {n}", "full-access", "root") for n in range(2)]
                writing = pool.submit(authz.blocking.grant_many, grants, progress=pause)
                assert halfway.wait(30)
            return writing.exception()

    error = await asyncio.to_thread(a_test)
    assert (len(await authz.grants()), error) == (0, None)


async def test_write_that_the_block_cannot_wait_for_loses_its_connection(authz, dsn, db):
    with contextlib.closing(psycopg.connect(dsn)) as connection:
        async with db.transaction():
            await db.execute("SELECT FROM branches FOR UPDATE")
            with using(authz, connection):
                writing = asyncio.create_task(authz.grant(*KEEPER))
                await blocked(writing, db)
        with pytest.raises(Unavailable):
            await writing
        with pytest.raises(psycopg.OperationalError):
            connection.commit()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
async def test_forked_child_leaves_the_tests_connection_alone(authz, dsn):
    def a_test():
        with psycopg.connect(dsn) as connection, using(authz, connection):
            if (pid := os.fork()) == 0:
                try:
                    authz.blocking.grant(*KEEPER)
                finally:
                    os._exit(0 if isinstance(sys.exception(), ConfigurationError) else 1)
            return os.waitpid(pid, 0)[1], authz.blocking.grants()

    assert await asyncio.to_thread(a_test) == (0, [])


async def test_async_app_behind_test_client_sees_a_sync_sessions_transaction(authz, dsn):
    app = FastAPI(openapi_url=None)

    @app.post("/warehouses/{id}/share")
    @requires("warehouse", "receive")
    def share(id: int):
        authz.blocking.grant("bob", "warehouse-keeper", ("warehouse", id), connection=app.state.session)
        app.state.session.commit()

    guarded = HAuthMiddleware(app, authorizer=authz, identify=lambda request: request.headers["user"])

    def a_test():
        with create_engine(with_driver(dsn, "psycopg"), poolclass=NullPool).connect() as connection:
            with using(authz, connection), TestClient(guarded) as client:
                app.state.session = Session(connection, join_transaction_mode="create_savepoint")
                connection.exec_driver_sql("INSERT INTO warehouses VALUES (9, 'New', 5)")
                authz.blocking.grant(*KEEPER)
                sent = [
                    client.post("/warehouses/9/share", headers={"user": u}) for u in ("bob", "ann", "bob")
                ]
            return [response.status_code for response in sent]

    assert await asyncio.to_thread(a_test) == [403, 200, 200]
    assert await authz.grants() == []


async def test_connection_without_a_transaction_is_refused(authz, db, dsn):
    refused = pytest.raises(InvalidInput, match="open transaction")
    with refused, psycopg.connect(dsn, autocommit=True) as connection, using(authz, connection):
        pass
    with using(authz, db), pytest.raises(InvalidInput, match="open transaction"):
        await authz.grant(*KEEPER)
    async with calling("Session", dsn) as caller:
        with using(authz, caller.connection), pytest.raises(InvalidInput, match="open transaction"):
            await caller.commit()
            await authz.grant(*KEEPER)
    assert await authz.grants() == []


async def test_async_connection_is_refused_on_another_loop(authz, db):
    async with db.transaction():
        with using(authz, db), pytest.raises(ConfigurationError, match="another event loop"):
            await asyncio.to_thread(asyncio.run, authz.check(*RECEIVES))


async def test_late_dsn_leaves_the_earlier_database_alone(authz, authorizers, db, dsn, server_dsn):
    await authz.grant(*KEEPER)
    await authz.close()
    named = [dsn]
    following = authorizers(database=LateDsn(lambda: named[-1]))
    await warm(following)
    assert all([await asyncio.to_thread(following.blocking.check, *RECEIVES) for _ in range(6)])
    await asyncio.to_thread(following.blocking.sync)
    actor = following.acting_as("ann")
    async with fresh_database(server_dsn) as later, connected(later) as later_db:
        await later_db.execute(company.TABLES)
        await authorizers(database=later).install()
        named.append(later)
        assert not await following.check(*RECEIVES)
        assert not await asyncio.to_thread(following.blocking.check, *RECEIVES)
        await asyncio.to_thread(following.blocking.grant, "ann", "full-access", "root")
        await actor.grant("bob", "full-access", "root")
        counts = [await each.fetchval("SELECT count(*) FROM hauth.grants") for each in (db, later_db)]
        assert counts == [1, 2]

        async def has_left():
            return not await backends(db)

        await until(has_left)
        await following.close()


async def test_tables_can_be_dropped_and_made_for_each_test(authorizers, dsn):
    tables = MetaData()
    things = Table("things", tables, Column("id", Integer, primary_key=True))
    model = Model(Entity("thing", table="things", actions=["view"]), roles={"all": ["*"]})
    authz, engine = authorizers(model), create_engine(with_driver(dsn, "psycopg"), poolclass=NullPool)

    def set_up():
        authz.blocking.uninstall()
        tables.drop_all(engine)
        tables.create_all(engine)
        authz.blocking.install()
        with engine.begin() as connection:
            connection.execute(things.insert().values(id=1))

    for _ in range(3):
        await asyncio.to_thread(set_up)
        assert not await authz.check("ann", "view", "thing:1")
        await asyncio.to_thread(authz.blocking.grant, "ann", "all", "thing:1")
        await warm(authz, ("ann", "view", "thing:1"))
