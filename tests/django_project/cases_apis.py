"""The user who is checked is the one whom the view sees."""

from unittest.mock import Mock

import pytest
from django.http import HttpRequest
from django.test import Client
from more_urls import Echo, authentications
from notes.models import Notebook
from rest_framework.authtoken.models import Token
from rest_framework.request import Request
from rest_framework.test import APIClient

from asgi_hauth import ConfigurationError

pytestmark = pytest.mark.usefixtures("access")


def token(user, scheme="Token"):
    return {"Authorization": f"{scheme} {Token.objects.get_or_create(user=user)[0]}"}


def test_a_token_counts_before_a_session_and_is_verified_once(client, owner, guest, notebook):
    client.force_login(guest)
    authentications.clear()
    assert client.get(f"/rest/{notebook}", headers=token(owner)).json() == [
        owner.pk,
        owner.pk,
        "CountedTokens",
    ]
    assert len(authentications) == 1
    client.force_login(owner)
    for route in ("rest", "rest/asks"):
        assert client.get(f"/{route}/{notebook}").status_code == 200
        assert client.head(f"/{route}/{notebook}", headers=token(guest)).status_code == 403


@pytest.mark.parametrize("headers", [{}, {"Authorization": "Token wrong"}])
def test_no_token_or_a_wrong_one_gets_the_views_challenge(client, notebook, headers):
    response = client.get(f"/rest/{notebook}", headers=headers)
    assert (response.status_code, response["WWW-Authenticate"]) == (401, "Token")


def test_force_authenticate_is_checked(owner, guest, notebook):
    client = APIClient()
    for user, status in ((guest, 403), (owner, 200)):
        client.force_authenticate(user)
        assert client.get(f"/rest/{notebook}").status_code == status


@pytest.mark.parametrize("kind", [{}, {"content_type": "application/json"}])
def test_a_session_needs_its_csrf_token_and_keeps_its_body(owner, notebook, kind):
    client = Client(enforce_csrf_checks=True)
    client.force_login(owner)
    client.cookies["csrftoken"] = secret = "a" * 32
    assert "CSRF" in client.post(f"/rest/{notebook}", {"text": "Hi"}, **kind).json()["detail"]
    assert (
        client.post(f"/rest/{notebook}", {"text": "Hi"}, headers={"X-CSRFToken": secret}, **kind).json()
        == "Hi"
    )


def test_a_cached_page_is_checked(client, owner, guest, notebook):
    assert client.get(f"/rest/cached/{notebook}", headers=token(owner)).status_code == 200
    assert client.get(f"/rest/cached/{notebook}", headers=token(guest)).status_code == 403


def test_the_per_site_cache_keeps_no_guarded_page(client, settings, owner, notebook):
    update, fetch = (f"django.middleware.cache.{name}CacheMiddleware" for name in ("Update", "FetchFrom"))
    settings.MIDDLEWARE = [update, *settings.MIDDLEWARE, fetch]
    client.force_login(owner)
    for _ in range(2):  # so that the cache, were it used, would be warm
        assert client.get(f"/rest/{notebook}").status_code == 200
    Notebook.objects.all().delete()
    assert client.get(f"/rest/{notebook}").status_code == 403
    assert "private" not in client.get("/ruled")["Cache-Control"]


def test_a_view_that_changes_its_user_is_checked_again(client, owner, guest, notebook):
    client.force_login(owner)
    assert client.get(f"/rest/impersonating/{notebook}?as={owner.pk}").status_code == 200
    assert client.get(f"/rest/impersonating/{notebook}?as={guest.pk}").status_code == 403
    assert client.get(f"/rest/tokens/{notebook}").status_code == 401
    assert client.get(f"/rest/tokens/{notebook}", headers=token(owner)).status_code == 200


@pytest.mark.parametrize("route", ["late", "async"])
def test_a_change_of_user_in_the_views_own_initial_is_checked(client, owner, guest, notebook, route):
    client.force_login(owner)
    assert client.get(f"/rest/{route}/{notebook}?as={owner.pk}").status_code == 200
    assert client.get(f"/rest/{route}/{notebook}?as={guest.pk}").status_code == 403


def test_a_change_of_auth_is_checked_since_it_may_name_the_user(client, settings, owner, guest, notebook):
    settings.HAUTH_IDENTIFY = lambda request: request.auth.user_id
    headers, _ = token(owner), token(guest)
    assert client.get(f"/rest/auth/{notebook}?as={owner.pk}", headers=headers).status_code == 200
    assert client.get(f"/rest/auth/{notebook}?as={guest.pk}", headers=headers).status_code == 403


def test_a_unit_tests_mock_request_is_left_alone(client):
    client.get("/ruled")  # which installs the hooks
    request = Mock()
    request.__class__ = HttpRequest
    assert type(Echo().initialize_request(request)) is Request


@pytest.mark.parametrize("kind", ["CacheMiddleware", "UpdateCacheMiddleware"])
def test_a_cache_that_would_store_pages_before_they_are_marked_is_refused(
    client, settings, owner, notebook, kind
):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"django.middleware.cache.{kind}"]
    with pytest.raises(ConfigurationError, match=f"{kind} would store"):
        client.get(f"/rest/{notebook}", headers=token(owner))


@pytest.mark.parametrize("route", ["sync", "async", "asks"])
def test_ninjas_auth_names_the_user_and_runs_once(client, owner, guest, notebook, route):
    url = f"/ninja/{route}/{notebook}"
    assert client.get(url, headers={"Authorization": "Bearer wrong"}).status_code == 401
    authentications.clear()
    assert client.get(url, headers=token(owner, "Bearer")).json() == [owner.pk, owner.pk]
    assert len(authentications) == 1
    client.force_login(owner)
    assert client.get(url, headers=token(guest, "Bearer")).status_code == 403


def test_a_refusal_is_no_500_where_ninja_shows_tracebacks(client, settings, guest, notebook):
    settings.DEBUG = True
    assert client.get(f"/ninja/asks/{notebook}", headers=token(guest, "Bearer")).status_code == 403


def test_text_from_ninjas_auth_is_no_user_until_a_setting_says_so(client, settings, owner, notebook):
    headers = {"Authorization": f"Bearer {owner.pk}"}
    with pytest.raises(ConfigurationError, match="HAUTH_IDENTIFY"):
        client.get(f"/ninja/text/{notebook}", headers=headers)
    settings.HAUTH_IDENTIFY = lambda request: request.auth
    assert client.get(f"/ninja/text/{notebook}", headers=headers).status_code == 200
