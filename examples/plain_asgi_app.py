"""An app with no framework, guarded by rules alone.

From the repository's root, with DATABASE_URL and JWT_SECRET set:

    python -m examples.warehouses
    uvicorn examples.plain_asgi_app:app
    curl -H "Authorization: Bearer $(python -m examples.jwt_sign_in keeper)" http://127.0.0.1:8000/warehouses/1
"""

import json
from urllib.parse import parse_qsl

from starlette.types import Receive, Scope, Send

from asgi_hauth import HAuthMiddleware, authorize, public, requires

from .jwt_sign_in import identify
from .warehouses import authz

RULES = {
    "GET /health": public,
    "GET /warehouses/{id:int}": requires("warehouse", "view"),
    "POST /warehouses/{id:int}/transfers": requires("warehouse", "issue"),
}


async def handle(scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] != "http":
        return
    answer: object = "ok"
    match scope["path"].removeprefix(scope.get("root_path", "")).split("/"):
        case ["", "warehouses", warehouse_id]:
            answer = {"warehouse": int(warehouse_id)}
        case ["", "warehouses", warehouse_id, "transfers"]:
            to = dict(parse_qsl(scope["query_string"].decode("latin-1"))).get("to", "")
            await authorize(scope, "receive", ("warehouse", to))  # this id is in the query
            answer = {"from": int(warehouse_id), "to": int(to)}
    await send(
        {"type": "http.response.start", "status": 200, "headers": [(b"content-type", b"application/json")]}
    )
    await send({"type": "http.response.body", "body": json.dumps(answer).encode()})


app = HAuthMiddleware(handle, authz, identify=identify, rules=RULES, challenge="Bearer")
