"""A project tracker that stores no grant: owners, members, teams and flags in its own tables decide.

Writing one of those columns is granting access. So each has a guarded route of its own, and the route that
edits a project cannot reach them.

From the repository's root, with DATABASE_URL naming an empty database and JWT_SECRET set:

    uvicorn examples.tracker:app

Then start an org, which makes you its admin, and a project in it, which you own:

    TOKEN=$(python -m examples.jwt_sign_in founder)
    curl -H "Authorization: Bearer $TOKEN" --json '{"name": "Acme"}' http://127.0.0.1:8000/orgs
    curl -H "Authorization: Bearer $TOKEN" --json '{"name": "Site"}' http://127.0.0.1:8000/orgs/1/projects
    hauth explain --authorizer examples.tracker:authz founder edit project:1
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any, Literal

import asyncpg
from fastapi import Body, Depends, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from asgi_hauth import (
    ANYONE,
    EVERYONE,
    Authorizer,
    Denied,
    Entity,
    Forbid,
    FromColumn,
    FromRow,
    FromTable,
    HAuthMiddleware,
    Members,
    Model,
    Not,
    Principal,
    authenticated,
    public,
    requires,
    user_of,
)

from .jwt_sign_in import identify

TABLES = """
CREATE TABLE IF NOT EXISTS users (id text PRIMARY KEY, is_superuser boolean NOT NULL DEFAULT false);
CREATE TABLE IF NOT EXISTS orgs (id bigserial PRIMARY KEY, name text NOT NULL);
CREATE TABLE IF NOT EXISTS memberships (
    org_id bigint REFERENCES orgs, user_id text, role text NOT NULL,
    suspended boolean NOT NULL DEFAULT false, PRIMARY KEY (org_id, user_id));
CREATE TABLE IF NOT EXISTS teams (id bigserial PRIMARY KEY, org_id bigint NOT NULL REFERENCES orgs);
CREATE TABLE IF NOT EXISTS team_members (
    team_id bigint REFERENCES teams, user_id text, PRIMARY KEY (team_id, user_id));
CREATE TABLE IF NOT EXISTS projects (
    id bigserial PRIMARY KEY, org_id bigint NOT NULL REFERENCES orgs, name text NOT NULL,
    owner_id text NOT NULL, team_id bigint REFERENCES teams, visibility text NOT NULL DEFAULT 'org',
    archived boolean NOT NULL DEFAULT false, deleted_at timestamptz);
CREATE TABLE IF NOT EXISTS tasks (
    id bigserial PRIMARY KEY, project_id bigint NOT NULL REFERENCES projects, name text NOT NULL,
    assignee_id text);
