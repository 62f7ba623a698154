"""A software and consulting firm, where those who run a project or a contract also staff it.

From the repository's root, with DATABASE_URL naming an empty database and JWT_SECRET set:

    uvicorn examples.consulting_firm:app

Then let the engineers start projects, and start one as an engineer, who becomes its lead:

    hauth grant --authorizer examples.consulting_firm:authz --group engineers project-starter root
    TOKEN=$(python -m examples.jwt_sign_in billing-lead engineers)
    curl -H "Authorization: Bearer $TOKEN" --json '{"name": "Billing"}' http://127.0.0.1:8000/projects
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any

import asyncpg
from fastapi import APIRouter, Body, Depends, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import AwareDatetime, BaseModel

from asgi_hauth import (
    Authorizer,
    Conflict,
    Entity,
    HAuthMiddleware,
    InvalidInput,
    Model,
    Principal,
    authenticated,
    requires,
    user_of,
)

from .jwt_sign_in import identify

TABLES = """
CREATE TABLE IF NOT EXISTS projects (
    id serial PRIMARY KEY, name text NOT NULL,
    builds integer NOT NULL DEFAULT 0, approved_build integer);
CREATE TABLE IF NOT EXISTS contracts (
    id serial PRIMARY KEY, name text NOT NULL, support_calls integer NOT NULL DEFAULT 0);
"""

model = Model(
    Entity("project", table="projects", actions=["view", "create", "build", "approve"], label="name"),
    Entity("contract", table="contracts", actions=["view", "create", "support"], label="name"),
    roles={
        "administrator": ["*"],
        "project-starter": ["project.create"],
        # Nobody can hand out more than they hold, so a lead holds all that the team needs.
        "lead": ["grant", "project.view", "project.build", "project.approve"],
        "developer": ["project.view", "project.build"],
        "tester": ["project.view", "project.approve"],
        "manager": ["grant", "contract.view", "contract.support"],
        "support": ["contract.view", "contract.support"],
    },
)
DATABASE_URL = os.environ["DATABASE_URL"]
authz = Authorizer(model, DATABASE_URL)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, Any]]:
    async with asyncpg.create_pool(DATABASE_URL, min_size=1) as pool:
        await pool.execute(TABLES)
        await authz.install()
        yield {"pool": pool}


app = FastAPI(title="Consulting firm", lifespan=lifespan, openapi_url=None)
app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify, challenge="Bearer")


# The middleware turns Denied into 403 and Unavailable into 503. These two are the app's to answer.
@app.exception_handler(InvalidInput)
@app.exception_handler(Conflict)
async def explain_mistake(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, 409 if isinstance(error, Conflict) else 422)


@app.exception_handler(RequestValidationError)
async def explain_bad_request(request: Request, error: RequestValidationError) -> JSONResponse:
    # FastAPI's own answer repeats the input, and fails with a 500 on NaN or a lone surrogate.
    return JSONResponse({"detail": [{"loc": e["loc"], "msg": e["msg"]} for e in error.errors()]}, 422)


async def signed_in(request: Request) -> object:
    return await user_of(request)


Me = Annotated[Principal, Depends(signed_in)]
Name = Annotated[str, Body(embed=True, min_length=1, max_length=100, pattern=r"^[^\x00]*$")]
Row = dict[str, Any]


@app.post("/projects", status_code=201)
@requires("root", "project.create")
async def start_project(request: Request, me: Me, name: Name) -> Row:
    async with request.state.pool.acquire() as connection, connection.transaction():
        project = await connection.fetchrow("INSERT INTO projects (name) VALUES ($1) RETURNING *", name)
        # Not acting_as: this is the firm's rule, and the creator has no authority here yet.
        await authz.grant(me, "lead", ("project", project["id"]), connection=connection)
    await authz.sync()  # so that the lead's next request is let in, whichever worker gets it
    return dict(project)


@app.get("/projects")
@authenticated
async def list_projects(request: Request, me: Me) -> list[Row]:
    visible, args = await authz.where(me, "view", "project")
    sql = f"SELECT * FROM projects WHERE {visible} ORDER BY id LIMIT 100"
    return [dict(row) for row in await request.state.pool.fetch(sql, *args)]


@app.post("/projects/{project_id}/builds")
@requires("project", "build")
async def build(request: Request, project_id: int) -> Row:
    return await one(request, "UPDATE projects SET builds = builds + 1 WHERE id = $1 RETURNING *", project_id)


@app.post("/projects/{project_id}/approvals")
@requires("project", "approve")
async def approve_latest_build(request: Request, project_id: int) -> Row:
    sql = "UPDATE projects SET approved_build = nullif(builds, 0) WHERE id = $1 RETURNING *"
    return await one(request, sql, project_id)


@app.post("/contracts", status_code=201)
@requires("root", "contract.create")
async def sign_contract(request: Request, name: Name) -> Row:
    return await one(request, "INSERT INTO contracts (name) VALUES ($1) RETURNING *", name)


@app.get("/contracts/{contract_id}")
@requires("contract", "view")
async def read_contract(request: Request, contract_id: int) -> Row:
    return await one(request, "SELECT * FROM contracts WHERE id = $1", contract_id)


@app.post("/contracts/{contract_id}/support-calls")
@requires("contract", "support")
async def log_support_call(request: Request, contract_id: int) -> Row:
    sql = "UPDATE contracts SET support_calls = support_calls + 1 WHERE id = $1 RETURNING *"
    return await one(request, sql, contract_id)


@app.put("/roles/{name}", status_code=204)
@requires("root", "administer")
async def define_role(me: Me, name: str, actions: Annotated[list[str], Body(embed=True)]) -> None:
    await authz.acting_as(me).set_role(name, actions)


class Appointment(BaseModel):
    user: str
    role: str
    expires: AwareDatetime | None = None


def staffing(entity: str) -> APIRouter:
    """Every call goes through acting_as, which refuses whatever is beyond the caller's own authority."""
    router = requires(entity, "grant")(APIRouter())

    @router.get("/{id}/staff")
    async def list_staff(me: Me, id: int, after: int | None = None) -> Row:
        page = await authz.acting_as(me).grants(obj=(entity, id), after=after)
        return {"grants": [str(grant) for grant in page], "next": page.next}

    @router.post("/{id}/staff", status_code=204)
    async def appoint(me: Me, id: int, new: Appointment) -> None:
        await authz.acting_as(me).grant(new.user, new.role, (entity, id), expires=new.expires)

    @router.delete("/{id}/staff", status_code=204)
    async def dismiss(me: Me, id: int, user: str, role: str) -> None:
        await authz.acting_as(me).revoke(user, role, (entity, id))

    return router


app.include_router(staffing("project"), prefix="/projects")
app.include_router(staffing("contract"), prefix="/contracts")


async def one(request: Request, sql: str, *args: object) -> Row:
    if (row := await request.state.pool.fetchrow(sql, *args)) is None:
        raise HTTPException(404)
    return dict(row)
