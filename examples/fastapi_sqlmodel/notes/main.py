import secrets
from typing import Annotated

from fastapi import Body, FastAPI, HTTPException
from sqlmodel import select

from asgi_hauth import HAuthMiddleware, authenticated, public, requires
from asgi_hauth.fastapi import identify_by
from asgi_hauth.sqlalchemy import where

from .access import authz
from .database import Db
from .sign_in import CurrentUser, current_user, hashed
from .tables import Account, Note, Notebook, Notification

Text = Annotated[str, Body(embed=True, max_length=10_000, pattern=r"^[^\x00]+$")]
AccountId = Annotated[int, Body(embed=True, gt=0, lt=2**31)]

app = FastAPI(title="Notes", redoc_url=None, swagger_ui_oauth2_redirect_url=None)
rules = {"/docs": public, "/openapi.json": public}
app.add_middleware(HAuthMiddleware, authorizer=authz, identify=identify_by(current_user), rules=rules)


@app.post("/accounts", status_code=201)
@public
def sign_up(session: Db):
    token = secrets.token_urlsafe()
    account = Account(token_hash=hashed(token))
    session.add(account)
    session.commit()
    return {"id": account.id, "token": token}


@app.get("/inbox")
@authenticated
def read_inbox(session: Db, user: CurrentUser) -> list[str]:
    query = select(Notification.text).where(Notification.account_id == user.id)
    return session.exec(query.order_by(Notification.id)).all()


@app.post("/notebooks", status_code=201)
@authenticated
def create_notebook(session: Db, user: CurrentUser, title: Text) -> Notebook:
    notebook = Notebook(owner_id=user.id, title=title)
    session.add(notebook)
    session.commit()
    return notebook


@app.get("/notebooks")
@authenticated
def list_notebooks(session: Db, user: CurrentUser) -> list[Notebook]:
    visible = where(authz.blocking, user.id, "view", "notebook", Notebook)
    return session.exec(select(Notebook).where(visible).order_by(Notebook.id)).all()


@app.post("/notebooks/{notebook_id}/readers", status_code=204)
@requires("notebook", "grant")
def share_notebook(session: Db, user: CurrentUser, notebook_id: int, account_id: AccountId):
    if session.get(Account, account_id) is None:
        raise HTTPException(404, "No such account")
    session.add(Notification(account_id=account_id, text=f"Notebook {notebook_id} was shared with you"))
    authz.blocking.acting_as(user.id).grant(
        account_id, "reader", ("notebook", notebook_id), connection=session
    )
    session.commit()


@app.post("/notebooks/{notebook_id}/notes", status_code=201)
@requires("notebook", "write")
def add_note(session: Db, notebook_id: int, text: Text) -> Note:
    note = Note(notebook_id=notebook_id, text=text)
    session.add(note)
    session.commit()
    return note


@app.get("/notes/{note_id}")
@requires("note", "view")
def read_note(session: Db, note_id: int) -> Note:
    return session.get_one(Note, note_id)
