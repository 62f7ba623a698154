from hashlib import sha256
from typing import Annotated

from fastapi import Depends, HTTPException
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from sqlmodel import select

from .database import Db
from .tables import Account


def hashed(token: str) -> str:
    return sha256(token.encode()).hexdigest()


def current_user(session: Db, bearer: Annotated[HTTPAuthorizationCredentials, Depends(HTTPBearer())]):
    account = session.exec(select(Account).where(Account.token_hash == hashed(bearer.credentials))).first()
    if account is None:
        raise HTTPException(401, "Unknown token", {"WWW-Authenticate": "Bearer"})
    return account


CurrentUser = Annotated[Account, Depends(current_user)]
