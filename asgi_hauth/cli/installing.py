"""`hauth install`, `uninstall` and `doctor`."""

from dataclasses import asdict

import click

from ..authorizer import Authorizer
from .failure import NO, Failure
from .output import count, inert, json_wanted, print_json, reworded, say
from .session import connection_options, find_authorizer, run, with_authorizer


@click.command()
@click.option("--sql", is_flag=True, help="Print the SQL instead, as one statement for a migration.")
@click.option(
    "--prune", is_flag=True, help="Drop entities and fixed roles that the model lacks, with grants."
)
@click.option(
    "--adopt", is_flag=True, help="Keep grants whose table was replaced, or whose role is now fixed."
)
@connection_options
def install(sql: bool, prune: bool, adopt: bool) -> None:
    """Create or upgrade the schema and triggers. Safe to repeat."""
    if sql:
        click.echo(find_authorizer().install_script(prune=prune, adopt=adopt).encode(), nl=False)
        return

    async def work(authorizer: Authorizer) -> None:
        await authorizer.install(prune=prune, adopt=adopt)
        model = authorizer.model
        say(f"Installed {', '.join(model.entities) or 'root'} and {count(len(model.roles), 'fixed role')}.")

    run(work)


@click.command()
@click.option("--yes", is_flag=True, help="Do not ask first.")
@connection_options
def uninstall(yes: bool) -> None:
    """Remove the schema and triggers, and so every grant."""
    find_authorizer()  # so that a wrong name is reported before the question
    question = (
        "This deletes every grant, run-time role and group, and the history. "
        "The application's own tables stay as they are. Uninstall?"
    )
    if not (yes or click.confirm(question, err=True)):
        raise Failure("Nothing was removed.")
    run(lambda authorizer: authorizer.uninstall())
    say("Uninstalled.")


@click.command()
@with_authorizer
async def doctor(authorizer: Authorizer) -> int:
    """Look for faults in the installation and the data.

    Changes nothing. Exits with 1 if it finds an error, and with 0 if it finds only warnings.
    """
    findings = await authorizer.diagnose()
    errors = sum(finding.severity == "error" for finding in findings)
    if json_wanted():
        print_json([asdict(finding) | {"fix": reworded(finding.fix)} for finding in findings])
    else:
        for finding in findings:
            color = "red" if finding.severity == "error" else "yellow"
            say(f"{finding.severity} ({finding.kind}): {inert(finding.problem)}", color=color)
            say(f"  Fix: {inert(reworded(finding.fix))}")
            say(f"    {inert(finding.sql)}\n" if finding.sql else "")
        totals = f"{count(errors, 'error')}, {count(len(findings) - errors, 'warning')}."
        say(totals if findings else "Found nothing wrong.")
    return NO if errors else 0
