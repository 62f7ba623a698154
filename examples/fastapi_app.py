"""Documents in nested folders, on FastAPI and SQLAlchemy. The list is filtered by a SQLAlchemy clause.

From the repository's root, with DATABASE_URL naming an empty database and JWT_SECRET set:

    uvicorn examples.fastapi_app:app

Then appoint the first administrator, and make a folder as them:

    hauth grant --authorizer examples.fastapi_app:authz director full-access root
    TOKEN=$(python -m examples.jwt_sign_in director)
    curl -H "Authorization: Bearer $TOKEN" --json '{"name": "Plans"}' http://127.0.0.1:8000/folders
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, TypeVar

import asyncpg
from fastapi import Depends, FastAPI, HTTPException, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, Field
from sqlalchemy import ForeignKey, select
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from asgi_hauth import (
    Authorizer,
    Entity,
    HAuthMiddleware,
    Model,
    authenticated,
    authorize,
    public,
    requires,
    user_of,
)
from asgi_hauth.sqlalchemy import where

from .jwt_sign_in import identify


class Base(DeclarativeBase):
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]


class Folder(Base):
    __tablename__ = "folders"
    parent_id: Mapped[int | None] = mapped_column(ForeignKey("folders.id"), index=True)


class Document(Base):
    __tablename__ = "documents"
    folder_id: Mapped[int] = mapped_column(ForeignKey("folders.id"), index=True)


model = Model(
    Entity("folder", table="folders", parent={"folder": "parent_id"}, actions=["create"]),
    Entity("document", table="documents", parent={"folder": "folder_id"}, actions=["view", "create", "move"]),
    roles={"full-access": ["*"], "editor": ["folder.*", "document.*"], "reader": ["document.view"]},
)
DATABASE_URL = os.environ["DATABASE_URL"]
authz = Authorizer(model, DATABASE_URL)
# asyncpg reads the DSN for both, so that one spelling of it serves.
engine = create_async_engine("postgresql+asyncpg://", async_creator=lambda: asyncpg.connect(DATABASE_URL))
sessions = async_sessionmaker(engine, expire_on_commit=False)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    # With more than one worker, these two steps belong in your migrations.
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)
    await authz.install()
    yield
    await engine.dispose()


# HTTPBearer only gives /docs its "Authorize" button. Dependencies run after the middleware has decided.
app = FastAPI(title="Documents", lifespan=lifespan, dependencies=[Depends(HTTPBearer(auto_error=False))])
# FastAPI's own pages cannot be decorated, and start-up fails on a route that nothing guards.
docs = dict.fromkeys(["GET /openapi.json", "GET /docs", "GET /docs/oauth2-redirect", "GET /redoc"], public)
app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify, rules=docs, challenge="Bearer")


@app.exception_handler(RequestValidationError)
async def explain_bad_request(request: Request, error: RequestValidationError) -> JSONResponse:
    # FastAPI's own answer repeats the input, and fails with a 500 on NaN or a lone surrogate.
    return JSONResponse({"detail": [{"loc": e["loc"], "msg": e["msg"]} for e in error.errors()]}, 422)


class New(BaseModel):
    name: str = Field(min_length=1, max_length=100, pattern=r"^[^\x00]*$")  # PostgreSQL cannot store NUL


class NewFolder(New):
    parent_id: int | None = None


class Move(BaseModel):
    folder_id: int


class Item(BaseModel, from_attributes=True):
    id: int
    name: str


@app.post("/folders", status_code=201)
@authenticated
async def create_folder(request: Request, new: NewFolder) -> Item:
    # The middleware never reads the body, so an id that arrives there is checked here.
    await authorize(request, "folder.create", "root" if new.parent_id is None else ("folder", new.parent_id))
    async with sessions.begin() as session:
        if new.parent_id is not None:
            await existing(session, Folder, new.parent_id)
        session.add(folder := Folder(name=new.name, parent_id=new.parent_id))
    return Item.model_validate(folder)


@app.post("/folders/{folder_id}/documents", status_code=201)
@requires("folder", "document.create")
async def create_document(folder_id: int, new: New) -> Item:
    async with sessions.begin() as session:
        await existing(session, Folder, folder_id)
        session.add(document := Document(name=new.name, folder_id=folder_id))
    return Item.model_validate(document)


@app.get("/documents")
@authenticated  # anyone signed in may ask; the query decides which rows they get
async def list_documents(
    request: Request,
    after: Annotated[int, Query(ge=0, lt=2**31)] = 0,
    limit: Annotated[int, Query(ge=1, le=100)] = 50,
) -> list[Item]:
    user = await user_of(request)
    assert user is not None
    visible = await where(authz, user, "view", "document", Document)
    query = select(Document).where(visible, Document.id > after).order_by(Document.id).limit(limit)
    async with sessions() as session:
        return [Item.model_validate(document) for document in await session.scalars(query)]


@app.get("/documents/{document_id}")
@requires("document", "view")
async def read_document(document_id: int) -> Item:
    async with sessions() as session:
        return Item.model_validate(await existing(session, Document, document_id))


@app.put("/documents/{document_id}/folder", status_code=204)
@requires("document", "move")
async def move_document(request: Request, document_id: int, move: Move) -> None:
    # A move changes who can reach the document, so it takes authority at both ends.
    await authorize(request, "document.create", ("folder", move.folder_id))
    async with sessions.begin() as session:
        await existing(session, Folder, move.folder_id)
        (await existing(session, Document, document_id)).folder_id = move.folder_id
    await authz.sync()  # from here on, no worker goes by the old folder


Row = TypeVar("Row", bound=Base)


async def existing(session: AsyncSession, table: type[Row], key: int) -> Row:
    # A grant on root also covers ids that have no row, so a guarded handler still needs its 404.
    if (row := await session.get(table, key)) is None:
        raise HTTPException(404)
    return row
