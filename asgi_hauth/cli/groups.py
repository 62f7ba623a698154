"""`hauth groups`."""

import click

from ..authorizer import Authorizer
from ..core.subjects import Group, describe
from ..model.groups import MEMBERS
from .output import answer, print_listing, subject_data, type_and_name
from .session import F, collect, connection_options, json_option, run, with_authorizer


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@connection_options
@json_option
@click.pass_context
def groups(context: click.Context) -> None:
    """List the groups, or show or change their members."""
    if context.invoked_subcommand is None:
        names = [group.name for group in run(lambda authorizer: collect(authorizer.groups))]
        if_empty = "No groups. Make one with `hauth groups add`."
        print_listing([{"name": name} for name in names], ["Group"], ([name] for name in names), if_empty)


@groups.command()
@click.argument("group", required=False)
@click.option("--of", metavar="OBJECT", help="List this object's members, in place of a group's.")
@with_authorizer
async def members(authorizer: Authorizer, group: str | None, of: str | None) -> None:
    """List the direct members of GROUP."""
    if (group is None) == (of is None):
        raise click.UsageError("Name one: a GROUP, or --of OBJECT.")
    found = await authorizer.members(Group(MEMBERS if group is None else group, of=of))
    if_empty = f"Group {group!r} has no stored members." if of is None else f"{of!r} has no members."
    print_listing(list(map(subject_data, found)), ["Type", "Member"], map(type_and_name, found), if_empty)


def _membership(command: F) -> F:
    command = click.option("--group", "inner", metavar="NAME", help="The member is this group.")(command)
    return click.argument("group")(click.argument("user", required=False)(command))


def _member(user: str | None, inner: str | None) -> str | Group:
    if user is not None and inner is None:
        return user
    if user is None and inner is not None:
        return Group(inner)
    raise click.UsageError("After GROUP, name one member: a USER, or --group NAME.")


@groups.command()
@_membership
@with_authorizer
async def add(authorizer: Authorizer, group: str, user: str | None, inner: str | None) -> None:
    """Put a user, or another group, in GROUP."""
    member = _member(user, inner)
    changed, who = await authorizer.add_member(Group(group), member), describe(member)
    message = f"Added {who} to group {group!r}." if changed else f"No change: {who} is in group {group!r}."
    answer(message, {"changed": changed})


@groups.command()
@_membership
@with_authorizer
async def remove(authorizer: Authorizer, group: str, user: str | None, inner: str | None) -> None:
    """Take a direct member out of GROUP."""
    member = _member(user, inner)
    changed, who = await authorizer.remove_member(Group(group), member), describe(member)
    absent = f"No change: {who} is not a direct member of group {group!r}."
    answer(f"Removed {who} from group {group!r}." if changed else absent, {"changed": changed})
