"""Notebooks that their owners share: FastAPI with sync SQLModel and Alembic."""
