"""How a command ends when it cannot do what was asked."""

import click


class Failure(click.ClickException):
    # 1 is an answer: denied, unguarded, unhealthy.
    exit_code = 2
