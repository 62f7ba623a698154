"""The command group, and the one place where an exception becomes an exit code."""

import logging
import traceback
from typing import Any

import click

from ..errors import HAuthError
from .checking import check, explain
from .demo import demo
from .failure import Failure
from .grants import grant, grants, remove_user, revoke
from .groups import groups
from .history import history
from .init import init
from .installing import doctor, install, uninstall
from .output import Warnings, say
from .roles import roles
from .routes import routes
from .session import authorizer_option
from .transfer import export, import_


class _Commands(click.Group):
    """The `hauth` group, which turns every failure into exit code 2."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order in which a new user meets them

    def invoke(self, ctx: click.Context) -> Any:
        # Python and click both exit with 1 when they give up, which a script would read as "denied".
        try:
            return super().invoke(ctx)
        except HAuthError as error:
            raise Failure(str(error)) from error
        except (click.Abort, KeyboardInterrupt) as error:
            raise Failure("Interrupted.") from error
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            say(traceback.format_exc(), err=True)
            raise Failure("The command failed unexpectedly, for the reason above.") from error


@click.group(
    cls=_Commands,
    commands=[
        *(demo, init, install, doctor, routes),
        *(check, explain, grant, revoke, grants, remove_user, roles, groups, history),
        *(export, import_, uninstall),
    ],
    context_settings={"max_content_width": 110},
)
@authorizer_option
@click.version_option(package_name="asgi-hauth", message="%(package)s %(version)s")
@click.pass_context
def hauth(context: click.Context) -> None:
    """Install, inspect and manage hierarchical authorization.

    An OBJECT is written entity:id, such as warehouse:7, or root.
    """
    logger, handler = logging.getLogger("asgi_hauth"), Warnings(logging.WARNING)
    propagated, logger.propagate = logger.propagate, False
    logger.addHandler(handler)

    @context.call_on_close
    def restore() -> None:
        logger.removeHandler(handler)
        logger.propagate = propagated
