"""Our fixed SQL, read from `.sql` files and bound to one schema."""

import hashlib
import re
from functools import cache
from importlib.resources import files

from ..errors import ConfigurationError, shown
from ..model import sql_name
from .quoting import quote_name


@cache
def named_queries() -> dict[str, str]:
    """Those of every file in `sql/`, not yet bound to a schema."""
    queries: dict[str, str] = {}
    for file in files(__package__).joinpath("sql").iterdir():
        if file.name.endswith(".sql"):
            _, *parts = re.split(r"^-- name: (\w+)\n", file.read_text("utf-8"), flags=re.MULTILINE)
            queries.update(zip(parts[::2], parts[1::2], strict=True))
    return queries


@cache
def migrations() -> dict[int, str]:
    found = files(__package__).joinpath("sql", "migrations").iterdir()
    return dict(sorted((int(f.name[:4]), f.read_text("utf-8")) for f in found if f.name.endswith(".sql")))


GRANT_COLUMNS = named_queries()["grant_columns"].strip()


class Statements:
    """The named queries, bound to one schema."""

    def __init__(self, schema: str) -> None:
        # Narrower than PostgreSQL's rule, because the name also goes inside function bodies.
        if not re.fullmatch(r"[\w-]+", sql_name(schema, "a schema's name")):
            raise ConfigurationError(f"schema={shown(schema)} may hold only letters, digits, '_' and '-'.")
        self.name = schema
        self.schema = quote_name(schema)
        self.channel = f"hauth1_{hashlib.sha256(schema.encode()).hexdigest()[:12]}"
        self._queries = {name: self.bind(text).strip() for name, text in named_queries().items()}

    def bind(self, text: str) -> str:
        text = text.replace("@record_revocations@", named_queries()["record_revocations"])
        text = text.replace("@durable_here@", named_queries()["durable_here"].strip())
        text = text.replace("@grant_columns@", GRANT_COLUMNS).replace("@channel@", self.channel)
        return text.replace("@schema@", self.schema)

    def __getitem__(self, name: str) -> str:
        return self._queries[name]
