"""Checked by mypy, never run. A needless `ignore` is an error, so each marks a mistake that it finds."""

from typing import assert_type

from pydantic import PostgresDsn
from sqlalchemy import URL, ColumnElement

from asgi_hauth import Authorizer, Explanation, Grant, Model, Page, User, blocking
from asgi_hauth.sqlalchemy import where


def blocking_calls(authz: Authorizer) -> None:
    assert_type(authz.blocking, blocking.BlockingAuthorizer)
    assert_type(authz.blocking.check("ann", "view", ("project", 1)), bool)
    assert_type(authz.blocking.actions(None, "project:1"), set[str])
    assert_type(authz.blocking.grants(role="owner", limit=5), Page[Grant])
    assert_type(authz.blocking.acting_as("ann").grant("bob", "owner", obj="project:1"), bool)
    assert_type(authz.blocking.acting_as("ann").explain("bob", "view", "project:1"), Explanation)
    assert_type(blocking.user_of({}), User | None)
    authz.blocking.grant("bob", "owner")  # type: ignore[call-arg]
    authz.blocking.grant("bob", "owner", "project:1", expires="soon")  # type: ignore[arg-type]
    authz.blocking.acting_as("ann").install()  # type: ignore[attr-defined]


async def clauses(authz: Authorizer) -> None:
    assert_type(where(authz.blocking, "ann", "view", "project", object), ColumnElement[bool])
    assert_type(await where(authz, "ann", "view", "project", object), ColumnElement[bool])


def urls(model: Model, url: URL, dsn: PostgresDsn) -> None:
    Authorizer(model, url, listen_dsn=dsn)
    Authorizer(model, dsn, listen_dsn=url)
    Authorizer(model, 5432)  # type: ignore[arg-type]
