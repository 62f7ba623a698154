"""An application whose access lives in its own tables.

org 1: team 1 (tim), project 1 (olga's) with task 1, project 2 (private)      org 2: team 2, project 3
"""

from asgi_hauth import ANYONE, Entity, Forbid, FromColumn, FromRow, FromTable, Members, Model, Not

TABLES = """
CREATE TABLE people (id text PRIMARY KEY, is_superuser boolean);
CREATE TABLE orgs (id int PRIMARY KEY, frozen boolean);
CREATE TABLE memberships (
    org_id int REFERENCES orgs ON DELETE CASCADE, user_id text, role text, until timestamptz,
    PRIMARY KEY (user_id, org_id));
CREATE TABLE teams (id int PRIMARY KEY, org_id int REFERENCES orgs ON DELETE CASCADE);
CREATE TABLE team_members (team_id int REFERENCES teams ON DELETE CASCADE, user_id text);
CREATE TABLE projects (
    id int PRIMARY KEY, org_id int REFERENCES orgs ON DELETE CASCADE, owner_id text, team_id int,
    visibility text, archived boolean, deleted_at timestamptz);
CREATE TABLE tasks (id int PRIMARY KEY, project_id int REFERENCES projects ON DELETE CASCADE, assignee text);
CREATE INDEX ON tasks (assignee);
INSERT INTO people VALUES ('sue', true), ('ada', false);
INSERT INTO orgs VALUES (1), (2);
INSERT INTO memberships VALUES (1, 'ada', 'admin'), (1, 'max', 'member'), (2, 'bea', 'admin');
INSERT INTO teams VALUES (1, 1), (2, 2);
INSERT INTO team_members VALUES (1, 'tim');
INSERT INTO projects VALUES
    (1, 1, 'olga', 1, NULL), (2, 1, NULL, NULL, 'private'), (3, 2, NULL, NULL, 'public');
INSERT INTO tasks VALUES (1, 1, 'tara');
"""

ARCHIVED = Forbid(["project.edit", "task.edit"], when={"archived": True})
MODEL = Model(
    Entity(
        "org",
        table="orgs",
        actions=["view"],
        grants=[
            FromTable(
                "memberships",
                object="org_id",
                subject="user_id",
                role_column="role",
                roles={"admin": "all", "member": "editor", "sharer": "sharer"},
                expires="until",
            )
        ],
        forbid=[Forbid(["grant"], when={"frozen": True})],
    ),
    Entity(
        "team",
        table="teams",
        parent={"org": "org_id"},
        actions=[],
        members=Members("team_members", object="team_id", user="user_id"),
    ),
    Entity(
        "project",
        table="projects",
        parent={"org": "org_id"},
        actions=["view", "edit", "restore"],
        grants=[
            FromColumn("owner_id", role="all"),
            FromColumn("team_id", members_of="team", role="lead"),
            FromRow(ANYONE, role="viewer", when={"visibility": "public"}),
        ],
        private={"visibility": "private"},
        forbid=[ARCHIVED, Forbid(["*"], when={"deleted_at": Not(None)}, unless="project.restore")],
    ),
    Entity(
        "task",
        table="tasks",
        parent={"project": "project_id"},
        actions=["view", "edit"],
        grants=[FromColumn("assignee", role="editor")],
    ),
    roles={
        "all": ["*"],
        "lead": ["grant", "project.view", "task.view"],
        "editor": ["project.view", "project.edit", "task.*"],
        "viewer": ["project.view", "task.view"],
        "sharer": ["grant"],
    },
    root_grants=[FromTable("people", subject="id", role="all", when={"is_superuser": True})],
)
