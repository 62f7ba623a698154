"""`hauth history`."""

from functools import partial
from typing import Any

import click

from ..authorizer import Authorizer
from ..core.records import CHANGE_KINDS, Change
from ..core.subjects import Group, describe
from .arguments import limit_option, limited, subject_from, subject_options, time_option
from .output import print_listing, subject_data, when
from .session import with_authorizer


@click.command()
@click.option("--user", metavar="ID", help="The subject is this user.")
@subject_options
@click.option("--role", metavar="NAME", help="To this role or its grants.")
@click.option("--object", "obj", metavar="OBJECT", help="On this very object.")
@click.option("--within", metavar="OBJECT", help="On this object or below it.")
@click.option("--members-of", metavar="NAME", help="To this group's members.")
@click.option("--actor", metavar="ID", help="Made by this user.")
@click.option("--kind", type=click.Choice(CHANGE_KINDS), help="Of this kind.")
@time_option("--since", "At or after this time, such as 2030-03-01T18:00Z.")
@time_option("--until", "Before this time.")
@limit_option
@with_authorizer
async def history(
    authorizer: Authorizer,
    user: str | None,
    group: str | None,
    members: str | None,
    everyone: bool,
    members_of: str | None,
    limit: int | None,
    **filters: Any,
) -> None:
    """List changes to grants, roles and groups, newest first."""
    filters["subject"] = subject_from(user, group, members, everyone)
    filters["group"] = None if members_of is None else Group(members_of)
    changes = await limited(partial(authorizer.history, newest_first=True, **filters), limit)
    rows = ([when(change.at), change.actor or "", change.kind, _summary(change)] for change in changes)
    print_listing(list(map(_data, changes)), ["When (UTC)", "By", "Kind", "Change"], rows, "No changes.")


def _data(change: Change) -> dict[str, object]:
    fields = ("id", "at", "actor", "kind", "role", "object", "before", "after")
    group = change.group.name if change.group else None
    return {name: getattr(change, name) for name in fields} | subject_data(change.subject) | {"group": group}


def _summary(change: Change) -> str:
    before, terms = change.before or {}, change.after or change.before or {}
    if change.subject is None:
        was = f" (was {' '.join(before['actions'])})" if change.after and before else ""
        return f"role {change.role!r}: {' '.join(terms['actions'])}{was}"
    if change.group:
        return f"{describe(change.subject)} in {describe(change.group)}"
    text = f"{describe(change.subject)}: role {change.role!r} on {change.object!r}"
    if "object" in before:
        return f"{text} (was {before['object']!r})"
    if "members_of" in before:
        return f"{text} (was each member of {before['members_of']!r})"
    return f"{text} until {terms['expires']}" if terms.get("expires") else text
