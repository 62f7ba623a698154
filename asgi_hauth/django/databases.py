"""The DSN of a database in Django's settings, which a test runner changes as it goes."""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any, Final, NamedTuple
from urllib.parse import quote, urlencode

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.creation import TEST_DATABASE_PREFIX, BaseDatabaseCreation

from ..engine.runtime_set import retire_all_on
from ..errors import ConfigurationError, shown
from ..postgres.drivers.urls import LateDsn

_LOGIN: Final = {"USER": "user", "PASSWORD": "password", "HOST": "host", "PORT": "port"}
# These tune Django's use of its driver, and mean nothing to the server.
_DRIVER_OPTIONS: Final = (
    *("autocommit", "connection_factory", "context", "cursor_factory", "isolation_level", "pool"),
    *("prepare_threshold", "row_factory", "server_side_binding"),
)


def database(alias: str = "default") -> LateDsn:
    """For `Authorizer(model, database())`: wherever `settings.DATABASES[alias]` points at each call."""
    if not isinstance(alias, str):
        raise ConfigurationError(f"database() takes a key of settings.DATABASES, not {type(alias)}.")
    _let_go_of_test_databases()
    return LateDsn(_Follower(alias).dsn)


class _Reading(NamedTuple):
    """A DSN, and a copy of the settings that it was made from."""

    settings: Mapping[str, Any]
    dsn: str


class _Follower:
    """Follows one database's settings, quickly enough to be asked before each check."""

    def __init__(self, alias: str) -> None:
        self._alias = alias
        self._last = _Reading({}, "")

    def dsn(self) -> str:
        alias, last = self._alias, self._last
        settings = connections.settings.get(alias)
        if settings is None:
            raise ConfigurationError(f"settings.DATABASES has no {shown(alias)}. Pass database() a key.")
        if settings != last.settings:
            if connections[alias].vendor != "postgresql":
                raise ConfigurationError(f"settings.DATABASES[{alias!r}] must be a PostgreSQL database.")
            copied = {**settings, "OPTIONS": dict(settings["OPTIONS"])}
            last = self._last = _Reading(copied, _dsn(copied))
        if "django.test" in sys.modules and _is_barred(alias, settings):
            raise ConfigurationError(
                f"This test has no test database, so the authorizer would use {settings['NAME']!r} itself. "
                "Mark the test with pytest.mark.django_db, or put it in a TestCase."
            )
        return last.dsn


def _dsn(settings: Mapping[str, Any]) -> str:
    """The order of precedence is Django's."""
    options = {"dbname": settings["NAME"], **settings["OPTIONS"]}
    options |= {option: settings[key] for key, option in _LOGIN.items() if settings[key]}
    if role := options.pop("assume_role", None):
        options["role"] = role
    kept = {name: value for name, value in options.items() if value not in (None, "")}
    if not ("dbname" in kept or "service" in kept):
        raise ConfigurationError("That entry of settings.DATABASES needs a NAME, or a service in OPTIONS.")
    texts = {name: str(value) for name, value in kept.items() if name not in _DRIVER_OPTIONS}
    name = quote(texts.pop("dbname", ""), safe="")
    return f"postgresql:///{name}?{urlencode(texts, quote_via=quote)}"


def _is_for_tests(settings: Mapping[str, Any]) -> bool:
    return str(settings["NAME"]).startswith(settings["TEST"].get("NAME") or TEST_DATABASE_PREFIX)


def _is_barred(alias: str, settings: Mapping[str, Any]) -> bool:
    """Whether pytest-django or a SimpleTestCase keeps the running test off Django's own connection."""
    guard, connect = BaseDatabaseWrapper.ensure_connection, connections[alias].connect
    if guard.__module__.startswith("pytest_django.") or connect.__module__.startswith("django.test."):
        return True
    # On other threads, Django's own guard looks the same whichever databases the test may use.
    return guard.__module__.startswith("django.test.") and not _is_for_tests(settings)


@functools.cache
def _let_go_of_test_databases() -> None:
    """PostgreSQL neither drops nor copies a database that is in use, and Django sends no signal first."""
    for name in ("destroy_test_db", "clone_test_db"):
        setattr(BaseDatabaseCreation, name, _disconnecting_first(getattr(BaseDatabaseCreation, name)))


def _disconnecting_first(method: Callable[..., object]) -> Callable[..., object]:
    @functools.wraps(method)
    def disconnecting(creation: Any, *args: object, **kwargs: object) -> object:
        if creation.connection.vendor == "postgresql":
            # PostgreSQL waits some seconds for connections that are closing.
            retire_all_on(_dsn(creation.connection.settings_dict))
        return method(creation, *args, **kwargs)

    return disconnecting
