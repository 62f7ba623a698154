"""The spellings of a DSN that applications have at hand."""

import pytest
from pydantic import PostgresDsn
from sqlalchemy import URL, make_url

from asgi_hauth import ConfigurationError
from asgi_hauth.postgres.drivers.dsn import Server, read_dsn
from asgi_hauth.postgres.drivers.urls import dsn_text

from ..callers import with_driver
from ..engine.proxy import Proxy
from ..engine.waiting import RECEIVES, warm


async def test_each_spelling_serves_as_database_and_as_listen_dsn(authz, authorizers, dsn):
    async with Proxy(dsn) as proxy:
        place = make_url(proxy.dsn)
        over_tcp = place.set(host=place.query["host"], port=int(place.query["port"]), query={})
        for given in [
            *(with_driver(dsn, driver) for driver in ("psycopg", "psycopg2", "psycopg_async", "pg8000")),
            make_url(dsn),
            make_url(with_driver(dsn, "asyncpg")).update_query_dict({"prepared_statement_cache_size": "0"}),
            PostgresDsn(with_driver(over_tcp.render_as_string(hide_password=False), "psycopg")),
        ]:
            async with authorizers(database=given, listen_dsn=given) as authorizer:
                await warm(authorizer, RECEIVES, expected=False)


def test_url_object_keeps_its_password_and_all_of_its_hosts():
    password = "p@ss:/?#&% +é"
    url = URL.create("postgresql", "app", password, database="erp", query={"host": ["a:1", "b:2"]})
    dsn = read_dsn(dsn_text(url))
    assert (dsn.password, dsn.servers) == (password, [Server("a", 1), Server("b", 2)])


@pytest.mark.parametrize("url", ["mysql+pymysql://u:secret@h/d", make_url("sqlite:///secret")])
def test_another_databases_url_is_refused(url):
    with pytest.raises(ConfigurationError, match="must begin with postgresql://") as refused:
        read_dsn(dsn_text(url))
    assert "secret" not in str(refused.value)
