"""Values to and from PostgreSQL's text, as asyncpg would give them, whatever a connection has registered."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

from ...errors import ConfigurationError

_ARRAY_ITEM = re.compile(r'"((?:[^"\\]|\\.)*)"|([^,{}]+)', re.DOTALL)
_ESCAPED = re.compile(r"\\(.)", re.DOTALL)


class ResultColumn(NamedTuple):
    """A column of a result."""

    name: str
    type_oid: int


class Row:
    """A row that is read by position or by name, and unpacks into its values."""

    __slots__ = ("_positions", "_values")

    def __init__(self, positions: dict[str, int], values: list[Any]) -> None:
        self._positions = positions
        self._values = values

    def __getitem__(self, key: int | slice | str) -> Any:
        return self._values[self._positions[key] if isinstance(key, str) else key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def keys(self) -> Iterable[str]:
        return self._positions.keys()


def written(value: object) -> str | None:
    """A parameter as text. The server works out its type from where it stands."""
    if isinstance(value, list | tuple | set | frozenset):
        return "{" + ",".join(map(_array_item, value)) + "}"
    return None if value is None else str(value)


def read_rows(columns: Sequence[ResultColumn], rows: Iterable[Iterable[str | None]]) -> list[Row]:
    positions = {column.name: position for position, column in enumerate(columns)}
    readers = [READERS.get(column.type_oid, str) for column in columns]

    def values(row: Iterable[str | None]) -> list[Any]:
        return [None if text is None else read(text) for read, text in zip(readers, row, strict=True)]

    return [Row(positions, values(row)) for row in rows]


def _array_item(value: object) -> str:
    return "NULL" if value is None else '"' + str(value).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _array_of(read: Callable[[str], object]) -> Callable[[str], list[object]]:
    def item(quoted: str, bare: str) -> object:
        return None if bare == "NULL" else read(bare or _ESCAPED.sub(r"\1", quoted))

    return lambda text: [item(*found) for found in _ARRAY_ITEM.findall(text[text.index("{") :])]


def _moment(text: str) -> datetime:
    """What lies outside Python's years counts as its first or last moment."""
    if text == "-infinity" or text.endswith(" BC"):
        return datetime.min.replace(tzinfo=UTC)
    if text == "infinity" or re.match(r"\d{5,}-", text):
        return datetime.max.replace(tzinfo=UTC)
    try:
        return datetime.fromisoformat(text).astimezone(UTC)
    except OverflowError:
        return _moment("infinity" if text.startswith("9") else "-infinity")
    except ValueError:
        raise ConfigurationError(
            "We cannot read this connection's times. Set its DateStyle to ISO."
        ) from None


# By the OID of the type.
READERS: dict[int, Callable[[str], object]] = {
    16: lambda text: text == "t",
    **dict.fromkeys((18, 19, 25, 114, 1042, 1043, 3802), str),  # char, name, text, json, (var)char, jsonb
    **dict.fromkeys((20, 21, 23, 26, 28, 5069), int),  # the integers, oid, xid, xid8
    **dict.fromkeys((700, 701), float),
    **dict.fromkeys((1003, 1009, 1015), _array_of(str)),
    **dict.fromkeys((1005, 1007, 1016, 1028), _array_of(int)),
    1184: _moment,
    1700: Decimal,
    2950: UUID,
}
