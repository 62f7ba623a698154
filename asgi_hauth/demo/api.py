"""The company's HTTP API. Each handler is guarded by its annotation alone."""

from typing import Any, Final

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from .. import authenticated, requires, user_of
from ..core.subjects import User
from .company import Company

PATHS: Final = {"branch": "/branches", "department": "/departments", "warehouse": "/warehouses"}


def api_routes(company: Company) -> list[Route]:
    warehouses = company.table("warehouse")

    @requires("warehouse", "receive")
    async def receive_pallet(request: Request) -> Response:
        sql = f"UPDATE {warehouses} SET pallets = pallets + 1 WHERE id = $1 RETURNING *"
        return _found(await company.pool.fetchrow(sql, request.path_params["id"]))

    @requires("warehouse", "issue")
    async def issue_pallet(request: Request) -> Response:
        sql = f"UPDATE {warehouses} SET pallets = greatest(pallets - 1, 0) WHERE id = $1 RETURNING *"
        return _found(await company.pool.fetchrow(sql, request.path_params["id"]))

    return [
        *(route for entity in PATHS for route in _entity_routes(company, entity)),
        Route("/warehouses/{id:int}/receipts", receive_pallet, methods=["POST"]),
        Route("/warehouses/{id:int}/issues", issue_pallet, methods=["POST"]),
    ]


async def visible_rows(company: Company, user: User, entity: str) -> list[dict[str, Any]]:
    """The rows that the user may view, each with all that the user may do to it."""
    visible, args = await company.authorizer.where(user, "view", entity)
    sql = f"SELECT * FROM {company.table(entity)} WHERE {visible} ORDER BY id"
    rows = await company.pool.fetch(sql, *args)
    allowed = await company.authorizer.actions_many(user, [(entity, row["id"]) for row in rows])
    return [dict(row, actions=sorted(actions)) for row, actions in zip(rows, allowed, strict=True)]


def _entity_routes(company: Company, entity: str) -> list[Route]:
    table = company.table(entity)

    @authenticated
    async def list_visible(request: Request) -> Response:
        user = await user_of(request)
        assert user is not None
        return JSONResponse(await visible_rows(company, user, entity))

    @requires(entity, "view")
    async def show(request: Request) -> Response:
        sql = f"SELECT * FROM {table} WHERE id = $1"
        return _found(await company.pool.fetchrow(sql, request.path_params["id"]))

    @requires(entity, "edit")
    async def rename(request: Request) -> Response:
        name = request.query_params.get("name", "")
        if not (0 < len(name) <= 100 and name.isprintable()):
            raise HTTPException(422, "Add ?name= with 1 to 100 printable characters.")
        sql = f"UPDATE {table} SET name = $2 WHERE id = $1 RETURNING *"
        return _found(await company.pool.fetchrow(sql, request.path_params["id"], name))

    path = PATHS[entity]
    return [
        Route(path, list_visible),
        Route(f"{path}/{{id:int}}", show),
        Route(f"{path}/{{id:int}}", rename, methods=["PATCH"]),
    ]


def _found(row: Any) -> Response:
    if row is None:
        raise HTTPException(404)
    return JSONResponse(dict(row))
