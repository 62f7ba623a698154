"""Our clause under each of SQLAlchemy's ways to load related rows."""

import asyncpg
import pytest
from sqlalchemy import ForeignKey, select
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    aliased,
    contains_eager,
    immediateload,
    joinedload,
    lazyload,
    mapped_column,
    relationship,
    selectinload,
    subqueryload,
    with_loader_criteria,
    with_polymorphic,
)

from asgi_hauth import InvalidInput
from asgi_hauth.sqlalchemy import where

KEEPER = "warehouse-keeper"
LOADERS = [joinedload, subqueryload, selectinload, lazyload, immediateload]
# Those with a 2 reuse the statement that the one before compiled.
ALLOWED = {
    "one": [1],
    "one2": [2],
    "south": [1, 2, 7, 8],
    "south2": [3],
    "few": [2, 7],
    "few2": [1, 3, 8],
    "mixed": [3, 8],
    "all": [1, 2, 3, 7, 8],
    "none": [],
}
COLD = {7, 8}


class Base(DeclarativeBase):
    pass


class Branch(Base):
    __tablename__ = "branches"
    id: Mapped[int] = mapped_column(primary_key=True)
    warehouses = relationship("Warehouse", back_populates="branch")
    cold_stores = relationship("ColdStore", viewonly=True)
    sheds = relationship("Shed", viewonly=True)


class Warehouse(Base):
    __tablename__ = "warehouses"
    number: Mapped[int] = mapped_column("id", primary_key=True)
    name: Mapped[str]
    home: Mapped[int] = mapped_column("branch_id", ForeignKey("branches.id"))
    branch = relationship(Branch, back_populates="warehouses")
    __mapper_args__ = {"polymorphic_on": "name", "polymorphic_identity": "plain"}  # noqa: RUF012


class ColdStore(Warehouse):
    __tablename__ = "cold_stores"
    number: Mapped[int] = mapped_column("id", ForeignKey("warehouses.id"), primary_key=True)
    __mapper_args__ = {"polymorphic_identity": "cold"}  # noqa: RUF012


class Shed(Warehouse):
    __mapper_args__ = {"polymorphic_identity": "shed"}  # noqa: RUF012


@pytest.fixture
async def loads(authz, db, dsn):
    """Runs a query for each user, and compares the warehouses that it reaches with those allowed."""
    await db.execute("""
        CREATE TABLE cold_stores (id bigint PRIMARY KEY REFERENCES warehouses);
        UPDATE warehouses SET name = CASE id WHEN 3 THEN 'plain' ELSE 'shed' END;
        INSERT INTO warehouses VALUES (7, 'cold', 5), (8, 'cold', 5);
        INSERT INTO cold_stores VALUES (7), (8)""")
    tops = {
        "south": ["branch:5"],
        "south2": ["branch:4"],
        "mixed": ["branch:4", "warehouse:8"],
        "all": ["root"],
    }
    await authz.grant_many(
        (user, KEEPER, obj)
        for user, keys in ALLOWED.items()
        for obj in tops.get(user, [("warehouse", key) for key in keys])
    )
    engine = create_async_engine("postgresql+asyncpg://", async_creator=lambda: asyncpg.connect(dsn))

    async def loads(rows, query, reach, expect=lambda keys: keys):
        def load(session, clause):
            found = session.scalars(query(clause)).unique()
            return sorted({warehouse.number for row in found for warehouse in reach(row)})

        for user, keys in ALLOWED.items():
            clause = await where(authz, user, "view", "warehouse", rows)
            async with AsyncSession(engine) as session:
                assert await session.run_sync(load, clause) == expect(keys), user

    yield loads
    await engine.dispose()


def only(wanted):
    return lambda keys: [key for key in keys if key in wanted]


def spellings(load, related, mapped=Warehouse, through=None):
    loader = load(related) if through is None else through(load(related))
    found = [
        lambda clause: [loader, with_loader_criteria(mapped, clause, include_aliases=True)],
        lambda clause: [loader, with_loader_criteria(mapped, lambda _: clause, include_aliases=True)],
    ]
    # SQLAlchemy drops these two where they are left out, whatever the clause.
    if mapped is related.mapper.class_:
        found.append(lambda clause: [loader, with_loader_criteria(mapped, clause)])
    if load is not immediateload:
        found.append(lambda clause: [(through or (lambda option: option))(load(related.and_(clause)))])
    return found


