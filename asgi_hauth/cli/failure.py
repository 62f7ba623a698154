"""How a command ends when it cannot do what was asked."""

from __future__ import annotations

from typing import IO, Any

import click

from .output import say

NO = 1  # an answer: denied, unguarded, unhealthy
ERROR = 2

# The library advises a Python caller.
_IN_OUR_WORDS = {
    " If it is new and not yet committed, pass its transaction's connection as connection=.": "",
    "pass drop_grants=True": "pass --drop-grants",
    "install(prune=True)": "`hauth install --prune`",
    "adopt=True (--adopt)": "--adopt",
    "prune=True (--prune)": "--prune",
    ", or `await authorizer.install()`": "",
    "For no limit, pass None.": "For no limit, leave it out.",
    'is "entity:id", ("entity", id) or "root"': "is written entity:id, or root",
}


def reworded(message: str) -> str:
    for python, command_line in _IN_OUR_WORDS.items():
        message = message.replace(python, command_line)
    return message


class Failure(click.ClickException):
    exit_code = ERROR

    def show(self, file: IO[Any] | None = None) -> None:
        say(f"Error: {reworded(self.message)}", err=True)
