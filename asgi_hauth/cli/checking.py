"""`hauth check` and `hauth explain`."""

import click

from ..authorizer import Authorizer
from ..core.records import Grant
from ..core.subjects import Principal
from .failure import ERROR, NO
from .output import answer, grant_data
from .session import F, with_authorizer


class _Question(click.Command):
    """A command whose exit code is its answer."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        alone = len(args) == 1
        try:
            return super().parse_args(ctx, args)
        except click.exceptions.Exit:
            # Status 0 means allowed, and a script may be asking about a user named --help.
            ctx.exit(0 if alone else ERROR)


def _question(command: F) -> F:
    text = "A group that the identity provider vouches for. Repeatable."
    command = click.option("--in-group", "groups", metavar="NAME", multiple=True, help=text)(command)
    command = click.argument("obj", metavar="OBJECT")(command)
    return click.argument("user")(click.argument("action")(command))


@click.command(cls=_Question)
@_question
@with_authorizer
async def check(authorizer: Authorizer, user: str, action: str, obj: str, groups: tuple[str, ...]) -> int:
    """Say whether USER may do ACTION on OBJECT.

    Exits with 0 if allowed, 1 if denied and 2 on an error.
    """
    # Not `check`, which would take a lease for writers to wait on, for a cache that is never used.
    allowed = (await authorizer.explain(Principal(user, groups), action, obj)).allowed
    answer("allowed" if allowed else "denied", {"allowed": allowed})
    return 0 if allowed else NO


@click.command(cls=_Question)
@_question
@with_authorizer
async def explain(authorizer: Authorizer, user: str, action: str, obj: str, groups: tuple[str, ...]) -> int:
    """Show why USER may or may not do ACTION on OBJECT.

    Exits as check does.
    """
    why = await authorizer.explain(Principal(user, groups), action, obj)
    fields = ("allowed", "user", "action", "object", "exists", "path", "roles")
    data = {name: getattr(why, name) for name in fields}
    answer(str(why), data | {"grants": _with_groups(why.grants), "near": _with_groups(why.near)})
    return 0 if why.allowed else NO


def _with_groups(grants: list[Grant]) -> list[dict[str, object]]:
    return [grant_data(grant) | {"via": [group.name for group in grant.via]} for grant in grants]
