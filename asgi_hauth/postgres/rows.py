"""The rows of our own tables, as the store reads them."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

from ..core.records import Grant
from ..core.subjects import subject_of
from .lineage import Lineage

_NEVER_MADE = datetime.min.replace(tzinfo=UTC)


class GrantKey(NamedTuple):
    """What identifies a grant, spelled as it is stored."""

    subject: str
    role: str
    object: str


class Moment(NamedTuple):
    """The server's time, and whether the transaction reads from a snapshot taken earlier."""

    now: datetime
    on_old_snapshot: bool


class StoredRole(NamedTuple):
    """A row of the roles table."""

    fixed: bool
    actions: list[str]


class StoredGrant(NamedTuple):
    """A row of the grants table, or a derived grant in the same form."""

    id: int
    subject: str
    role: str
    object: str
    expires: datetime | None
    author: str | None
    created: datetime
    expired: bool
    lineage: Lineage
    source: str | None = None  # of a derived grant

    @classmethod
    def from_row(cls, row: Iterable[Any]) -> Self:
        *columns, lineage = row
        return cls._make([*columns, Lineage.from_column(lineage), None])

    @classmethod
    def derived(cls, row: Iterable[Any]) -> Self:
        subject, role, obj, expires, source, expired = row
        return cls(0, subject, role, obj, expires, None, _NEVER_MADE, expired, Lineage(), source)

    @property
    def key(self) -> GrantKey:
        return GrantKey(self.subject, self.role, self.object)

    def record(self) -> Grant:
        subject = subject_of(self.subject)
        if self.source:
            return Grant(
                None, subject, self.role, self.object, self.expires, None, None, self.expired, (), self.source
            )
        return Grant(
            self.id, subject, self.role, self.object, self.expires, self.author, self.created, self.expired
        )


class Tenure(NamedTuple):
    """A grant of today or of the past. The history keeps no lineage for one that was revoked."""

    grant: StoredGrant
    revoked: datetime | None
