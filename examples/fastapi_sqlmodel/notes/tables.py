from sqlmodel import Field, SQLModel


class Account(SQLModel, table=True):
    """Someone who can sign in."""

    id: int | None = Field(default=None, primary_key=True)
    token_hash: str = Field(unique=True)


class Notebook(SQLModel, table=True):
    """What an owner shares."""

    id: int | None = Field(default=None, primary_key=True)
    owner_id: int = Field(foreign_key="account.id", index=True)
    title: str


class Note(SQLModel, table=True):
    """A page of a notebook."""

    id: int | None = Field(default=None, primary_key=True)
    notebook_id: int = Field(foreign_key="notebook.id", ondelete="CASCADE", index=True)
    text: str


class Notification(SQLModel, table=True):
    """A line in someone's inbox."""

    id: int | None = Field(default=None, primary_key=True)
    account_id: int = Field(foreign_key="account.id", index=True)
    text: str
