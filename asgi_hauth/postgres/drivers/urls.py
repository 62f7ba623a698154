"""What can stand for a DSN."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from ...errors import ConfigurationError


class SQLAlchemyUrl(Protocol):
    """`sqlalchemy.URL`."""

    def render_as_string(self, hide_password: bool = ...) -> str: ...


class PydanticUrl(Protocol):
    """`PostgresDsn`, and pydantic's other URLs."""

    def unicode_string(self) -> str: ...


Url: TypeAlias = str | SQLAlchemyUrl | PydanticUrl


@dataclass(frozen=True)
class LateDsn:
    """A DSN that can change, as when a test runner switches to its own database.

    `resolve` is called before every call, warm checks included, and on any thread. So it must be quick,
    and do no I/O. When its answer changes, the earlier connections and caches are given up.
    """

    resolve: Callable[[], str]


def dsn_text(given: object) -> str | None:
    """None for what is no URL."""
    if hasattr(given, "render_as_string"):
        # Its `str` hides the password. A driver's name marks the options as spelled in SQLAlchemy's way.
        scheme, _, rest = given.render_as_string(hide_password=False).partition(":")
        return f"{scheme if '+' in scheme else scheme + '+sqlalchemy'}:{rest}"
    if hasattr(given, "unicode_string"):
        return str(given)
    if not isinstance(given, str):
        return None
    if not given.strip():
        # Usually an unset variable, and the driver would connect to whatever its defaults name.
        raise ConfigurationError('The DSN is empty. For the defaults in PG*, write "postgresql://".')
    return given