CREATE INDEX IF NOT EXISTS memberships_user ON memberships (user_id);
CREATE INDEX IF NOT EXISTS teams_org ON teams (org_id);
CREATE INDEX IF NOT EXISTS team_members_user ON team_members (user_id);
CREATE INDEX IF NOT EXISTS projects_org ON projects (org_id);
CREATE INDEX IF NOT EXISTS projects_owner ON projects (owner_id);
CREATE INDEX IF NOT EXISTS projects_team ON projects (team_id);
CREATE INDEX IF NOT EXISTS projects_visibility ON projects (visibility);
CREATE INDEX IF NOT EXISTS tasks_project ON tasks (project_id);
CREATE INDEX IF NOT EXISTS tasks_assignee ON tasks (assignee_id);
"""

CHANGES = ["project.edit", "task.create", "task.edit"]

model = Model(
    Entity(
        "org",
        table="orgs",
        actions=["belong"],
        grants=[
            FromTable(
                "memberships",
                object="org_id",
                subject="user_id",
                role_column="role",
                roles={"admin": "admin", "member": "member"},
                when={"suspended": False},
            )
        ],
    ),
    Entity(
        "team",
        table="teams",
        parent={"org": "org_id"},
        actions=["view"],
        members=Members("team_members", object="team_id", user="user_id"),
    ),
    Entity(
        "project",
        table="projects",
        parent={"org": "org_id"},
        actions=["view", "create", "edit", "archive", "delete", "restore"],
        grants=[
            FromColumn("owner_id", role="owner"),
            FromColumn("team_id", members_of="team", role="editor"),
            FromRow(ANYONE, role="viewer", when={"visibility": "public"}),
            FromRow(EVERYONE, role="viewer", when={"visibility": "internal"}),
        ],
        private={"visibility": "private"},
        forbid=[
            Forbid(CHANGES, when={"archived": True}),
            Forbid(["*"], when={"deleted_at": Not(None)}, unless="restore"),
            # A suspended member can still read what they own, but can no longer change or share it.
            Forbid(
                [*CHANGES, "project.archive", "project.delete", "project.restore", "grant"],
                unless="org.belong",
            ),
        ],
    ),
    Entity(
        "task",
        table="tasks",
        parent={"project": "project_id"},
        actions=["view", "create", "edit"],
        grants=[FromColumn("assignee_id", role="assignee")],
    ),
    roles={
        "admin": ["*"],
        "member": ["org.belong", "project.create", "project.view", "task.view"],
        "owner": ["grant", "project.*", "task.*"],
        "editor": ["project.view", "project.edit", "task.*"],
        "assignee": ["task.view", "task.edit"],
        "viewer": ["project.view", "task.view"],
    },
    root_grants=[FromTable("users", subject="id", role="admin", when={"is_superuser": True})],
)
DATABASE_URL = os.environ["DATABASE_URL"]
authz = Authorizer(model, DATABASE_URL)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, Any]]:
    async with asyncpg.create_pool(DATABASE_URL, min_size=1) as pool:
        await pool.execute(TABLES)
        await authz.install()
        yield {"pool": pool}


app = FastAPI(title="Tracker", lifespan=lifespan, openapi_url=None)
app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify, challenge="Bearer")


@app.exception_handler(RequestValidationError)
async def explain_bad_request(request: Request, error: RequestValidationError) -> JSONResponse:
    # FastAPI's own answer repeats the input, and fails with a 500 on NaN or a lone surrogate.
    return JSONResponse({"detail": [{"loc": e["loc"], "msg": e["msg"]} for e in error.errors()]}, 422)


async def signed_in(request: Request) -> object:
    return await user_of(request)


Me = Annotated[Principal, Depends(signed_in)]
Text = Annotated[str, Body(embed=True, min_length=1, max_length=100, pattern=r"^[^\x00]*$")]
Flag = Annotated[bool, Body(embed=True)]
Visibility = Annotated[Literal["public", "internal", "org", "private"], Body(embed=True)]
Row = dict[str, Any]


@app.get("/projects")
@public
async def list_projects(request: Request, me: Annotated[Principal | None, Depends(signed_in)]) -> list[Row]:
    visible, args = await authz.where(me, "view", "project")
    sql = f"SELECT id, name FROM projects WHERE {visible} ORDER BY id LIMIT 100"
    return [dict(row) for row in await request.state.pool.fetch(sql, *args)]


@app.get("/projects/{project_id}")
@requires("project", "view")
async def read_project(request: Request, project_id: int) -> Row:
    return await one(request, "SELECT id, name FROM projects WHERE id = $1", project_id)


@app.patch("/projects/{project_id}")
@requires("project", "edit")
async def rename_project(request: Request, project_id: int, name: Text) -> Row:
    return await one(request, "UPDATE projects SET name = $2 WHERE id = $1 RETURNING id", project_id, name)


@app.post("/projects/{project_id}/tasks", status_code=201)
@requires("project", "task.create")
async def add_task(request: Request, project_id: int, name: Text) -> Row:
    sql = "INSERT INTO tasks (project_id, name) SELECT id, $2 FROM projects WHERE id = $1 RETURNING id"
    return await one(request, sql, project_id, name)


@app.patch("/tasks/{task_id}")
@requires("task", "edit")
async def rename_task(request: Request, task_id: int, name: Text) -> Row:
    return await one(request, "UPDATE tasks SET name = $2 WHERE id = $1 RETURNING id", task_id, name)


# Every route from here on changes who has access.


@app.post("/orgs", status_code=201)
@authenticated
async def start_org(request: Request, me: Me, name: Text) -> Row:
    sql = """WITH org AS (INSERT INTO orgs (name) VALUES ($1) RETURNING id)
        INSERT INTO memberships SELECT id, $2, 'admin' FROM org RETURNING org_id AS id"""
    return await change_access(request, sql, name, me.id)


@app.put("/orgs/{org_id}/members")
@requires("org", "grant")
async def set_member(
    request: Request,
    me: Me,
    org_id: int,
    user: Text,
    role: Annotated[Literal["admin", "member"], Body()],
    suspended: Flag = False,
) -> Row:
    # The higher of the two roles, since this may also replace or suspend an admin.
    await require_grantable(me, "admin", ("org", org_id))
    sql = """INSERT INTO memberships SELECT id, $2, $3, $4 FROM orgs WHERE id = $1
        ON CONFLICT (org_id, user_id) DO UPDATE SET role = $3, suspended = $4 RETURNING *"""
    return await change_access(request, sql, org_id, user, role, suspended)


@app.post("/orgs/{org_id}/projects", status_code=201)
@requires("org", "project.create")
async def start_project(request: Request, me: Me, org_id: int, name: Text) -> Row:
    sql = (
        "INSERT INTO projects (org_id, name, owner_id) SELECT id, $2, $3 FROM orgs WHERE id = $1 RETURNING id"
    )
    return await change_access(request, sql, org_id, name, me.id)


@app.put("/projects/{project_id}/owner")
@requires("project", "grant")
async def hand_over(request: Request, me: Me, project_id: int, user: Text) -> Row:
    await require_grantable(me, "owner", ("project", project_id))
    sql = "UPDATE projects SET owner_id = $2 WHERE id = $1 RETURNING id"
    return await change_access(request, sql, project_id, user)


@app.put("/projects/{project_id}/visibility")
@requires("project", "grant")
async def set_visibility(request: Request, me: Me, project_id: int, visibility: Visibility) -> Row:
    await require_grantable(me, "owner", ("project", project_id))
    sql = "UPDATE projects SET visibility = $2 WHERE id = $1 RETURNING id"
    return await change_access(request, sql, project_id, visibility)


@app.put("/projects/{project_id}/archived")
@requires("project", "archive")
async def set_archived(request: Request, project_id: int, archived: Flag) -> Row:
    sql = "UPDATE projects SET archived = $2 WHERE id = $1 RETURNING id"
    return await change_access(request, sql, project_id, archived)


@app.delete("/projects/{project_id}")
@requires("project", "delete")
async def delete_project(request: Request, project_id: int) -> Row:
    sql = "UPDATE projects SET deleted_at = now() WHERE id = $1 RETURNING id"
    return await change_access(request, sql, project_id)


@app.post("/projects/{project_id}/restore")
@requires("project", "restore")
async def restore_project(request: Request, project_id: int) -> Row:
    sql = "UPDATE projects SET deleted_at = NULL WHERE id = $1 RETURNING id"
    return await change_access(request, sql, project_id)


@app.put("/tasks/{task_id}/assignee")
@requires("task", "grant")
async def assign(request: Request, me: Me, task_id: int, user: Text) -> Row:
    await require_grantable(me, "assignee", ("task", task_id))
    sql = "UPDATE tasks SET assignee_id = $2 WHERE id = $1 RETURNING id"
    return await change_access(request, sql, task_id, user)


async def require_grantable(me: Principal, role: str, obj: tuple[str, int]) -> None:
    """A column gives its role for good, so whoever writes it must be able to grant that for good."""
    latest_expiry = await authz.acting_as(me).grantable_roles(obj)
    if role not in latest_expiry or latest_expiry[role] is not None:
        raise Denied(f"This needs all of the role {role!r}, with no expiry.")


async def change_access(request: Request, sql: str, *args: object) -> Row:
    row = await one(request, sql, *args)
    await authz.sync()  # so that the next request sees it, whichever worker gets that
    return row


async def one(request: Request, sql: str, *args: object) -> Row:
    if (row := await request.state.pool.fetchrow(sql, *args)) is None:
        raise HTTPException(404)
    return dict(row)
