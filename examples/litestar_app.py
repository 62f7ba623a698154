"""Litestar, with the middleware in the app's own list.

From the repository's root, with DATABASE_URL and JWT_SECRET set:

    python -m examples.warehouses
    uvicorn examples.litestar_app:app
    curl -H "Authorization: Bearer $(python -m examples.jwt_sign_in keeper)" http://127.0.0.1:8000/warehouses/1
"""

from typing import Any

from litestar import Controller, Litestar, Request, get, post
from litestar.middleware import DefineMiddleware

from asgi_hauth import HAuthMiddleware, authorize, public, requires

from .jwt_sign_in import identify
from .warehouses import authz


@get("/health")
@public
async def health() -> str:
    return "ok"


@requires("warehouse", "view")  # holds for every handler of the controller
class Warehouse(Controller):
    path = "/warehouses/{warehouse_id:int}"

    @get()
    async def show(self, request: Request[Any, Any, Any]) -> dict[str, int]:
        return {"warehouse": request.path_params["warehouse_id"]}

    @post("/transfers", status_code=200)
    @requires("warehouse", "issue")
    async def transfer(self, request: Request[Any, Any, Any]) -> dict[str, int]:
        to = request.query_params.get("to", "")
        await authorize(request, "receive", ("warehouse", to))  # this id is in the query
        return {"from": request.path_params["warehouse_id"], "to": int(to)}


app = Litestar(
    [health, Warehouse],
    middleware=[
        DefineMiddleware(
            HAuthMiddleware,
            authorizer=authz,
            identify=identify,
            challenge="Bearer",
            rules={"/schema": public, "/schema/{path:path}": public},
        )
    ],
)
