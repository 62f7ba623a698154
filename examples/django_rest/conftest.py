import pytest
from django.db import connection
from notes.access import authz

from asgi_hauth.testing import using


@pytest.fixture(autouse=True)
def access(db):
    with using(authz, connection):
        yield