def branches(options):
    return lambda clause: select(Branch).options(*options(clause))


def siblings(options):
    """The table is in the query by its own name too, where a clause that was not moved would look."""
    return lambda clause: select(Warehouse).options(joinedload(Warehouse.branch), *options(clause))


def through_branch(option):
    return joinedload(Warehouse.branch).options(option)


def first_branches(options):
    return lambda clause: branches(options)(clause).order_by(Branch.id).limit(5)


@pytest.mark.parametrize("load", LOADERS)
async def test_loader_brings_only_allowed_rows(loads, load):
    for options in spellings(load, Branch.warehouses):
        await loads(Warehouse, branches(options), lambda branch: branch.warehouses)
        await loads(Warehouse, first_branches(options), lambda branch: branch.warehouses)
    for options in spellings(load, Branch.warehouses, through=through_branch):
        await loads(Warehouse, siblings(options), lambda row: row.branch.warehouses)


@pytest.mark.parametrize("load", LOADERS)
@pytest.mark.parametrize(
    ("subclass", "related", "keys"), [(ColdStore, Branch.cold_stores, COLD), (Shed, Branch.sheds, {1, 2})]
)
async def test_loader_filters_subclasses(loads, load, subclass, related, keys):
    for options in spellings(load, related, subclass):
        await loads(subclass, branches(options), lambda row: getattr(row, related.key), only(keys))


@pytest.mark.parametrize("load", LOADERS)
@pytest.mark.parametrize(
    ("rows", "related", "keys"),
    [
        (Warehouse.__table__, Branch.warehouses, ALLOWED["all"]),
        (Warehouse, Branch.cold_stores, COLD),
        (Warehouse, Branch.sheds, {1, 2}),
    ],
)
async def test_clause_that_a_loader_cannot_move_fails_or_filters(loads, load, rows, related, keys):
    def reach(row):
        return getattr(row if isinstance(row, Branch) else row.branch, related.key)

    for query in (
        *map(branches, spellings(load, related)),
        *map(siblings, spellings(load, related, through=through_branch)),
    ):
        if load is joinedload:
            with pytest.raises(InvalidInput, match="mapped class"):
                await loads(rows, query, reach)
        else:
            await loads(rows, query, reach, only(keys))


@pytest.mark.parametrize(
    "rows", [Warehouse, aliased(Warehouse), aliased(Warehouse, select(Warehouse).subquery())]
)
async def test_contains_eager_follows_the_join(loads, rows):
    related = Branch.warehouses.of_type(rows)
    for query in (
        lambda clause: select(Branch).join(related).where(clause).options(contains_eager(related)),
        lambda clause: select(Branch).outerjoin(related.and_(clause)).options(contains_eager(related)),
    ):
        await loads(rows, query, lambda branch: branch.warehouses)


async def test_tables_clause_filters_a_join_without_an_alias(loads):
    def query(clause):
        return select(Branch).join(Branch.warehouses.and_(clause)).options(contains_eager(Branch.warehouses))

    await loads(Warehouse.__table__, query, lambda branch: branch.warehouses)


async def test_criteria_reach_aliases(loads):
    def everywhere(query):
        return lambda clause: query.options(with_loader_criteria(Warehouse, clause, include_aliases=True))

    for alias in (Warehouse, aliased(Warehouse), with_polymorphic(Warehouse, "*", flat=True, aliased=True)):
        await loads(Warehouse, everywhere(select(alias)), lambda row: [row])
        related = Branch.warehouses.of_type(alias)
        joined = select(Branch).join(related).options(contains_eager(related))
        await loads(Warehouse, everywhere(joined), lambda branch: branch.warehouses)


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (ColdStore, COLD),
        (aliased(ColdStore), COLD),
        (aliased(ColdStore, flat=True), COLD),
        (Shed, {1, 2}),
        (with_polymorphic(Warehouse, "*"), ALLOWED["all"]),
        (with_polymorphic(Warehouse, "*", aliased=True), ALLOWED["all"]),
    ],
)
async def test_inheriting_classes_are_filtered(loads, rows, keys):
    await loads(rows, lambda clause: select(rows).where(clause), lambda row: [row], only(keys))
