import pytest
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route
from starlette.testclient import TestClient

from asgi_hauth import Authorizer, HAuthMiddleware, InvalidInput, Principal, blocking, requires
from asgi_hauth.testing import signed_in

from .world import MODEL


@pytest.fixture
def authz(world_dsn):
    return Authorizer(MODEL, world_dsn, timeout=10)


@pytest.fixture
def client(authz):
    @requires("warehouse", "view")
    def show(request):
        user = blocking.user_of(request)
        return JSONResponse(getattr(user, "id", user))

    def identify(connection):
        return connection.headers.get("x-user")

    app = Starlette(routes=[Route("/w/{id}", show)])
    with TestClient(HAuthMiddleware(app, authz, identify=identify, challenge="Bearer")) as client:
        yield client


def test_the_innermost_block_names_the_user_on_the_apps_thread(authz, client):
    with signed_in(authz, "keeper"):
        assert client.get("/w/2", headers={"x-user": "admin"}).status_code == 403
        with signed_in(authz, None):
            assert client.get("/w/1", headers={"x-user": "admin"}).status_code == 401
        with signed_in(authz, Principal("south")):
            assert client.get("/w/2").json() == "south"
        assert client.get("/w/1").json() == "keeper"
    assert client.get("/w/1").status_code == 401
    assert client.get("/w/1", headers={"x-user": "admin"}).json() == "admin"


def test_it_holds_only_inside_its_block_and_for_its_authorizer(authz, client, world_dsn):
    block = signed_in(authz, "admin")
    assert client.get("/w/1").status_code == 401
    with pytest.raises(ZeroDivisionError), block:
        raise ZeroDivisionError
    with signed_in(Authorizer(MODEL, world_dsn), "admin"):
        assert client.get("/w/1").status_code == 401


@pytest.mark.parametrize("user", ["", True, object()])
def test_what_names_nobody_is_refused(authz, user):
    with pytest.raises(InvalidInput):
        signed_in(authz, user)


def test_it_takes_the_authorizer_itself(authz):
    with pytest.raises(InvalidInput, match="Authorizer itself"):
        signed_in(authz.blocking, "admin")
