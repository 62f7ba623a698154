"""`hauth roles`."""

import click

from ..authorizer import Authorizer
from .output import answer, print_listing
from .session import connection_options, json_option, run, with_authorizer


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@connection_options
@json_option
@click.pass_context
def roles(context: click.Context) -> None:
    """List the roles, or change a run-time role."""
    if context.invoked_subcommand is None:
        run(_list)


async def _list(authorizer: Authorizer) -> None:
    found = [
        (name, name in authorizer.model.roles, sorted(actions))
        for name, actions in (await authorizer.roles()).items()
    ]
    data = [{"name": name, "fixed": fixed, "actions": actions} for name, fixed, actions in found]
    rows = ([name, "fixed" if fixed else "run-time", " ".join(held)] for name, fixed, held in found)
    print_listing(data, ["Role", "Kind", "Actions"], rows, "No roles. Make one with `hauth roles set`.")


@roles.command("set")
@click.argument("name")
@click.argument("actions", nargs=-1, required=True)
@with_authorizer
async def set_role(authorizer: Authorizer, name: str, actions: tuple[str, ...]) -> None:
    """Create a role, or replace its actions.

    An action is warehouse.view, grant, administer, 'warehouse.*' or '*'. Quote the wildcards.
    """
    changed = await authorizer.set_role(name, actions)
    start = f"Role {name!r} now holds" if changed else f"No change: role {name!r} holds"
    answer(f"{start} {', '.join(sorted(set(actions)))}.", {"changed": changed})


@roles.command("delete")
@click.argument("name")
@click.option("--drop-grants", is_flag=True, help="Also revoke every grant of it.")
@with_authorizer
async def delete_role(authorizer: Authorizer, name: str, drop_grants: bool) -> None:
    """Delete a role."""
    await authorizer.delete_role(name, drop_grants=drop_grants)
    answer(f"Deleted role {name!r}.", {"changed": True})
