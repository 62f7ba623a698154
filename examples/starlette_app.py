"""Branches and their warehouses, on Starlette and asyncpg. The list is filtered by `where()`.

From the repository's root, with DATABASE_URL naming an empty database and JWT_SECRET set:

    uvicorn examples.starlette_app:app

Then appoint the first administrator, and open a branch as them:

    hauth grant --authorizer examples.starlette_app:authz director full-access root
    TOKEN=$(python -m examples.jwt_sign_in director)
    curl -H "Authorization: Bearer $TOKEN" --json '{"name": "South"}' http://127.0.0.1:8000/branches
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import asyncpg
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from asgi_hauth import Authorizer, Entity, HAuthMiddleware, Model, authenticated, requires, user_of

from .jwt_sign_in import identify

TABLES = """
CREATE TABLE IF NOT EXISTS branches (id serial PRIMARY KEY, name text NOT NULL);
CREATE TABLE IF NOT EXISTS warehouses (
    id serial PRIMARY KEY, name text NOT NULL, pallets integer NOT NULL DEFAULT 0,
    branch_id integer NOT NULL REFERENCES branches);
CREATE INDEX IF NOT EXISTS warehouses_by_branch ON warehouses (branch_id);
"""

model = Model(
    Entity("branch", table="branches", actions=["create"]),
    Entity(
        "warehouse", table="warehouses", parent={"branch": "branch_id"}, actions=["view", "create", "receive"]
    ),
    roles={"full-access": ["*"], "warehouse-keeper": ["warehouse.view", "warehouse.receive"]},
)
DATABASE_URL = os.environ["DATABASE_URL"]
authz = Authorizer(model, DATABASE_URL)


@asynccontextmanager
async def lifespan(app: Starlette) -> AsyncIterator[dict[str, Any]]:
    async with asyncpg.create_pool(DATABASE_URL, min_size=1) as pool:
        # With more than one worker, these two steps belong in your migrations.
        await pool.execute(TABLES)
        await authz.install()
        yield {"pool": pool}


@requires("root", "branch.create")
async def open_branch(request: Request) -> Response:
    sql = "INSERT INTO branches (name) VALUES ($1) RETURNING *"
    return JSONResponse(dict(await request.state.pool.fetchrow(sql, await name_in(request))), 201)


@requires("branch", "warehouse.create")  # a child's action, checked on its future parent
async def open_warehouse(request: Request) -> Response:
    sql = "INSERT INTO warehouses (name, branch_id) SELECT $1, id FROM branches WHERE id = $2 RETURNING *"
    row = await request.state.pool.fetchrow(sql, await name_in(request), request.path_params["branch_id"])
    return found(row, 201)


@requires("warehouse", "receive")
async def receive_pallet(request: Request) -> Response:
    sql = "UPDATE warehouses SET pallets = pallets + 1 WHERE id = $1 RETURNING *"
    return found(await request.state.pool.fetchrow(sql, request.path_params["warehouse_id"]))


@authenticated  # anyone signed in may ask; the query decides which rows they get
async def list_warehouses(request: Request) -> Response:
    user = await user_of(request)
    assert user is not None
    visible, args = await authz.where(user, "view", "warehouse", alias="w")
    rows = await request.state.pool.fetch(
        f"""SELECT w.*, b.name AS branch FROM warehouses w JOIN branches b ON b.id = w.branch_id
            WHERE {visible} ORDER BY w.name, w.id LIMIT 100""",
        *args,
    )
    # Tells a page which buttons to draw on each row.
    allowed = await authz.actions_many(user, [("warehouse", row["id"]) for row in rows])
    return JSONResponse([{**row, "actions": sorted(may)} for row, may in zip(rows, allowed, strict=True)])


async def name_in(request: Request) -> str:
    try:
        name = (await request.json())["name"]
    except (ValueError, LookupError, TypeError, RecursionError):
        name = None
    if not (isinstance(name, str) and 0 < len(name) <= 100 and name.isprintable()):
        raise HTTPException(422, 'Send {"name": "..."}, with 1 to 100 printable characters.')
    return name


def found(row: asyncpg.Record | None, status: int = 200) -> Response:
    # A grant on root also covers ids that have no row, so a guarded handler still needs its 404.
    if row is None:
        raise HTTPException(404)
    return JSONResponse(dict(row), status)


app = Starlette(
    routes=[
        Route("/branches", open_branch, methods=["POST"]),
        Route("/branches/{branch_id:int}/warehouses", open_warehouse, methods=["POST"]),
        Route("/warehouses", list_warehouses),
        Route("/warehouses/{warehouse_id:int}/receipts", receive_pallet, methods=["POST"]),
    ],
    middleware=[Middleware(HAuthMiddleware, authorizer=authz, identify=identify, challenge="Bearer")],
    lifespan=lifespan,
)
