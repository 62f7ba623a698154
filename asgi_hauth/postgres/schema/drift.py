"""Findings on what is installed: where it differs from the model, and triggers that no longer fire."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from ...core.records import Finding
from ...model import ROOT, Model
from ..drivers.asyncpg import INSTALL_HINT, Connection
from ..quoting import quote_name
from ..statements import Statements, named_queries
from .catalog import Table, Tables
from .installation import OWN_TRIGGERS, installed_entities

_PRUNE_HINT = (
    "Once no running version of the application needs it, run `hauth install --prune`. "
    "That drops every entity and fixed role that this model lacks, with their grants."
)
_EVENTS = ("moved", "deleted", "truncated")
_FIRES, _ALWAYS_FIRES = ("O", "A"), "A"


async def entities(connection: Connection, sql: Statements, tables: Tables) -> list[Finding]:
    installed = await installed_entities(connection, sql)
    findings = [
        Finding("warning", "model", f"Entity {name!r} is installed, but is not in the model.", _PRUNE_HINT)
        for name in sorted(installed.keys() - {ROOT, *tables})
    ]
    for name, table in tables.items():
        row = installed.get(name)
        if row is None:
            findings.append(Finding("error", "model", f"Entity {name!r} is not installed.", INSTALL_HINT))
        elif not table.is_installed_as(row):
            problem = f"Entity {name!r} was installed on another table or key, or its table was made again."
            fix = "Run `hauth install --adopt` to keep its grants, or `hauth install --prune` to drop them."
            findings.append(Finding("error", "model", problem, fix))
        else:
            findings += _differences(table, row)
            expected = [f"!{sql.channel}_{event}_{row['number']}" for event in _EVENTS]
            findings += _entity_triggers(table, expected, await _trigger_states(connection, table.sql))
    return findings


async def roles(connection: Connection, sql: Statements, model: Model) -> list[Finding]:
    rows = sorted(await connection.fetch(sql["roles"]), key=lambda row: row["name"])
    fixed = {name: frozenset(actions) for name, is_fixed, actions in rows if is_fixed}
    findings = []
    for name, actions in model.roles.items():
        if name not in fixed:
            findings.append(Finding("error", "model", f"Fixed role {name!r} is not installed.", INSTALL_HINT))
        elif fixed[name] != actions:
            problem = f"Fixed role {name!r} was installed with other actions than the model gives it."
            findings.append(Finding("warning", "model", problem, INSTALL_HINT))
    for name, is_fixed, actions in rows:
        if is_fixed and name not in model.roles:
            problem = f"Fixed role {name!r} is installed, but is not in the model, and so gives nothing."
            findings.append(Finding("warning", "model", problem, _PRUNE_HINT))
        elif not is_fixed and (lost := [action for action in actions if not model.knows(action)]):
            problem = f"Role {name!r} holds {_listed(lost)}, which the model lacks."
            findings.append(Finding("warning", "model", problem, "Set its actions with `hauth roles set`."))
    return findings


async def own_triggers(connection: Connection, sql: Statements) -> list[Finding]:
    """`install` makes these once, and does not repair them."""
    findings = []
    for name, expected in OWN_TRIGGERS.items():
        table = f"{sql.schema}.{name}"
        states = await _trigger_states(connection, table)
        harm = "so workers can miss a change to it, and keep revoked access."
        if missing := [trigger for trigger in expected if trigger not in states]:
            problem = f"{table} lacks trigger {_listed(missing)}, {harm}"
            fix = "Create it again, as `hauth install --sql` shows it."
            findings.append(Finding("error", "triggers", problem, fix))
        if off := [trigger for trigger in expected if states.get(trigger, _ALWAYS_FIRES) != _ALWAYS_FIRES]:
            problem = f"Triggers on {table} are disabled for some or all sessions, {harm}"
            findings.append(Finding("error", "triggers", problem, "Enable them.", _enable(table, off)))
    return findings


def _differences(table: Table, row: Any) -> Iterator[Finding]:
    entity, parents = table.entity, json.loads(row["parents"])
    about = f"Entity {entity.name!r}"
    if unwatched := table.unwatched_parents(row):
        problem = f"{about} has parent column {_listed(unwatched)}, which the triggers do not watch."
        yield Finding("error", "model", problem, INSTALL_HINT)
    elif entity.parent.items() - parents.items():
        yield Finding("warning", "model", f"{about} was installed with other parents.", INSTALL_HINT)
    if new := set(entity.actions) - set(row["actions"]):
        yield Finding("warning", "model", f"{about} was installed without {_listed(new)}.", INSTALL_HINT)
    if old := (set(row["actions"]) - set(entity.actions)) | (parents.keys() - entity.parent.keys()):
        problem = f"{about} was installed with {_listed(old)}, which the model no longer gives it."
        yield Finding("warning", "model", problem, _PRUNE_HINT)


def _entity_triggers(table: Table, expected: list[str], states: dict[str, str]) -> Iterator[Finding]:
    if dead := [name for name in expected if states.get(name) not in _FIRES]:
        which = ", ".join(f"{name} is {'disabled' if name in states else 'missing'}" for name in dead)
        problem = f"Moves or deletes in {table.sql} go unnoticed: trigger {which}."
        yield Finding("error", "triggers", problem, INSTALL_HINT)
    elif skippable := [name for name in expected if states[name] != _ALWAYS_FIRES]:
        problem = (
            f"Our triggers on {table.sql} do not fire under session_replication_role = replica, "
            "which bulk loaders and logical replication set."
        )
        fix = "As the table's owner, make them fire always."
        yield Finding("warning", "triggers", problem, fix, _enable(table.sql, skippable))


async def _trigger_states(connection: Connection, table: str) -> dict[str, str]:
    rows = await connection.fetch(named_queries()["table_triggers"], table)
    return {row["tgname"]: row["tgenabled"] for row in rows}


def _enable(table: str, triggers: list[str]) -> str:
    clauses = ", ".join(f"ENABLE ALWAYS TRIGGER {quote_name(name)}" for name in triggers)
    return f"ALTER TABLE {table} {clauses};"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, sorted(names)))
