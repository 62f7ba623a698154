"""The shared company, plus entities with text and uuid keys and one that nests in itself."""

from asgi_hauth import Authorizer, Entity, Model

from .. import company
from ..databases import connected

SOUTH_TICKET = "aaaaaaaa-1111-4111-8111-aaaaaaaaaaaa"
NORTH_TICKET = "bbbbbbbb-2222-4222-8222-bbbbbbbbbbbb"

# The skus '7' and '007', and the two cases of a uuid, are different objects in different branches.
TABLES = f"""{company.TABLES}
CREATE TABLE skus (id text PRIMARY KEY, warehouse_id bigint REFERENCES warehouses);
CREATE TABLE tickets (id uuid PRIMARY KEY, branch_id integer REFERENCES branches);
CREATE TABLE folders (
    id integer PRIMARY KEY, parent_id integer REFERENCES folders, branch_id integer REFERENCES branches);
CREATE INDEX ON skus (warehouse_id);
CREATE INDEX ON tickets (branch_id);
CREATE INDEX ON folders (parent_id);
CREATE INDEX ON folders (branch_id);
INSERT INTO skus VALUES ('7', 3), ('007', 1), ('+7', 1), ('7.0', 1), ('8', 1), ('a b.c:д', 1), ('8.json', 3),
    ('{NORTH_TICKET}', 3), ('{NORTH_TICKET.upper()}', 1);
INSERT INTO tickets VALUES ('{SOUTH_TICKET}', 5), ('{NORTH_TICKET}', 4);
INSERT INTO folders VALUES (1, NULL, 5), (2, 1, NULL), (3, NULL, 5);
"""

MODEL = Model(
    *company.ENTITIES,
    Entity("sku", table="skus", parent={"warehouse": "warehouse_id"}, actions=["view"]),
    Entity("ticket", table="tickets", parent={"branch": "branch_id"}, actions=["view"]),
    Entity(
        "folder", table="folders", parent={"folder": "parent_id", "branch": "branch_id"}, actions=["view"]
    ),
    roles=company.ROLES,
)

GRANTS = [
    ("admin", "full-access", "root"),
    ("south", "full-access", "branch:5"),
    ("north", "full-access", "branch:4"),
    ("both", "full-access", "branch:4"),
    ("both", "full-access", "branch:5"),
    ("keeper", "warehouse-keeper", "warehouse:1"),
    ("u+1@example.com", "warehouse-keeper", "warehouse:1"),
    ("idp/é 42", "warehouse-keeper", "warehouse:1"),
    ("17", "warehouse-keeper", "warehouse:1"),
]


async def populate(dsn):
    async with connected(dsn) as db:
        await db.execute(TABLES)
    async with Authorizer(MODEL, dsn, timeout=10) as authz:
        await authz.install()
        for grant in GRANTS:
            await authz.grant(*grant)
