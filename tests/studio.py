"""A studio whose own tables hold its access.

org 1: projects 1 and 2, with task 1 in project 1        org 2: project 3        teams 1 and 2
"""

from asgi_hauth import ANYONE, Entity, Forbid, FromColumn, FromRow, FromTable, Members, Model, Not

TABLES = """
CREATE TYPE visibility AS ENUM ('internal', 'public', 'private');
CREATE TABLE users (name text PRIMARY KEY, is_superuser boolean, last_login timestamptz);
CREATE TABLE orgs (id integer PRIMARY KEY, note text);
CREATE TABLE teams (id integer PRIMARY KEY, note text);
CREATE TABLE projects (
    id integer PRIMARY KEY, org_id integer, owner_id text, visibility visibility DEFAULT 'internal',
    archived boolean DEFAULT false, deletion json, note text);
CREATE TABLE tasks (id integer PRIMARY KEY, project_id integer, note text);
CREATE TABLE memberships (
    org_id integer, user_id text REFERENCES users ON DELETE CASCADE ON UPDATE CASCADE, role text,
    suspended boolean DEFAULT false, until timestamptz, note text, PRIMARY KEY (org_id, user_id));
CREATE TABLE team_members (team_id integer, user_id text, note text);
CREATE TABLE project_teams (project_id integer, team_id integer, note text);
CREATE INDEX ON projects (org_id); CREATE INDEX ON projects (owner_id); CREATE INDEX ON tasks (project_id);
CREATE INDEX ON memberships (user_id);
CREATE INDEX ON team_members (team_id); CREATE INDEX ON team_members (user_id);
CREATE INDEX ON project_teams (project_id); CREATE INDEX ON project_teams (team_id);
INSERT INTO users VALUES ('ann', false), ('bob', false), ('sue', true);
INSERT INTO orgs VALUES (1), (2);
INSERT INTO teams VALUES (1), (2);
INSERT INTO projects VALUES (1, 1, 'olga'), (2, 1, NULL), (3, 2, NULL);
INSERT INTO tasks VALUES (1, 1);
INSERT INTO memberships VALUES (1, 'ann', 'member');
INSERT INTO team_members VALUES (1, 'tom');
INSERT INTO project_teams VALUES (3, 1);
"""

ROLES = {"viewer": ["project.view", "task.view"], "editor": ["project.*", "task.*"], "admin": ["*"]}
MEMBERSHIPS = FromTable(
    "memberships",
    object="org_id",
    subject="user_id",
    role_column="role",
    roles={"member": "viewer", "admin": "admin"},
    when={"suspended": False},
    expires="until",
)
SUPERUSERS = FromTable("users", subject="name", role="admin", when={"is_superuser": True})
ACCESS = {
    "org": {"grants": [MEMBERSHIPS]},
    "team": {"members": Members("team_members", object="team_id", user="user_id")},
    "project": {
        "grants": [
            FromColumn("owner_id", role="editor"),
            FromRow(ANYONE, role="viewer", when={"visibility": "public"}),
            FromTable(
                "project_teams", object="project_id", subject="team_id", members_of="team", role="editor"
            ),
        ],
        "private": {"visibility": "private"},
        "forbid": [
            Forbid(["project.edit", "task.edit"], when={"archived": True}),
            Forbid(["*"], when={"deletion": Not(None)}),
        ],
    },
}
PARENTS = {"org": None, "team": None, "project": {"org": "org_id"}, "task": {"project": "project_id"}}


def model(root_grants=(), **access):
    """The studio's tree, with only the access that is given for each entity."""
    entities = [
        Entity(name, table=f"{name}s", actions=["view", "edit"], parent=parent, **access.get(name, {}))
        for name, parent in PARENTS.items()
    ]
    return Model(*entities, roles=ROLES, root_grants=root_grants)


MODEL = model([SUPERUSERS], **ACCESS)
PLAIN_MODEL = model()

MEMBER_VIEWS = ("ann", "view", "task:1")
OWNER_EDITS = ("olga", "edit", "task:1")
TEAM_EDITS = ("tom", "edit", "project:3")
SUPERUSER_EDITS = ("sue", "edit", "project:3")
OUTSIDER_VIEWS = ("bob", "view", "task:1")
