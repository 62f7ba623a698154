"""Each test runs in a transaction that is rolled back. DATABASE_URL names the test database."""

import pytest
from alembic import command
from alembic.config import Config
from fastapi.testclient import TestClient
from notes.access import authz
from notes.database import engine, get_session
from notes.main import app
from sqlmodel import Session

from asgi_hauth.testing import using


@pytest.fixture(scope="session")
def migrated():
    config = Config("alembic.ini")
    command.upgrade(config, "head")
    return config


@pytest.fixture
def connection(migrated):
    with engine.connect() as connection:
        transaction = connection.begin()
        with using(authz, connection):
            yield connection
        transaction.rollback()


@pytest.fixture
def client(connection):
    def session_in_savepoint():
        with Session(connection, expire_on_commit=False, join_transaction_mode="create_savepoint") as session:
            yield session

    app.dependency_overrides[get_session] = session_in_savepoint
    with TestClient(app) as client:
        yield client
    app.dependency_overrides.clear()
