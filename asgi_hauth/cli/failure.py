"""How a command ends when it cannot do what was asked."""

from typing import IO, Any

import click

from .output import reworded, say

NO = 1  # an answer: denied, unguarded, unhealthy
ERROR = 2


class Failure(click.ClickException):
    """An error that is shown as one message, with no traceback."""

    exit_code = ERROR

    def show(self, file: IO[Any] | None = None) -> None:
        say(f"Error: {reworded(self.message)}", err=True)
