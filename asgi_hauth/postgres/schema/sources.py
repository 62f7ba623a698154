"""The tables that `FromTable` and `Members` read, checked against PostgreSQL's catalog."""

from collections.abc import Mapping
from typing import TypeAlias

from ...model import FromTable, Model
from ..drivers.asyncpg import Connection
from ..quoting import quote_table
from ..statements import named_queries
from .catalog import PlainTable, plain_table

SourceTables: TypeAlias = Mapping[str, PlainTable]  # by their names as the model spells them


async def read_sources(connection: Connection, model: Model) -> SourceTables:
    names = {source.table for _, source in model.access.sources if isinstance(source, FromTable)}
    names |= {entity.members.table for entity in model.entities.values() if entity.members}
    if not names:
        return {}
    rows = await connection.fetch(named_queries()["entity_columns"], list(map(quote_table, names)))
    return {
        name: plain_table(name, [row for row in rows if row["wanted"] == quote_table(name)])
        for name in sorted(names)
    }
