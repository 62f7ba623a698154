import pytest
from notes.models import Invitation
from rest_framework.authtoken.models import Token
from rest_framework.test import APIClient


@pytest.fixture
def sign_up(django_user_model):
    def client_of(name):
        client = APIClient()
        client.user = django_user_model.objects.create(username=name)
        client.force_authenticate(client.user)
        return client

    return client_of


@pytest.fixture
def owner(sign_up):
    return sign_up("owner")


@pytest.fixture
def guest(sign_up):
    return sign_up("guest")


@pytest.fixture
def notebook(owner):
    return f"/notebooks/{owner.post('/notebooks/', {'title': 'Plans'}).data['id']}/"


@pytest.fixture
def note(owner, notebook):
    return f"/notes/{owner.post(notebook + 'notes/', {'text': 'Sail'}).data['id']}/"


def share(giver, notebook, client, role):
    return giver.post(notebook + "share/", {"user": client.user.pk, "role": role}).status_code


def test_a_notebook_is_its_owners_alone(owner, guest, notebook, note):
    assert [owner.get(path).status_code for path in (notebook, note)] == [200, 200]
    assert [guest.get(path).status_code for path in (notebook, note)] == [403, 403]
    assert [each["text"] for each in owner.get("/notes/").data] == ["Sail"]
    assert guest.get("/notes/").data == guest.get("/notebooks/").data == []


def test_a_reader_sees_the_notes_and_changes_nothing(owner, guest, notebook, note):
    assert share(owner, notebook, guest, "reader") == 201
    assert [each["text"] for each in guest.get("/notes/").data] == ["Sail"]
    assert guest.patch(notebook, {"title": "Mine"}).status_code == 403
    assert guest.delete(note).status_code == 403


def test_a_co_owner_shares_and_a_reader_cannot(owner, guest, sign_up, notebook):
    third = sign_up("third")
    assert share(owner, notebook, guest, "owner") == 201
    assert share(guest, notebook, third, "reader") == 201
    assert share(third, notebook, sign_up("fourth"), "reader") == 403


def test_a_refused_grant_takes_its_invitation_with_it(owner, notebook):
    assert share(owner, notebook, owner, "reader") == 403  # nobody grants to themselves
    assert not Invitation.objects.exists()


def test_tokens_and_sessions_sign_in(owner, notebook):
    client = APIClient()
    assert client.get(notebook).status_code == 401
    token = Token.objects.create(user=owner.user)
    assert client.get(notebook, headers={"Authorization": f"Token {token}"}).status_code == 200
    client.force_login(owner.user)
    assert client.get(notebook).status_code == 200
