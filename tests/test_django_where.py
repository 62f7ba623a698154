import asyncio
import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.apps.registry import Apps
from django.db import connections, models
from django.db.models import Count, Exists, OuterRef, Prefetch, Q, Value
from django.db.utils import ConnectionHandler
from psycopg.conninfo import conninfo_to_dict

from asgi_hauth import ConfigurationError, InvalidInput
from asgi_hauth.django import where

from .access_worlds import AccessWorld
from .http.apps import django_with
from .worlds import World, random_model

KEEPER = "warehouse-keeper"
django_with([])  # for its settings
APPS = Apps(["tests"])


def meta(registry=APPS, **options):
    return type("Meta", (), {"app_label": "tests", "apps": registry, **options})


class Branch(models.Model):
    id = models.IntegerField(primary_key=True)
    name = models.TextField()
    Meta = meta(db_table="branches")


class Warehouse(models.Model):
    number = models.BigIntegerField(primary_key=True, db_column="id")
    name = models.TextField()
    home = models.ForeignKey(
        Branch, models.DO_NOTHING, db_column="branch_id", null=True, related_name="stores"
    )
    Meta = meta(db_table='"public"."warehouses"')


class Shed(Warehouse):
    Meta = meta(proxy=True)


class ColdStore(Warehouse):
    degrees = models.IntegerField()
    Meta = meta(db_table="cold_stores")


class Homeless(models.Model):
    id = models.BigIntegerField(primary_key=True)
    Meta = meta(db_table="warehouses")


@pytest.fixture(params=[{}])
async def orm(dsn, request):
    """Runs a function on the one thread whose default connection is to the test's database."""
    options = conninfo_to_dict(dsn) | request.param
    settings = {"ENGINE": "django.db.backends.postgresql", "NAME": options.pop("dbname"), "OPTIONS": options}

    def connect():
        connections["default"] = ConnectionHandler({"default": settings})["default"]

    with ThreadPoolExecutor(1, initializer=connect) as thread:
        yield lambda work: asyncio.wrap_future(thread.submit(work))
        thread.submit(lambda: connections["default"].close()).result()


@pytest.fixture
async def mine(authz, db):
    """Warehouses 1, 2 and 5, but not 3, nor 4, which has no branch."""
    await db.execute(
        "INSERT INTO warehouses VALUES (4, 'Stray', NULL), (5, 'Fifth', 4);"
        "CREATE TABLE cold_stores (warehouse_ptr_id bigint PRIMARY KEY, degrees integer);"
        "INSERT INTO cold_stores VALUES (2, 0), (3, 0), (4, 0)"
    )
    await authz.grant_many([("u", KEEPER, "branch:5"), ("u", KEEPER, "warehouse:5")])
    return await where(authz, "u", "view", "warehouse")


def keys(rows):
    return sorted(rows.values_list("pk", flat=True))


