"""`hauth routes`."""

import inspect
from dataclasses import asdict

import click

from ..http.guards.advice import catch_all_warnings
from ..http.report import RouteRecord, route_records, survey_app
from ..http.startup import unreached_warning, unrouted_faults
from .failure import NO, Failure
from .loading import load, users_code
from .output import count, inert, json_wanted, print_json, print_table, say
from .session import json_option


@click.command()
@click.argument("reference", metavar="MODULE:APP")
@click.option("--factory", is_flag=True, help="APP is a function that returns the application.")
@json_option
@click.pass_context
def routes(context: click.Context, reference: str, factory: bool) -> None:
    """List each route with its guards and its unchecked ids.

    Also lists the annotations that no route leads to. Needs no database.
    Exits with 1 if a route has no guard, or would fail start-up for another reason.
    """
    survey = survey_app(_application(reference, factory))
    records = route_records(survey)
    faulty = [record for record in records if record.problem]
    if json_wanted():
        print_json(list(map(asdict, records)))
    else:
        rows = (
            [
                _methods(record),
                record.path,
                ", ".join(record.guards) or "NOTHING",
                ", ".join(record.unchecked),
            ]
            for record in records
        )
        print_table(["Methods", "Path", "Guards", "Unchecked ids"], rows, "No routes.")
        for record in faulty:
            say(f"\n{_methods(record)} {inert(record.path)}: {record.problem}", color="red")
        if faulty:
            say(f"\nStart-up would fail on {count(len(faulty), 'route')}.")
    unrouted = unrouted_faults(survey)
    notes = [*unrouted, *catch_all_warnings(survey.coverages), *unreached_warning(survey.unreached(False))]
    for note in notes:
        say(f"\n{note}", err=json_wanted(), color="red" if note in unrouted else "yellow")
    context.exit(NO if faulty or unrouted else 0)


def _application(reference: str, factory: bool) -> object:
    found = load(reference)
    if not callable(found):
        raise Failure(f"{reference!r} is of type {type(found).__name__}, not an ASGI application.")
    if factory:
        with users_code(f"Calling {reference!r}"):
            return found()
    if inspect.isfunction(found) and not inspect.signature(found).parameters:
        raise Failure(f"{reference!r} is a function. If it returns the application, pass --factory.")
    return found


def _methods(record: RouteRecord) -> str:
    return " ".join(record.methods) or "any"
