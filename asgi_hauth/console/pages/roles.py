"""Roles, each as a matrix of entities and actions."""

from collections.abc import Iterable
from typing import NamedTuple

from ...errors import Conflict, NotFound, shown, unknown
from ...model import ROOT, Model, covers
from .. import operations
from ..fields import Fields
from ..page import PAGE_SIZE, Context
from ..rendering import url
from ..viewer import Viewer


class Matrix(NamedTuple):
    """A role's actions as a grid, with a row for each entity."""

    held: frozenset[str]
    rows: dict[str, tuple[str, ...]]
    columns: list[str]
    foreign: list[str]
    """Actions that only another version of the model knows."""

    def covers(self, action: str) -> bool:
        return covers(self.held, action)


async def show_all(viewer: Viewer, fields: Fields) -> Context:
    roles = list((await viewer.actor.roles()).items())
    if only := fields.optional("role"):
        roles = [(only, await _actions_of(viewer, only))]
    start = fields.number("start") or 0
    end = start + PAGE_SIZE
    return {
        "matrices": {role: _matrix(viewer.actor.model, held, whole=False) for role, held in roles[start:end]},
        "next": end if end < len(roles) else None,
    }


async def edit(viewer: Viewer, fields: Fields) -> Context:
    """`role` is the role to change. Without it, the form makes a new one, called `name`."""
    viewer.require_administrator()
    role = fields.optional("role")
    stored = frozenset[str]() if role is None else await _changeable_actions(viewer, role)
    held = fields.texts("actions") if fields.flag("sent") else stored
    return {"role": role, "matrix": _matrix(viewer.actor.model, held, whole=True)}


async def save(viewer: Viewer, fields: Fields) -> str:
    viewer.require_administrator()
    role = fields.optional("role")
    if role is None:
        fields.refuse_padding("name")
        role = fields.required("name")
        if role in await viewer.actor.roles():
            raise Conflict(
                f"There is already a role named {shown(role)}. Choose another name, or edit that one."
            )
    changed = await viewer.actor.set_role(role, fields.texts("actions"))
    return url("roles", role=role, done="role_saved" if changed else "unchanged")


async def confirm_deletion(viewer: Viewer, fields: Fields) -> Context:
    viewer.require_administrator()
    role = fields.required("role")
    await _changeable_actions(viewer, role)
    return {"role": role}


async def delete(viewer: Viewer, fields: Fields) -> str:
    try:
        await operations.delete_role(viewer, fields)
    except Conflict as conflict:
        # The form has a box where Python has an argument.
        raise Conflict(str(conflict).replace("pass drop_grants=True", "tick the box below")) from None
    return url("roles", done="role_deleted")


async def _actions_of(viewer: Viewer, role: str) -> frozenset[str]:
    roles = await viewer.actor.roles()
    if role not in roles:
        raise NotFound(unknown("role", role, roles))
    return roles[role]


async def _changeable_actions(viewer: Viewer, role: str) -> frozenset[str]:
    if role in viewer.actor.model.roles:
        raise Conflict(f"Role {shown(role)} is fixed in the application's code. Make a new role instead.")
    return await _actions_of(viewer, role)


def _matrix(model: Model, actions: Iterable[str], *, whole: bool) -> Matrix:
    """Unless `whole`, only the entities on which the role gives something."""
    held = frozenset(actions)
    rows = {
        entity: declared
        for entity in (ROOT, *model.entities)
        if (declared := model.actions_of(entity)) or f"{entity}.*" in held
        if whole or any(covers(held, f"{entity}.{action}") for action in (*declared, "*"))
    }
    columns = list(dict.fromkeys(action for declared in rows.values() for action in declared))
    return Matrix(held, rows, columns, sorted(action for action in held if not model.knows(action)))
