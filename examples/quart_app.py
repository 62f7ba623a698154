"""Quart, with one annotation for a whole blueprint.

From the repository's root, with DATABASE_URL and JWT_SECRET set:

    python -m examples.warehouses
    uvicorn examples.quart_app:app
    curl -H "Authorization: Bearer $(python -m examples.jwt_sign_in keeper)" http://127.0.0.1:8000/warehouses/1
"""

from quart import Blueprint, Quart, abort, request

from asgi_hauth import HAuthMiddleware, authorize, public, requires

from .jwt_sign_in import identify
from .warehouses import authz

app = Quart(__name__, static_folder=None)
warehouse = Blueprint("warehouse", __name__, url_prefix="/warehouses/<int:warehouse_id>")
requires("warehouse", "view")(warehouse)


@app.get("/health")
@public
async def health() -> str:
    return "ok"


@warehouse.get("")
async def show(warehouse_id: int) -> dict[str, int]:
    return {"warehouse": warehouse_id}


@warehouse.post("/transfers")
@requires("warehouse", "issue")
async def transfer(warehouse_id: int) -> dict[str, int]:
    to = request.args.get("to", type=int)
    if to is None:
        abort(400)
    await authorize(request, "receive", ("warehouse", to))  # this id is in the query
    return {"from": warehouse_id, "to": to}


app.register_blueprint(warehouse)
app.asgi_app = HAuthMiddleware(app.asgi_app, authz, identify=identify, challenge="Bearer")  # type: ignore
