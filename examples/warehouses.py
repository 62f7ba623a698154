"""The data behind the Litestar, Quart, Django and plain ASGI examples.

With DATABASE_URL naming an empty database, `python -m examples.warehouses` creates branch 1 with
warehouses 1 and 2, branch 2 with warehouse 3, and makes the user `keeper` a warehouse keeper of branch 1.
"""

import asyncio
import os

import asyncpg

from asgi_hauth import Authorizer, Entity, Model

TABLES = """
CREATE TABLE IF NOT EXISTS branches (id integer PRIMARY KEY);
CREATE TABLE IF NOT EXISTS warehouses (id integer PRIMARY KEY, branch_id integer REFERENCES branches);
CREATE INDEX IF NOT EXISTS warehouses_by_branch ON warehouses (branch_id);
INSERT INTO branches VALUES (1), (2) ON CONFLICT DO NOTHING;
INSERT INTO warehouses VALUES (1, 1), (2, 1), (3, 2) ON CONFLICT DO NOTHING;
"""

model = Model(
    Entity("branch", table="branches", actions=["view"]),
    Entity(
        "warehouse", table="warehouses", parent={"branch": "branch_id"}, actions=["view", "receive", "issue"]
    ),
    roles={"warehouse-keeper": ["warehouse.*"]},
)
authz = Authorizer(model, os.environ["DATABASE_URL"])


async def set_up() -> None:
    connection = await asyncpg.connect(os.environ["DATABASE_URL"])
    await connection.execute(TABLES)
    await connection.close()
    async with authz:
        await authz.install()
        await authz.grant("keeper", "warehouse-keeper", "branch:1")


if __name__ == "__main__":
    asyncio.run(set_up())
