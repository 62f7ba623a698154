"""From tables and foreign keys to a starting model, with a note on every choice."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..model import MAX_NAME_BYTES, ROOT
from ..postgres.schema.discovery import ForeignKey, FoundTable

_BOOKKEEPING = re.compile(r"alembic_version|.*migrations?|flyway_schema_history|django_(session|admin_log)")
# Who made or owns a row is no container for it: a grant on that person would reach the row.
_PERSON = re.compile(r"(.*_)?(by|user|owner|author|creator|assignee|manager|head|reviewer|approver)(_?id)?")
_VALUE_LIST = re.compile(r"(.*_)?(status|state|type|kind|priority|currency|unit|language|color)")
_NESTING = re.compile("parent", re.IGNORECASE)
_LABELS = (
    "name",
    "title",
    "label",
    "display_name",
    "full_name",
    "username",
    "subject",
    "code",
    "slug",
    "email",
)
_SINGULARS = (
    (r"(?<=[^aeiou])(?<!mov)(?<!cook)(?<!ser)ies$", "y"),
    (r"(ss|x|ch|sh|status|campus|alias)es$", r"\1"),
    (r"^people$", "person"),
    (r"(?<=...)(?<!ss|us|is)(?<!news)(?<!series)s$", ""),
)


@dataclass(eq=False)
class Draft:
    """An entity in the making."""

    name: str
    source: FoundTable
    key: str
    label: str | None
    parents: dict[Draft, str] = field(default_factory=dict, repr=False)
    choices: list[str] = field(default_factory=list)


class _Link(NamedTuple):
    """A foreign key that could give an entity its parent."""

    child: Draft
    column: str
    parent: Draft
    required: bool
    cascades: bool


@dataclass
class Proposal:
    """A starting model, and the tables that it leaves out."""

    entities: list[Draft]
    left_out: list[tuple[str, str]]  # table and reason


def table_name(table: FoundTable) -> str:
    return table.name if table.on_search_path and "." not in table.name else f"{table.schema}.{table.name}"


def propose(tables: list[FoundTable]) -> Proposal:
    referenced = {key.target for table in tables for key in table.foreign_keys}
    drafts: dict[FoundTable, Draft] = {}
    left_out, taken = [], {ROOT}
    for table in tables:
        if reason := _unfit(table, table in referenced):
            left_out.append((table_name(table), reason))
        else:
            drafts[table] = _draft(table, taken)
    candidates = _without_circles([link for draft in drafts.values() for link in _links(draft, drafts)])
    for draft in drafts.values():
        _choose_parents(draft, candidates)
    return Proposal(sorted(drafts.values(), key=_depth), left_out)


def _unfit(table: FoundTable, referenced: bool) -> str | None:
    if _BOOKKEEPING.fullmatch(table.name):
        return "a tool's own bookkeeping"
    if not table.plain:
        return "partitioned or inherited, so rows can leave it unseen by triggers"
    if "." in table.schema and table_name(table) != table.name:
        return "its schema's name holds a dot, which table= cannot spell"
    if not referenced and _only_joins(table):
        return "a join table; guard its rows by the objects that they join"
    if _keys(table):
        return None
    if len(table.primary_key) > 1:
        return (
            f"composite key {table.primary_key!r}; add one unique column, or guard its rows by their parent"
        )
    return "no unique column of type smallint, integer, bigint, uuid, text or varchar"


def _only_joins(table: FoundTable) -> bool:
    linking = {column for key in table.foreign_keys for column in key.columns}
    if len(table.foreign_keys) < 2:
        return False
    if len(table.primary_key) > 1 and linking.issuperset(table.primary_key):
        return True
    rest = table.columns.keys() - linking - set(table.primary_key)
    paired = not table.unique or any(len(key) > 1 and linking.issuperset(key) for key in table.unique)
    return paired and all(table.columns[name].type.startswith("timestamp") for name in rest)


def _keys(table: FoundTable) -> list[str]:
    """The columns that could be the key, best first."""
    single = [key[0] for key in table.unique if len(key) == 1 and table.columns[key[0]].id_type]
    return sorted(single, key=lambda name: ((name,) != table.primary_key, not table.columns[name].required))


def _draft(table: FoundTable, taken: set[str]) -> Draft:
    wanted = _word(_singular(_snake_case(table.name)))
    name, number = wanted, 1
    while name in taken:
        name = _word(f"{table.schema}_{wanted}") + (f"_{number}" if number > 1 else "")
        number += 1
    taken.add(name)
    by_lower_case = {column.lower(): column for column in table.columns}
    label = next((by_lower_case[usual] for usual in _LABELS if usual in by_lower_case), None)
    draft = Draft(name, table, _keys(table)[0], label)
    if name != wanted:
        draft.choices.append(f"named {name!r}, since {wanted!r} is taken.")
    if (draft.key,) != table.primary_key:
        draft.choices.append(f"the key is the unique column {draft.key!r}, for want of a usable primary key.")
    return draft


def _snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _singular(name: str) -> str:
    for ending, replacement in _SINGULARS:
        if re.search(ending, name):
            return re.sub(ending, replacement, name)
    return name


def _word(text: str) -> str:
    word = re.sub(r"\W+", "_", text).strip("_")
    word = word if word[:1].isalpha() else f"table_{word}"
    return word.encode()[: MAX_NAME_BYTES - len("_9999")].decode(errors="ignore")


def _links(draft: Draft, drafts: dict[FoundTable, Draft]) -> Iterator[_Link]:
    for key in draft.source.foreign_keys:
        if key.target not in drafts and (onward := _through(key, drafts)):
            skipped, above = table_name(key.target), drafts[onward.target].name
            draft.choices.append(f"{skipped!r} is left out, so the link to it goes on to {above!r}.")
            key = onward
        link = _link(draft, key, drafts.get(key.target))
        if isinstance(link, str):
            columns = ", ".join(map(repr, key.columns))
            draft.choices.append(f"{columns} -> {table_name(key.target)!r} is not a parent: {link}.")
        else:
            yield link


def _through(key: ForeignKey, drafts: dict[FoundTable, Draft]) -> ForeignKey | None:
    """A composite key often carries the id of the table above, as (warehouse_id, shelf) does."""
    ours_for = {theirs: ours for ours, theirs in key.columns.items()}
    for onward in key.target.foreign_keys:
        if onward.target in drafts and onward.columns.keys() <= ours_for.keys():
            columns = {ours_for[middle]: theirs for middle, theirs in onward.columns.items()}
            return ForeignKey(onward.target, columns, key.cascades and onward.cascades)
    return None


def _link(draft: Draft, key: ForeignKey, parent: Draft | None) -> _Link | str:
    """A possible parent, or why this foreign key gives none."""
    if parent is None:
        return "that table is left out"
    column = next((ours for ours, theirs in key.columns.items() if theirs == parent.key), None)
    if column is None:
        return f"it does not refer to the key {parent.key!r}"
    found = draft.source.columns[column]
    if found.id_type != key.target.columns[parent.key].id_type:
        return "its type or collation does not match that of the key"
    if _PERSON.fullmatch(_snake_case(column)) or parent.name == "user":
        return "it seems to name a person"
    if _VALUE_LIST.fullmatch(parent.name) and not key.cascades:
        return "that table seems to be a list of values"
    if parent is draft and found.required:
        return "it is never NULL, so the top rows would form loops"
    return _Link(draft, column, parent, found.required, key.cascades)


def _without_circles(links: list[_Link]) -> dict[Draft, list[_Link]]:
    """Each entity's possible parents. Of the links round a circle, the weakest is dropped."""
    kept: dict[Draft, list[_Link]] = {}
    for link in sorted(links, key=lambda link: (not link.required, not link.cascades)):
        if link.parent is not link.child and link.child in _above(link.parent, kept):
            _pass_over(link, "it would close a circle")
        else:
            kept.setdefault(link.child, []).append(link)
    return kept


