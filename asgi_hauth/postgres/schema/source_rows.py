"""Findings on the rows from which grants and members are read."""

from collections.abc import Iterator
from typing import NamedTuple

from ...core.records import Finding
from ...model import FromColumn, FromTable, Model
from ..drivers.asyncpg import Connection
from ..logic import column_of, literal, matching
from ..quoting import quote_name, quote_text
from .catalog import PlainTable, Tables
from .integrity import sample
from .sources import SourceTables, readings

_row = column_of("s")


class _Reference(NamedTuple):
    """A column that holds keys of an entity."""

    table: PlainTable
    column: str
    entity: str


async def unmapped_roles(connection: Connection, model: Model, sources: SourceTables) -> list[Finding]:
    """A value counts as mapped if any source that reads the column lists it."""
    mapped: dict[tuple[str, str], list[FromTable]] = {}
    for _, source in model.access.sources:
        if isinstance(source, FromTable) and source.role_column and source.table in sources:
            mapped.setdefault((source.table, source.role_column), []).append(source)
    findings = []
    for (name, column), readers in mapped.items():
        values = ", ".join(literal(value) for source in readers for value, _ in source.roles or ())
        is_read = " OR ".join(matching(source.when, _row) for source in readers)
        count, examples = await sample(
            connection,
            f'SELECT DISTINCT {_row(column)}::text COLLATE "C" FROM {sources[name].sql} s '
            f"WHERE {_row(column)} NOT IN ({values}) AND ({is_read})",
        )
        if count:
            problem = (
                f"{count} value(s) of {quote_name(column)} in {sources[name].sql} map to no role, "
                f"so their rows give nothing: {examples}."
            )
            fix = "Add them to roles=. If they should give nothing, leave their rows out with when=."
            findings.append(Finding("warning", "unmapped", problem, fix))
    return findings


async def missing_objects(
    connection: Connection, model: Model, tables: Tables, sources: SourceTables
) -> list[Finding]:
    findings = []
    references = {
        (each.table.oid, each.column, each.entity): each for each in _references(model, tables, sources)
    }
    for table, column, entity in references.values():
        if (target := tables.get(entity)) is None:
            continue
        is_it = f"{column_of('o')(target.entity.key)} = {_row(column)}"
        count, examples = await sample(
            connection,
            f'SELECT ({quote_text(entity + ":")} || {_row(column)}::text) COLLATE "C" FROM {table.sql} s '
            f"WHERE {_row(column)} IS NOT NULL AND NOT EXISTS (SELECT FROM {target.sql} o WHERE {is_it})",
        )
        if count:
            problem = (
                f"{count} row(s) of {table.sql} name a {entity} that does not exist: {examples}. "
                "A new row with that id would inherit what they give."
            )
            fix = f"Correct their {quote_name(column)}, and give that column a foreign key."
            findings.append(Finding("warning", "dangling", problem, fix))
    return findings


def _references(model: Model, tables: Tables, sources: SourceTables) -> Iterator[_Reference]:
    for table in tables.values():
        for source in table.entity.grants:
            if isinstance(source, FromColumn) and source.members_of:
                yield _Reference(table, source.column, source.members_of)
    for reading in readings(model):
        if reading.table in sources and reading.source.object:
            yield _Reference(sources[reading.table], reading.source.object, reading.entity)
        if reading.table in sources and reading.members_of:
            yield _Reference(sources[reading.table], reading.subject, reading.members_of)
