"""Unlogged tables work without a cache, and pass no grant on when a crash has emptied them."""

import pytest

from asgi_hauth import Authorizer, ConfigurationError, NotInstalled, Unavailable
from asgi_hauth.demo.postgres import EmbeddedPostgres

from ..company import MODEL, TABLES
from ..databases import connected
from ..engine.waiting import LONG_LEASE, logged, promptly, until, warm
from ..studio import MODEL as STUDIO
from ..studio import TEAM_EDITS

BOB_KEEPS = ("bob", "warehouse-keeper", "warehouse:1")
BOB_RECEIVES = ("bob", "receive", "warehouse:1")


async def test_nothing_is_cached_until_the_table_is_logged_again(studio, authorizers, db, caplog):
    reader = authorizers(STUDIO, lease=LONG_LEASE)
    await warm(reader, TEAM_EDITS)
    await db.execute("ALTER TABLE team_members SET UNLOGGED")
    await studio.sync()
    await until(lambda: logged(caplog, "a crash would empty"))
    await studio.install()
    assert await reader.check(*TEAM_EDITS)
    assert not (await reader.status()).lease_held
    [finding] = await studio.diagnose()
    assert (finding.severity, finding.kind) == ("warning", "unlogged")
    await db.execute(finding.sql)
    await warm(reader, TEAM_EDITS)


async def once_connected(worker, question):
    async with promptly():
        while True:
            try:
                return await worker.check(*question)
            except Unavailable:
                continue


async def test_id_that_is_used_again_after_a_crash_inherits_nothing():
    with EmbeddedPostgres(fsync="off") as server:
        async with Authorizer(MODEL, server.dsn(), timeout=10) as authz:
            async with connected(server.dsn()) as db:
                await db.execute(f"{TABLES} ALTER TABLE warehouses SET UNLOGGED")
            await authz.install()
            await authz.grant_many([BOB_KEEPS, ("ann", "full-access", "branch:5")])
            assert await authz.check(*BOB_RECEIVES)

            server.stop(crash=True)
            server.start()
            async with connected(server.dsn()) as db:
                await db.execute("INSERT INTO warehouses VALUES (1, 'Another', 4)")
                with pytest.raises(NotInstalled):
                    await once_connected(authz, BOB_RECEIVES)
                assert any("a crash has emptied" in each.problem for each in await authz.diagnose())
                await db.execute("ALTER TABLE warehouses SET LOGGED")
            with pytest.raises(ConfigurationError, match="'warehouse' is on the unlogged table"):
                await authz.install()
            await authz.install(prune=True)
            assert not await authz.check(*BOB_RECEIVES)
            assert [grant.subject for grant in await authz.grants()] == ["ann"]
