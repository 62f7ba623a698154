"""Findings on the application's tables: whether we see all of their rows, and whether those form a tree."""

from collections.abc import Iterator, Sequence

from ...core.records import Finding
from ...errors import shown
from ...model import Model
from ..drivers.asyncpg import Connection
from ..quoting import quote_name, quote_text
from ..statements import Statements, named_queries
from .catalog import Table, Tables

EXAMPLES = 5


async def access(connection: Connection, tables: Tables) -> tuple[list[Finding], Tables]:
    """Also returns the tables whose every row we see. In any other, a hidden row would look deleted."""
    findings, readable = [], {}
    query = named_queries()["table_access"]
    for name, table in tables.items():
        entity = table.entity
        columns = list(dict.fromkeys([entity.key, *entity.parent.values(), entity.label or entity.key]))
        [(role, reads, locks, hidden)] = await connection.fetch(query, table.oid, columns)
        if not (reads and locks):
            lacking = "lock rows of" if reads else "read"
            problem = f"Database role {role!r} may not {lacking} {table.sql}, as granting needs."
            statement = (
                f"GRANT SELECT ({', '.join(map(quote_name, columns))}), UPDATE ({quote_name(columns[-1])}) "
                f"ON {table.sql} TO {quote_name(role)};"
            )
            findings.append(Finding("error", "privileges", problem, "As its owner, allow it.", statement))
        if hidden:
            problem = (
                f"Row-level security can hide rows of {table.sql} from database role {role!r}. "
                "A hidden row is covered by grants on root alone, and cannot be granted on."
            )
            # No ready statement: run on the application's own role, it would undo the policies.
            fix = (
                "Give the authorizer a database role of its own, with BYPASSRLS "
                "or a policy FOR ALL ... USING (true) and no restrictive one."
            )
            findings.append(Finding("error", "row-security", problem, fix))
        elif reads:
            readable[name] = table
    return findings, readable


def indexes(tables: Tables) -> Iterator[Finding]:
    for table in tables.values():
        for column in table.unindexed_parents():
            problem = f"{table.sql} has no index on {quote_name(column)}, which makes lists slow."
            statement = f"CREATE INDEX CONCURRENTLY ON {table.sql} ({quote_name(column)});"
            yield Finding("warning", "index", problem, "Create one.", statement)


async def orphaned_grants(connection: Connection, sql: Statements, table: Table) -> list[Finding]:
    name = table.entity.name
    orphans = (
        f"SELECT object FROM {sql.schema}.grants g WHERE starts_with(object, {quote_text(name + ':')}) "
        f"AND NOT EXISTS (SELECT FROM {table.sql} t WHERE {_object(name, table.entity.key)} = g.object)"
    )
    count, examples = await _sample(connection, orphans)
    if not count:
        return []
    problem = (
        f"{count} grant(s) are on objects that have no row: {examples}. "
        "A new row with the same id would inherit them."
    )
    statement = f"SELECT {sql.schema}.drop_objects({quote_text(name)}, ARRAY({orphans}));"
    return [Finding("error", "orphans", problem, "Drop them. The history keeps a record.", statement)]


async def dangling_parents(connection: Connection, tables: Tables) -> list[Finding]:
    findings = []
    for name, table in tables.items():
        for parent, column in table.entity.parent.items():
            if (above := tables.get(parent)) is None:
                continue
            link, key = f"t.{quote_name(column)}", f"p.{quote_name(above.entity.key)}"
            collation = ' COLLATE "C"' if above.key_type == "text" else ""
            count, examples = await _sample(
                connection,
                f"SELECT {_object(name, table.entity.key)} FROM {table.sql} t WHERE {link} IS NOT NULL "
                f"AND NOT EXISTS (SELECT FROM {above.sql} p WHERE {key} = {link}{collation})",
            )
            if count:
                problem = (
                    f"{count} row(s) of {table.sql} name a {parent} that does not exist: {examples}. "
                    "A new row with that id would become their parent."
                )
                fix = f"Correct their {quote_name(column)}, and give that column a foreign key."
                findings.append(Finding("warning", "dangling", problem, fix))
    return findings


async def loops(connection: Connection, model: Model, tables: Tables) -> list[Finding]:
    selects = [
        f"SELECT {_object(name, table.entity.key)}, "
        f"coalesce({', '.join(_object(*link) for link in table.entity.parent.items())}) FROM {table.sql} t"
        for name, table in tables.items()
        if model.at_or_below(name) & table.entity.parent.keys()
    ]
    if not selects:
        return []
    # Leaves, which most rows are, cannot be on a loop.
    rows = await connection.fetch(
        f"WITH links (object, parent) AS ({' UNION ALL '.join(selects)}) "
        "SELECT object, parent FROM links WHERE parent IS NOT NULL AND object IN (SELECT parent FROM links)"
    )
    found = sorted(_cycles({row["object"]: row["parent"] for row in rows}))
    findings = []
    for cycle in found[:EXAMPLES]:
        problem = (
            f"{len(cycle)} object(s) form a loop of parents: {_examples(cycle, len(cycle))}. "
            "A grant on any of them covers them all, and above them only root counts."
        )
        fix = f"Give {shown(min(cycle))} a parent outside the loop, or none."
        findings.append(Finding("error", "loop", problem, fix))
    if more := found[EXAMPLES:]:
        problem = f"There are {len(more)} more loop(s), through {_examples(list(map(min, more)), len(more))}."
        findings.append(Finding("error", "loop", problem, "Break each of them in the same way."))
    return findings


def _cycles(parents: dict[str, str]) -> Iterator[list[str]]:
    """Each from its least object. Empties `parents`, so that no object is walked twice."""
    for node in list(parents):
        walk = []
        while node in parents:
            walk.append(node)
            node = parents.pop(node)
        if node in walk:
            cycle = walk[walk.index(node) :]
            least = cycle.index(min(cycle))
            yield cycle[least:] + cycle[:least]


def _object(entity: str, column: str) -> str:
    return f'({quote_text(entity + ":")} || t.{quote_name(column)}::text) COLLATE "C"'


async def _sample(connection: Connection, query: str) -> tuple[int, str]:
    """How many objects the query gives, and the first few."""
    rows = await connection.fetch(
        f"SELECT object, count(*) OVER () FROM ({query}) found (object) ORDER BY object LIMIT {EXAMPLES}"
    )
    count = next((row["count"] for row in rows), 0)
    return count, _examples([row["object"] for row in rows], count)


def _examples(objects: Sequence[str], count: int) -> str:
    listed = ", ".join(map(shown, dict.fromkeys(objects[:EXAMPLES])))
    return f"{listed} and more" if count > EXAMPLES else listed
