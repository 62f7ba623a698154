from types import SimpleNamespace

import pytest
from alembic import command
from notes.main import app
from notes.sign_in import current_user
from sqlmodel import Session


def sign_up(client):
    account = client.post("/accounts").json()
    return SimpleNamespace(id=account["id"], headers={"Authorization": f"Bearer {account['token']}"})


@pytest.fixture
def owner(client):
    return sign_up(client)


@pytest.fixture
def other(client):
    return sign_up(client)


@pytest.fixture
def notebook(client, owner):
    created = client.post("/notebooks", json={"title": "Plans"}, headers=owner.headers)
    return f"/notebooks/{created.json()['id']}"


@pytest.fixture
def note(client, owner, notebook):
    created = client.post(f"{notebook}/notes", json={"text": "Secret"}, headers=owner.headers)
    return f"/notes/{created.json()['id']}"


def share(client, notebook, giver, taker):
    return client.post(f"{notebook}/readers", json={"account_id": taker.id}, headers=giver.headers)


def titles(client, user):
    return [each["title"] for each in client.get("/notebooks", headers=user.headers).json()]


def test_only_the_owner_sees_a_new_notebook(client, owner, other, note):
    assert client.get(note, headers=owner.headers).json()["text"] == "Secret"
    refused = client.get(note, headers=other.headers)
    assert (refused.status_code, refused.json()["detail"]) == (403, "Forbidden")
    assert (titles(client, owner), titles(client, other)) == (["Plans"], [])


def test_a_missing_or_unknown_token_gets_401(client, note):
    assert client.get(note).status_code == 401
    assert client.get(note, headers={"Authorization": "Bearer guess"}).json() == {"detail": "Unknown token"}


def test_a_reader_is_told_and_reads_but_neither_writes_nor_shares(client, owner, other, notebook, note):
    assert share(client, notebook, owner, other).status_code == 204
    assert len(client.get("/inbox", headers=other.headers).json()) == 1
    assert titles(client, other) == ["Plans"]
    assert client.get(note, headers=other.headers).status_code == 200
    assert client.post(f"{notebook}/notes", json={"text": "Mine"}, headers=other.headers).status_code == 403
    assert share(client, notebook, other, sign_up(client)).status_code == 403


def test_a_share_that_fails_to_commit_gives_no_access(client, owner, other, notebook, note, monkeypatch):
    def commit(session):
        raise ConnectionError

    monkeypatch.setattr(Session, "commit", commit)
    with pytest.raises(ConnectionError):
        share(client, notebook, owner, other)
    assert client.get(note, headers=other.headers).status_code == 403


def test_a_share_that_is_refused_sends_no_notification(client, owner, notebook):
    assert share(client, notebook, owner, owner).status_code == 403
    assert client.get("/inbox", headers=owner.headers).json() == []


def test_an_override_of_the_sign_in_is_checked_too(client, owner, other, note):
    app.dependency_overrides[current_user] = lambda: owner
    assert client.get(note).status_code == 200
    app.dependency_overrides[current_user] = lambda: other
    assert client.get(note).status_code == 403


def test_the_migrations_match_the_tables(migrated):
    command.check(migrated)  # raises if autogenerate would write anything
