import asyncio

import httpx2
import pytest
from django.contrib.auth.models import User
from django.core.asgi import get_asgi_application
from django.db import connection, connections, transaction
from django.test import TestCase, TransactionTestCase
from notes.access import authz, model

from asgi_hauth import Authorizer, ConfigurationError, HAuthMiddleware, requires
from asgi_hauth.django import database
from asgi_hauth.testing import using


class RolledBack(TestCase):
    @classmethod
    def setUpTestData(cls):
        cls.enterClassContext(using(authz, connection))
        authz.blocking.grant("class", "reader", "root")

    def test_the_class_keeps_its_grants(self):
        authz.blocking.grant("test", "reader", "root")
        assert [grant.subject for grant in authz.blocking.grants()] == ["class", "test"]

    def test_the_next_test_starts_afresh(self):
        assert [grant.subject for grant in authz.blocking.grants()] == ["class"]


class Committed(TransactionTestCase):
    def tearDown(self):
        authz.blocking.uninstall()
        authz.blocking.install()

    def test_a_grant_on_root_goes_with_its_test(self):
        assert authz.blocking.grants() == []
        authz.blocking.grant(User.objects.create(username="a").pk, "reader", "root")

    test_again = test_a_grant_on_root_goes_with_its_test


@pytest.mark.usefixtures("committed_access")
class TestCommitted:
    def test_a_grant_shares_the_fate_of_atomic(self, client, guest, notebook):
        client.force_login(guest)
        for commit, status in ((False, 403), (True, 200)):
            with transaction.atomic():
                authz.blocking.grant(guest.pk, "reader", ("notebook", notebook), connection=connection)
                transaction.set_rollback(not commit)
            for route in ("plain", "awaits"):
                assert client.get(f"/{route}/{notebook}").status_code == status

    @pytest.mark.parametrize(
        ("rules", "checks", "status"),
        [({}, 1, 200), ({"/plain/{id}": requires("root", "administer")}, 3, 403)],
    )
    def test_beside_hauth_middleware_only_rules_that_it_lacks_are_decided_again(
        self, settings, client, owner, notebook, rules, checks, status
    ):
        asked = []

        class Counting(Authorizer):
            async def check(self, *question):
                asked.append(question)
                return await super().check(*question)

        counting = settings.HAUTH_AUTHORIZER = Counting(model, database(), timeout=10)
        settings.HAUTH_RULES = rules
        client.force_login(owner)
        app = HAuthMiddleware(get_asgi_application(), counting, identify=lambda connection: owner.pk)

        async def get():
            cookies = {"sessionid": client.cookies["sessionid"].value}
            async with (
                counting,
                httpx2.AsyncClient(transport=httpx2.ASGITransport(app), cookies=cookies) as http,
            ):
                return await http.get(f"http://localhost/plain/{notebook}")

        assert (asyncio.run(get()).status_code, len(asked)) == (status, checks)

    def test_beside_hauth_middleware_the_per_site_cache_keeps_no_guarded_page(
        self, settings, owner, notebook
    ):
        update, fetch = (f"django.middleware.cache.{name}CacheMiddleware" for name in ("Update", "FetchFrom"))
        settings.MIDDLEWARE = [update, *settings.MIDDLEWARE, fetch]
        both = settings.HAUTH_AUTHORIZER = Authorizer(model, database(), timeout=10)
        settings.HAUTH_RULES = {}
        app = HAuthMiddleware(get_asgi_application(), both, identify=lambda request: request.headers["user"])

        async def statuses():
            url = f"http://localhost/asks/{notebook}"
            async with both, httpx2.AsyncClient(transport=httpx2.ASGITransport(app)) as http:
                return [
                    (await http.get(url, headers={"user": str(user)})).status_code for user in (owner.pk, 0)
                ]

        assert asyncio.run(statuses()) == [200, 403]

    def test_async_views_under_wsgi_share_one_loops_connections(self, settings, client, owner, notebook):
        loops = []

        class Noting(Authorizer):
            async def check(self, *question):
                loops.append(asyncio.get_running_loop())
                return await super().check(*question)

        settings.HAUTH_AUTHORIZER = Noting(model, database(), timeout=10)
        client.force_login(owner)
        assert [client.get(f"/awaits/{key}").status_code for key in (notebook, notebook + 1)] == [200, 403]
        assert loops[0] is loops[1]

    def test_connections_that_are_left_open_do_not_keep_the_test_database(self):
        TestCommitted.left_open = Authorizer(model, database(), timeout=10)
        assert not self.left_open.blocking.check("a", "view", "notebook:1")


class TestSettings:
    @pytest.fixture
    def other(self, monkeypatch):
        other = {**connections.settings["default"], "NAME": "development"}
        monkeypatch.setitem(connections.settings, "other", other)
        yield other
        connections["other"].close()
        del connections["other"]

    @pytest.mark.parametrize("name", ["development", "test_only_by_its_name"])
    def test_a_test_without_a_database_is_kept_off_the_real_one(self, other, name):
        other["NAME"] = name
        with pytest.raises(ConfigurationError, match=f"would use '{name}' itself"):
            Authorizer(model, database("other")).blocking.grant("a", "reader", "root")

    def test_an_authorizer_can_be_closed_after_its_tests(self, django_db_setup, django_db_blocker):
        late = Authorizer(model, database(), timeout=10).blocking
        with django_db_blocker.unblock():
            assert late.grants() == []
        late.close()
        with pytest.raises(ConfigurationError, match="no test database"):
            late.grants()

    def test_options_are_followed(self, db, other):
        other["NAME"] = connection.settings_dict["NAME"]
        other["OPTIONS"] = {**other["OPTIONS"], "isolation_level": 2, "server_side_binding": True}
        with Authorizer(model, database("other"), timeout=10).blocking as following:
            assert following.grants() == []
            other["OPTIONS"]["assume_role"] = "no such role"
            with pytest.raises(ConfigurationError, match="no such role"):
                following.grants()
            other["OPTIONS"]["sslmode"] = "sometimes"
            with pytest.raises(ConfigurationError, match="sslmode must be one of"):
                following.grants()

    def test_what_is_no_postgresql_database_is_refused(self, other):
        other["ENGINE"] = "django.db.backends.sqlite3"
        for alias, problem in (("other", "must be a PostgreSQL"), ("missing", "has no 'missing'")):
            with pytest.raises(ConfigurationError, match=problem):
                Authorizer(model, database(alias)).blocking.grants()
