"""The command group."""

import click

from .demo import demo


@click.group(commands=[demo])
def hauth() -> None:
    """Install, inspect and manage hierarchical authorization."""
