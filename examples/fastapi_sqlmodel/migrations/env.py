from alembic import context
from notes.access import authz
from notes.database import engine
from notes.tables import SQLModel


def install_at_head(ctx, step, heads, run_args):
    if step.is_migration and heads == set(context.script.get_heads()):
        ctx.execute(authz.install_script())


def run(**target):
    context.configure(**target, target_metadata=SQLModel.metadata, on_version_apply=install_at_head)
    with context.begin_transaction():
        context.run_migrations()


if context.is_offline_mode():
    run(url=engine.url, literal_binds=True)
else:
    with engine.connect() as connection:
        run(connection=connection)
