"""Joining a transaction that Django manages."""

from typing import Any

from ...errors import InvalidInput
from .joined import CommitWaiter, Joined, adapted


def join_django(connection: Any) -> Joined:
    if getattr(connection, "vendor", None) != "postgresql":
        raise InvalidInput("That is not a connection of Django's to PostgreSQL. Pass connections[alias].")
    connection.validate_thread_sharing()
    connection.validate_no_broken_transaction()
    connection.close_if_health_check_failed()
    connection.ensure_connection()
    # `django.db.connection` is a proxy that means another connection in each thread.
    errors = connection.wrap_database_errors
    own, driver = errors.wrapper, connection.connection

    def wrap_error(error: Exception) -> Exception:
        try:
            with errors:
                raise error
        except Exception as wrapped:
            return wrapped

    def on_commit(waiter: CommitWaiter) -> None:
        # With autocommit turned off by hand, Django tells nobody of a commit.
        wait = waiter.after_commit_blocking
        if own.in_atomic_block and all(hook != wait for _, hook, _ in own.run_on_commit):
            own.on_commit(wait)

    return Joined(adapted(driver, wrap_error), on_commit, lambda: own.connection is driver)
