"""The indexes on the application's tables that our queries need."""

from typing import NamedTuple

from ...model import FromColumn, Model
from ..quoting import quote_name
from .catalog import PlainTable, Tables
from .sources import SourceTables, readings


class MissingIndex(NamedTuple):
    """A column that is searched, and with which no index begins."""

    target: str  # as CREATE INDEX ON takes it
    problem: str


def missing_indexes(model: Model, tables: Tables, sources: SourceTables) -> list[MissingIndex]:
    missing: dict[str, MissingIndex] = {}

    def need(table: PlainTable, name: str, slowed: str) -> None:
        column = table.columns[name]
        # PostgreSQL cannot index a virtual column.
        if not (column.indexed or column.virtual):
            target = f"{table.sql} ({quote_name(name)})"
            problem = f"{table.sql} has no index on {quote_name(name)}, which makes {slowed} slow."
            missing.setdefault(target, MissingIndex(target, problem))

    for reading in readings(model):
        need(sources[reading.table], reading.subject, "checks and lists")
    for table in tables.values():
        owners = [source.column for source in table.entity.grants if isinstance(source, FromColumn)]
        for name in [*table.entity.parent.values(), *owners]:
            need(table, name, "lists")
    for reading in readings(model):
        if reading.source.object:
            need(sources[reading.table], reading.source.object, "users()")
    return list(missing.values())
