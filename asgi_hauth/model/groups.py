"""The subjects that are not one user. The model can name them, so they live on its floor."""

import enum
from dataclasses import dataclass
from typing import Final
from uuid import UUID

from ..errors import InvalidInput, shown
from .names import MAX_ID_BYTES, MAX_NAME_BYTES, storable, valid_name

MEMBERS: Final = "members"


@dataclass(frozen=True, slots=True, init=False, repr=False)
class Group:
    """A named set of users and other groups. `Group("members", of=obj)` is what `Members` reads."""

    name: str
    of: str | None

    def __init__(self, name: str, of: str | tuple[str, int | str | UUID] | None = None) -> None:
        object.__setattr__(self, "name", valid_name(name, "group name"))
        object.__setattr__(self, "of", None if of is None else _object_name(of))
        if of is not None and self.name != MEMBERS:
            raise InvalidInput(f'The one group that an object has is "{MEMBERS}", not {shown(name)}.')

    def __repr__(self) -> str:
        return f"Group(name={self.name!r}{'' if self.of is None else f', of={self.of!r}'})"


class Everyone(enum.Enum):
    """The type of `EVERYONE`, the subject that stands for any identified user."""

    EVERYONE = "everyone"

    def __repr__(self) -> str:
        return self.name

    __str__ = __repr__


class Anyone(enum.Enum):
    """The type of `ANYONE`, which includes those who are not signed in. Only `FromRow` gives it a role."""

    ANYONE = "anyone"

    def __repr__(self) -> str:
        return self.name

    __str__ = __repr__


EVERYONE: Final = Everyone.EVERYONE
ANYONE: Final = Anyone.ANYONE


def _object_name(obj: object) -> str:
    match obj:
        case (str(entity), str(key)) if ":" not in entity:
            name = ":".join([entity, key])
        case (str(entity), UUID() as key) if ":" not in entity:
            name = ":".join([entity, str(key)])
        case (str(entity), key) if ":" not in entity and type(key) is int and key.bit_length() <= 64:
            name = ":".join([entity, str(key)])
        case _:
            name = str.__str__(obj) if isinstance(obj, str) else ""
    if ":" not in name or not storable(name, MAX_NAME_BYTES + 1 + MAX_ID_BYTES):
        raise InvalidInput(f'of= is an object, "entity:id" or ("entity", id), not {shown(obj)}.')
    return name
