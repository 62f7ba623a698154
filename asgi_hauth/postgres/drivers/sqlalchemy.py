"""Joining a transaction that SQLAlchemy manages."""

import asyncpg
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession, async_scoped_session

from ...errors import InvalidInput, shown
from .asyncpg import Connection


async def joined_connection(connection: object) -> Connection:
    if isinstance(connection, AsyncSession | async_scoped_session):
        # A grant needs its object's row, which the session may not have sent yet.
        await connection.flush()
        connection = await connection.connection()
    if not isinstance(connection, AsyncConnection):
        raise InvalidInput(f"connection= takes an AsyncSession or AsyncConnection, not {shown(connection)}.")
    driver = (await connection.get_raw_connection()).driver_connection
    if not isinstance(driver, asyncpg.Connection):
        raise InvalidInput("connection= needs SQLAlchemy's asyncpg driver. Use postgresql+asyncpg://.")
    if not driver.is_in_transaction():
        # SQLAlchemy sends BEGIN only with its first statement; before that, our write would commit alone.
        await connection.exec_driver_sql("SELECT 1")
    return driver
