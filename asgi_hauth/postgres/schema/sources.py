"""What a model reads from the tables of `FromTable` and `Members`, and whether our triggers watch that."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

from ...core.subjects import MEMBERS_PREFIX, USER_PREFIX
from ...model import ROOT, FromColumn, FromTable, Members, Model
from ..drivers.asyncpg import Connection
from ..statements import Statements
from .catalog import PlainTable

SourceTables: TypeAlias = Mapping[str, PlainTable]  # by their names as the model spells them


class Reading(NamedTuple):
    """One `FromTable` or `Members`, with the entity that it belongs to."""

    entity: str
    source: FromTable | Members

    def __str__(self) -> str:
        place = "in root_grants" if self.entity == ROOT else f"of {self.entity!r}"
        return f"{type(self.source).__name__}({self.table!r}) {place}"

    @property
    def table(self) -> str:
        return self.source.table

    @property
    def subject(self) -> str:
        """The column that names the subject with which a row is cached."""
        return self.source.user if isinstance(self.source, Members) else self.source.subject

    @property
    def members_of(self) -> str | None:
        return None if isinstance(self.source, Members) else self.source.members_of

    @property
    def columns(self) -> list[str]:
        source = self.source
        names = [self.subject, source.object, *(test.column for test in source.when or ())]
        if isinstance(source, FromTable):
            names += [source.role_column, source.expires]
        return list(dict.fromkeys(filter(None, names)))

    @property
    def announced(self) -> dict[str, str]:
        """How a trigger spells the subject."""
        prefix = USER_PREFIX if isinstance(self.source, Members) else subject_prefix(self.source)
        return {"prefix": prefix, "column": self.subject}

    def is_watched_by(self, row: Any) -> bool:
        """Whether a row of `installed_sources` covers all that this reads."""
        return set(self.columns) <= set(row["watched"]) and self.announced in json.loads(row["subjects"])


def subject_prefix(source: FromColumn | FromTable) -> str:
    return f"{MEMBERS_PREFIX}{source.members_of}:" if source.members_of else USER_PREFIX


def readings(model: Model) -> list[Reading]:
    found = [Reading(name, source) for name, source in model.access.sources if isinstance(source, FromTable)]
    return found + [Reading(name, each.members) for name, each in model.entities.items() if each.members]


def as_json(listed: Iterable[Reading]) -> str:
    """As `install_sources` takes them."""
    entries = [{"columns": reading.columns, "subject": reading.announced} for reading in listed]
    return json.dumps(entries, ensure_ascii=False)


async def unwatched_sources(
    connection: Connection, sql: Statements, model: Model, sources: SourceTables
) -> list[str]:
    """Why changes to these tables could go unannounced."""
    if not sources:
        return []
    installed = {row["relation"]: row for row in await connection.fetch(sql["installed_sources"])}
    problems = []
    for reading in readings(model):
        table = sources[reading.table]
        row = installed.get(table.oid)
        if row is None or not reading.is_watched_by(row):
            problems.append(f"{reading} is not installed as the model has it.")
        elif not row["live"]:
            problems.append(f"Our triggers on {table.sql} are missing or disabled, or no longer fit it.")
    return list(dict.fromkeys(problems))
