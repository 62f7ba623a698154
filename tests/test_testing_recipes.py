"""The fixtures of docs/testing.md, and the SQLAlchemy code of docs/orms.md, in a suite of a user's own."""

import subprocess
import sys
from pathlib import Path

import pytest

from asgi_hauth import ConfigurationError

from .callers import with_driver
from .company import TABLES
from .manual import code_under

APP = """
from typing import Annotated

from fastapi import Depends, FastAPI, Request
from sqlalchemy import ForeignKey, create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from asgi_hauth import Authorizer, Entity, HAuthMiddleware, Model, authenticated, blocking, requires

class Base(DeclarativeBase):
    pass

class Branch(Base):
    __tablename__ = "branches"
    id: Mapped[int] = mapped_column(primary_key=True)

class Warehouse(Base):
    __tablename__ = "warehouses"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    branch_id: Mapped[int] = mapped_column(ForeignKey("branches.id"), index=True)

engine, metadata = create_engine(URL), Base.metadata
model = Model(
    Entity("branch", table="branches", actions=["view"]),
    Entity("warehouse", table="warehouses", parent={"branch": "branch_id"}, actions=["view"]),
    roles={"warehouse-keeper": ["warehouse.view"]},
)
authz = Authorizer(model, engine.url, timeout=10)
metadata.create_all(engine)
authz.blocking.install()

def get_session():
    raise AssertionError("the fixture overrides this")

app = FastAPI(openapi_url=None)
app.add_middleware(HAuthMiddleware, authorizer=authz, identify=lambda connection: None)

@app.post("/warehouses")
@authenticated
def create(request: Request, session: Annotated[Session, Depends(get_session)]):
    open_warehouse(session, blocking.user_of(request), "Shed")

@app.get("/warehouses/{id}")
@requires("warehouse", "view")
async def show(id: int):
    return id
"""

# Each uses id 1 again, so a grant or a cached answer that one left behind would fail the next.
TESTS = """
@pytest.fixture(autouse=True)
def rows(session):
    session.add(Branch(id=5))
    session.flush()
    session.add(Warehouse(id=100, name="Old", branch_id=5))
    session.connection().exec_driver_sql("SELECT setval('warehouses_id_seq', 1, false)")
    session.commit()

@pytest.fixture
def kept(client):
    with signed_in(authz, "keeper"):
        assert client.post("/warehouses").status_code == 200

@pytest.mark.parametrize(("opener", "other"), [("keeper", "ann"), ("ann", "keeper")])
def test_no_access_is_left_over(client, session, opener, other):
    with signed_in(authz, opener):
        assert client.post("/warehouses").status_code == 200
        assert client.get("/warehouses/1").status_code == 200
    with signed_in(authz, other):
        assert client.get("/warehouses/1").status_code == 403
    assert [len(list_warehouses(session, user)) for user in (opener, other)] == [1, 0]

test_a_keeper_sees_their_warehouse = pytest.mark.usefixtures("kept")(test_a_keeper_sees_their_warehouse)
"""


async def test_install_alone_refuses_tables_that_were_made_anew(authz, db):
    await authz.grant("ann", "full-access", "warehouse:1")
    await db.execute(f"DROP SCHEMA public CASCADE; CREATE SCHEMA public; {TABLES}")
    with pytest.raises(ConfigurationError, match="prune"):
        await authz.install()


def test_fixtures_keep_tests_apart(dsn, tmp_path):
    for number, (heading, driver) in enumerate(
        [("Rolling back after each test", "psycopg2"), ("Making the tables for each test", "psycopg")]
    ):
        # The second recipe's `session` takes the place of the first's, under the same `client`.
        headings = dict.fromkeys(["Rolling back after each test", heading, "Signing in"])
        printed = [code_under("testing.md", each) for each in headings]
        printed.append(code_under("orms.md", "SQLAlchemy and SQLModel"))
        code = "\n".join([f"URL = {with_driver(dsn, driver)!r}", APP, *printed, TESTS])
        (tmp_path / f"test_{number}.py").write_text(code)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(tmp_path)]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0 and "6 passed" in done.stdout, done.stdout + done.stderr