def _above(draft: Draft, links: dict[Draft, list[_Link]]) -> set[Draft]:
    found, queue = set(), [draft]
    for current in queue:
        for link in links.get(current, ()):
            if link.parent not in found:
                found.add(link.parent)
                queue.append(link.parent)
    return found - {draft}


def _choose_parents(draft: Draft, candidates: dict[Draft, list[_Link]]) -> None:
    links = candidates.get(draft, [])
    own = [link for link in links if link.parent is draft]
    nesting = next((link for link in own if _NESTING.search(link.column)), None)
    if nesting:
        draft.parents[draft] = nesting.column
        draft.choices.append(f"nests in itself by {nesting.column!r}, so a grant on one covers those inside.")
    for link in own:
        if link is not nesting:
            _pass_over(link, f"if it means nesting, put {draft.name!r}: {link.column!r} first in parent=")

    others = [link for link in links if link.parent is not draft]
    above = {link.parent: _above(link.parent, candidates) for link in others}
    remaining = others
    while remaining:
        # The nearest: a parent that lies under another candidate keeps that one on the path.
        strongest = max(remaining, key=lambda link: (link.cascades, link.required, len(above[link.parent])))
        under = [link for link in remaining if strongest.parent in above[link.parent]]
        best = max(under, key=lambda link: len(above[link.parent]), default=strongest)
        draft.parents[best.parent] = best.column
        # Where its column may be NULL, the next one up takes over.
        fallbacks = [] if best.required else remaining
        remaining = [
            link for link in fallbacks if link.parent in above[best.parent] and link.column != best.column
        ]
    for link in others:
        if draft.parents.get(link.parent) != link.column:
            _pass_over(link, "a row has one parent, and another link seemed closer")
        elif not (link.required or link.cascades):
            draft.choices.append(f"{link.column!r} may be NULL. Is it a parent, or only a reference?")


def _pass_over(link: _Link, reason: str) -> None:
    link.child.choices.append(f"{link.column!r} -> {link.parent.name!r} is not a parent: {reason}.")


def _depth(draft: Draft) -> int:
    depth = 0
    while above := [parent for parent in draft.parents if parent is not draft]:
        draft, depth = above[0], depth + 1
    return depth
