import asyncio

import asyncpg
import pytest
from sqlalchemy import ForeignKey, NullPool, create_engine, func, select, true, update
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, aliased, mapped_column

from asgi_hauth import ConfigurationError, InvalidInput
from asgi_hauth.sqlalchemy import where

from .callers import with_driver

KEEPER = "warehouse-keeper"


class Base(DeclarativeBase):
    pass


class Branch(Base):
    __tablename__ = "branches"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]


class Warehouse(Base):
    __tablename__ = "warehouses"
    number: Mapped[int] = mapped_column("id", primary_key=True)
    name: Mapped[str]
    home: Mapped[int] = mapped_column("branch_id", ForeignKey("branches.id"))


@pytest.fixture
async def engine(dsn):
    engine = create_async_engine("postgresql+asyncpg://", async_creator=lambda: asyncpg.connect(dsn))
    yield engine
    await engine.dispose()


@pytest.mark.parametrize("rows", [Warehouse, aliased(Warehouse), aliased(Warehouse, name="t")])
async def test_each_user_gets_their_own_rows_from_a_cached_statement(authz, engine, rows):
    await authz.grant_many(
        [("south", KEEPER, "branch:5"), ("north", KEEPER, "branch:4"), ("all", KEEPER, "root")]
    )
    await authz.grant_many([("two", KEEPER, obj) for obj in ("warehouse:2", "warehouse:3")])
    expected = {"south": [1, 2], "north": [3], "all": [1, 2, 3], "two": [2, 3], "none": []}
    async with AsyncSession(engine) as session:
        for user in [*expected] * 2:
            visible = await where(authz, user, "view", "warehouse", rows)
            query = select(rows).join(Branch).where(Branch.name != "", visible).order_by(rows.number)
            assert [row.number for row in await session.scalars(query)] == expected[user]
            assert await session.scalar(select(func.count(rows.number)).where(~visible)) == 3 - len(
                expected[user]
            )


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
async def test_blocking_clause_needs_no_await(authz, dsn, driver):
    await authz.grant_many([("u", KEEPER, "branch:4"), ("u", KEEPER, "warehouse:1")])

    def visible(user):
        clause = where(authz.blocking, user, "view", "warehouse", Warehouse)
        with create_engine(with_driver(dsn, driver), poolclass=NullPool).connect() as connection:
            return sorted(connection.scalars(select(Warehouse.number).where(clause)))

    assert [await asyncio.to_thread(visible, user) for user in ("u", "none")] == [[1, 3], []]
    with pytest.raises(ConfigurationError, match=r"await where\(authz,"):
        visible("u")


async def test_clause_limits_an_update(authz, engine):
    await authz.grant("u", KEEPER, "branch:5")
    async with engine.begin() as connection:
        visible = await where(authz, "u", "receive", "warehouse", Warehouse)
        assert (await connection.execute(update(Warehouse).where(visible).values(name="Mine"))).rowcount == 2


async def test_another_entitys_class_is_refused(authz):
    for rows, message in ((Warehouse, "from table 'branches'"), ("branches", "mapped class")):
        with pytest.raises(InvalidInput, match=message):
            await where(authz, "u", "view", "branch", rows)


@pytest.mark.parametrize("commit", [True, False])
async def test_grant_shares_the_fate_of_the_sessions_transaction(authz, engine, commit):
    async with AsyncSession(engine) as session, engine.connect() as connection:
        session.add(Warehouse(number=9, name="New", home=5))
        await authz.grant("u", KEEPER, "warehouse:9", connection=session)
        await authz.grant("u", KEEPER, "warehouse:3", connection=connection)
        assert await authz.grants() == []
        if commit:
            await session.commit()
            await connection.commit()
    await authz.sync()
    assert await authz.objects("u", "view", "warehouse") == ([3, 9] if commit else [])


async def test_in_a_join_the_entitys_own_columns_are_filtered(authz, engine, db):
    await db.execute("INSERT INTO warehouses VALUES (5, 'Fifth', 4)")
    await authz.grant("u", KEEPER, "warehouse:5")
    joined = Branch.__table__.join(Warehouse.__table__)
    query = (
        select(Warehouse.number)
        .select_from(joined)
        .where(await where(authz, "u", "view", "warehouse", joined))
    )
    async with engine.connect() as connection:
        assert list(await connection.scalars(query)) == [5]
    twice = joined.join(Warehouse.__table__.alias(), true())
    with pytest.raises(InvalidInput, match="has it 2 times"):
        await where(authz, "u", "view", "warehouse", twice)