@pytest.mark.parametrize("orm", [{}, {"server_side_binding": True}], indirect=True)
async def test_it_filters_wherever_a_q_can_stand(mine, orm):
    def ask():
        every = Warehouse.objects.all()
        allowed = every.filter(mine)
        for rows in (
            allowed,
            every.exclude(~mine),
            Shed.objects.filter(mine),
            every.filter(mine, home__name__gt="").select_related("home"),
            every.filter(pk__in=allowed),
            every.filter(pk__in=every.filter(pk__in=allowed)),
            every.filter(Exists(allowed.filter(pk=OuterRef("pk")))),
            every.filter(home__stores__name="Quay").filter(mine) | allowed.filter(home__stores__name="Depot"),
            every.annotate(ok=mine).filter(ok=True),
            every.filter(pickle.loads(pickle.dumps(mine))),
            allowed.union(allowed),
        ):
            assert keys(rows) == [1, 2, 5], rows.query
        for rows in (every.exclude(mine), every.filter(~mine), every.annotate(ok=mine).filter(ok=False)):
            assert keys(rows) == [3, 4], rows.query
        assert keys(every.filter(mine | Q(name="Depot"))) == [1, 2, 3, 5]
        for key in (1, 3, 5):  # an OR inside the predicate must not take in its neighbours
            for rows in (allowed.filter(pk=key), every.filter(pk=key).filter(mine)):
                assert keys(rows) == ([] if key == 3 else [key]), rows.query
        assert keys(every.filter(mine ^ Q(number__gt=3))) == [1, 2, 4]
        assert every.annotate(ok=mine).filter(Q(ok=True) | Q(number=4)).get(number=4).ok is False
        assert [keys(ColdStore.objects.filter(mine)), keys(ColdStore.objects.exclude(mine))] == [[2], [3, 4]]
        assert every.aggregate(n=Count("pk", filter=mine)) == {"n": 3}
        assert keys(Branch.objects.filter(stores__in=allowed.filter(number__gt=2))) == [4]
        for stores, expected in (
            (allowed.order_by("pk"), [[5], [1, 2]]),
            (allowed.order_by("pk")[:1], [[5], [1]]),
        ):
            branches = Branch.objects.order_by("id").prefetch_related(Prefetch("stores", stores, "seen"))
            assert [[store.pk for store in branch.seen] for branch in branches] == expected
        assert "IS TRUE" not in str(allowed.query)  # which no index could serve

    await orm(ask)


async def test_it_limits_updates_and_deletes(mine, orm, db):
    assert await orm(lambda: ColdStore.objects.filter(mine).update(degrees=-5, name="Cold")) == 1
    assert await orm(lambda: Warehouse.objects.filter(mine, home__name="North").update(name="Mine")) == 1
    assert await orm(lambda: Warehouse.objects.exclude(mine).update(name="Other")) == 2
    names = await db.fetchval("SELECT array_agg(name ORDER BY id) FROM warehouses")
    assert names == ["Quay", "Cold", "Other", "Other", "Mine"]
    await orm(lambda: Warehouse.objects.filter(mine).delete())
    assert await db.fetchval("SELECT array_agg(id ORDER BY id) FROM warehouses") == [3, 4]


@pytest.mark.parametrize("user", ["admin", "nobody"])
async def test_what_it_cannot_filter_is_refused_for_every_user(authz, user):
    await authz.grant("admin", "full-access", "root")
    visible = await where(authz, user, "view", "warehouse")
    for rows, problem in (
        (Branch.objects, "cannot filter Branch"),
        (Homeless.objects, "reads column 'branch_id'"),
        (Warehouse.objects.values("name").annotate(number=Value(1)), "hides a field"),
    ):
        with pytest.raises(InvalidInput, match=problem):
            rows.filter(visible)
    with pytest.raises(ConfigurationError, match=r"await where\(authz,"):
        where(authz.blocking, user, "view", "warehouse")


@pytest.mark.parametrize(
    ("kind", "seed"), [("stored", 0), ("stored", 1), *(("derived", n) for n in range(5))]
)
async def test_it_agrees_with_the_reference(kind, seed, db, authorizers, orm):
    rng = random.Random(seed)
    world = World(rng, db, random_model(rng)) if kind == "stored" else AccessWorld(rng, db)
    await world.build(authorizers(world.model))

    def compare():
        for name, entity in world.model.entities.items():
            fields = {
                f"field{number}": models.Field(
                    db_column=column.replace("%", "%%"), primary_key=column == entity.key
                )
                for number, column in enumerate(entity.columns)
            }
            fields |= {"Meta": meta(Apps(), db_table=entity.table.replace("%", "%%")), "__module__": __name__}
            rows = type("Row", (models.Model,), fields).objects
            every = keys(rows)
            for user in world.users:
                action = rng.choice(world.actions_on(name))
                expected = [key for key in every if world.truth.check(user, action, f"{name}:{key}")]
                allowed = where(world.authz.blocking, user, action, name)
                assert keys(rows.filter(allowed)) == expected
                assert keys(rows.filter(pk__in=rows.exclude(allowed))) == sorted({*every} - {*expected})

    await orm(compare)
