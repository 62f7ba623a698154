"""Two tenants whose own tables hold their access, for the console and the command line.

org 1: team 7; projects 10 (public), 11 (private), 12 (archived) and 13 (frozen)
org 2: team 8; project 20
"""

from asgi_hauth import ANYONE, Entity, Forbid, FromColumn, FromRow, FromTable, Group, Members, Model

TABLES = """
CREATE TABLE orgs (id integer PRIMARY KEY, name text);
CREATE TABLE memberships (org_id integer REFERENCES orgs, user_id text, role text);
CREATE TABLE teams (id integer PRIMARY KEY, org_id integer REFERENCES orgs, name text);
CREATE TABLE team_members (
    team_id integer REFERENCES teams ON DELETE CASCADE ON UPDATE CASCADE, user_id text);
CREATE TABLE projects (
    id integer PRIMARY KEY, org_id integer REFERENCES orgs, name text, owner_id text, state text);
CREATE INDEX ON teams (org_id);
CREATE INDEX ON projects (org_id);
INSERT INTO orgs VALUES (1, 'Acme'), (2, 'Rival');
INSERT INTO memberships VALUES (1, 'boss', 'admin'), (1, 'staff', 'member'), (2, 'rival-boss', 'admin');
INSERT INTO teams VALUES (7, 1, 'Design'), (8, 2, 'Rival design');
INSERT INTO team_members VALUES (7, 'designer'), (8, 'rival-designer');
INSERT INTO projects VALUES
    (10, 1, 'Site', 'owner', 'public'), (11, 1, 'Merger', 'owner', 'private'),
    (12, 1, 'Old site', NULL, 'archived'), (13, 1, 'Disputed', 'frozen-owner', 'frozen'),
    (20, 2, 'Rival plan', 'owner-2', 'public');
"""

MODEL = Model(
    Entity(
        "org",
        table="orgs",
        actions=["view"],
        label="name",
        grants=[
            FromTable(
                "memberships",
                object="org_id",
                subject="user_id",
                role_column="role",
                roles={"admin": "admin", "member": "editor"},
            )
        ],
    ),
    Entity(
        "team",
        table="teams",
        parent={"org": "org_id"},
        actions=["view"],
        label="name",
        members=Members("team_members", object="team_id", user="user_id"),
    ),
    Entity(
        "project",
        table="projects",
        parent={"org": "org_id"},
        actions=["view", "edit"],
        label="name",
        grants=[
            FromColumn("owner_id", role="owner"),
            FromRow(ANYONE, role="viewer", when={"state": "public"}),
        ],
        private={"state": "private"},
        forbid=[
            Forbid(["project.edit"], when={"state": "archived"}),
            Forbid(["*", "grant"], when={"state": "frozen"}),
        ],
    ),
    roles={
        "admin": ["*"],
        "owner": ["grant", "project.view", "project.edit"],
        "editor": ["project.view", "project.edit"],
        "writer": ["project.edit"],
        "viewer": ["project.view"],
    },
)
DESIGNERS = Group("members", of="team:7")
ARCHIVED = "Forbid(['project.edit'], when={'state': 'archived'})"
