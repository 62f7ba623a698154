import pytest
from django.db import connection
from notes.access import authz
from notes.models import Notebook

from asgi_hauth.testing import using


@pytest.fixture
def access(db):
    with using(authz, connection):
        yield


@pytest.fixture
def committed_access(transactional_db):
    yield
    authz.blocking.uninstall()
    authz.blocking.install()


@pytest.fixture
def owner(django_user_model):
    return django_user_model.objects.create(username="owner")


@pytest.fixture
def guest(django_user_model):
    return django_user_model.objects.create(username="guest")


@pytest.fixture
def notebook(owner):
    return Notebook.objects.create(title="Plans", owner=owner).pk
