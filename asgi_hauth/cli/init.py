"""`hauth init`."""

import asyncio
import textwrap
from collections.abc import Iterator

import click

from ..postgres.schema.discovery import discover
from .failure import Failure
from .output import inert
from .proposal import Draft, Proposal, propose, table_name

_COMMENT_WIDTH = 100

_START = '''\
"""A starting model, read from the database's foreign keys.

Delete the entities that nobody will be given access to, name each one's real actions, and review
every CHOICE: a grant on a parent covers all that lies below it.
"""

import os

from asgi_hauth import Authorizer, Entity, Model

model = Model('''

_END = """\
    roles={"full-access": ["*"]},
)

authz = Authorizer(model, os.environ["DATABASE_URL"])"""


@click.command()
@click.argument("dsn")
def init(dsn: str) -> None:
    """Print a starting Model for an existing database.

    Reads only the catalog. DSN is a URL such as postgresql://user@localhost/erp.
    """
    if not dsn:
        raise Failure("The DSN is empty. Is the variable that holds it set?")
    proposal = propose(asyncio.run(discover(dsn)))
    if not proposal.entities:
        reasons = "".join(f"\n  {table!r}: {reason}" for table, reason in proposal.left_out)
        raise Failure(f"This database has no table that can be an entity. Is the DSN right?{reasons}")
    # As bytes: Python reads source as UTF-8, whatever the terminal uses.
    click.echo("\n".join(_source(proposal)).encode())


def _source(proposal: Proposal) -> Iterator[str]:
    yield _START
    for draft in proposal.entities:
        for choice in draft.choices:
            yield _comment(f"CHOICE: {choice}")
        yield from _entity(draft)
    for table, reason in proposal.left_out:
        yield _comment(f"CHOICE: left out {table!r}: {reason}.")
    yield _END


def _entity(draft: Draft) -> Iterator[str]:
    arguments = [_literal(draft.name), f"table={_literal(table_name(draft.source))}"]
    if draft.key != "id":
        arguments.append(f"key={_literal(draft.key)}")
    if draft.parents:
        pairs = (f"{_literal(parent.name)}: {_literal(column)}" for parent, column in draft.parents.items())
        arguments.append(f"parent={{{', '.join(pairs)}}}")
    if draft.label:
        arguments.append(f"label={_literal(draft.label)}")
    arguments.append('actions=["view", "create", "edit", "delete"]')
    yield "    Entity("
    yield from (f"        {argument}," for argument in arguments)
    yield "    ),"


def _literal(text: str) -> str:
    return repr(text) if '"' in text or "'" in text else f'"{repr(text)[1:-1]}"'


def _comment(text: str) -> str:
    return textwrap.fill(
        inert(text),
        _COMMENT_WIDTH,
        initial_indent="    # ",
        subsequent_indent="    #   ",
        break_on_hyphens=False,
        break_long_words=False,
    )
