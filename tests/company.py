"""The company that most tests share.

branch 4: department 41, warehouse 3        branch 5: department 51, warehouses 1 and 2
"""

from asgi_hauth import Entity, Model

TABLES = """
CREATE TABLE branches (id integer PRIMARY KEY, name text);
CREATE TABLE departments (
    id integer PRIMARY KEY, name text,
    branch_id integer REFERENCES branches ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE warehouses (
    id bigint PRIMARY KEY, name text,
    branch_id integer REFERENCES branches ON DELETE CASCADE ON UPDATE CASCADE);
CREATE INDEX ON departments (branch_id);
CREATE INDEX ON warehouses (branch_id);
INSERT INTO branches VALUES (4, 'North'), (5, 'South');
INSERT INTO departments VALUES (41, 'North sales', 4), (51, 'South sales', 5);
INSERT INTO warehouses VALUES (1, 'Quay', 5), (2, 'Yard', 5), (3, 'Depot', 4);
"""

ENTITIES = (
    Entity("branch", table="branches", actions=["view", "edit", "create"], label="name"),
    Entity(
        "department",
        table="departments",
        parent={"branch": "branch_id"},
        actions=["view", "edit"],
        label="name",
    ),
    Entity(
        "warehouse",
        table="warehouses",
        parent={"branch": "branch_id"},
        actions=["view", "create", "receive", "issue"],
        label="name",
    ),
)
ROLES = {
    "full-access": ["*"],
    "warehouse-keeper": ["warehouse.view", "warehouse.receive", "warehouse.issue"],
}
MODEL = Model(*ENTITIES, roles=ROLES)
